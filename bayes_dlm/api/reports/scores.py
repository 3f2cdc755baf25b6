"""Reports that score forecasts, or rank models and the values of their parameters."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_dlm._support.messages import counted, listing
from bayes_dlm.api.presentation import plots
from bayes_dlm.api.reports.base import Report
from bayes_dlm.checks.crossval import standard_error
from bayes_dlm.series.labels import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Profile(Report):
    """The log-likelihood over a grid, from ``model.profile`` or `MLE.profile`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level())
    >>> profile = model.profile(nile, level_sigma=[10, 40, 80])
    >>> profile.best["level_sigma"]
    40.0
    >>> model.replace(**profile.best).free_parameters
    []

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by the parameters of the grid, with ``loglik`` and the estimate of each other free parameter.
    verdict : str
        The finding, in words.
    best : dict
        The highest point of the grid, with those estimates, ready for ``model.replace``.
    """

    def __init__(self, table: pd.DataFrame, best: dict[str, Any], is_laplace: bool) -> None:
        self.table = table
        top = table.reset_index().iloc[table["loglik"].argmax()]
        self.best = best
        self.verdict = (
            f"Highest, {top['loglik']:.3f}, at {listing(f'{name} = {top[name]:.4g}' for name in table.index.names)}."
        ) + " The likelihood is Laplace's approximation." * is_laplace

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the log-likelihood as a curve, or as a surface over the first two parameters.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().profile(self.table["loglik"], ax)


class ModelProbabilities(Report):
    """The posterior probability of each model after each observation, from `model_probabilities`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> mixture = dlm.model_probabilities({"slow": model, "fast": model.replace(level_sigma=100)}, nile)
    >>> mixture.table.shape, list(mixture.one_step)
    ((100, 2), ['mean', 'var', 'log_score'])

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each step and a column for each model. Each row sums to 1.
    verdict : str
        The finding, in words.
    one_step : pandas.DataFrame
        The ``mean``, ``var`` and ``log_score`` of the mixture's one-step forecasts.
    """

    def __init__(self, table: pd.DataFrame, one_step: pd.DataFrame) -> None:
        self.table = table
        self.one_step = one_step
        self.verdict = (
            f"By {show(table.index[-1])}, {table.iloc[-1].idxmax()!r} has probability {table.iloc[-1].max():.3f}."
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the probabilities over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().lines(self.table, "posterior probability", ax)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        return "", self.table.tail(3), self.verdict


class LeaveFutureOut(Report):
    """The log density of each observation given only the earlier ones, from `Fit.lfo`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
    >>> scores = fit.lfo()
    >>> list(scores.table), scores.refits
    (['elpd', 'pareto_k', 'refit'], 0)

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each step scored: its log density ``elpd``, its ``pareto_k``, and whether it took a ``refit``.
    verdict : str
        The finding, in words.
    elpd, se : float
        The sum of those log densities, and its standard error.
    refits : int
        The number of times that the model was sampled, the first included.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.refits = int(table["refit"].sum())
        self.elpd = float(table["elpd"].sum())
        self.se = standard_error(table["elpd"])
        self.verdict = (
            f"The score is {self.elpd:.2f} (se {self.se:.2f}) over {counted(len(table), 'observation')}, "
            f"from {counted(self.refits, 'fit')}."
        )

    def plot(self) -> "Figure":
        """Plot the scores and Pareto k over time, marking the fits.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with those two panels.
        """
        return plots().leave_future_out(self.table)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        return "", self.table[self.table["refit"]], self.verdict


class Comparison(Report):
    """Fits ranked by predictive score, from `compare`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> models = {"constant": model.replace(level_variance=0), "moving": model}
    >>> fits = {name: each.fit(nile, draws=100, progressbar=False) for name, each in models.items()}
    >>> list(dlm.compare(fits, method="lfo", min_train=20).table.index)
    ['moving', 'constant']

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each model, the best first: its summed log score ``elpd`` with its ``se``, the difference from the
        best ``elpd_diff`` with its standard error ``dse``, and the number of ``observations`` scored.
    verdict : str
        The finding, in words.
    pointwise : pandas.DataFrame
        The score of each observation (rows) under each model (columns).
    """

    def __init__(self, table: pd.DataFrame, pointwise: pd.DataFrame) -> None:
        self.table = table
        self.pointwise = pointwise
        (best, second) = table.index[:2]
        (gap, error) = table[["elpd_diff", "dse"]].iloc[1]
        judgement = "clearly" if -gap > max(2 * error, 4) else "but not clearly"
        self.verdict = f"{best!r} predicts best, {judgement}: {abs(gap):.1f} (se {error:.1f}) ahead of {second!r}."

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each model's difference from the best.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().ranking(self.table, ax)


class Criteria(Report):
    """Maximum likelihood estimates ranked by AIC, from `compare`.

    Here ``loglik`` is that of every observation, at the best value of the flat states, which count as parameters.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> estimates = {"level": dlm.DLM(dlm.Level()).mle(nile), "trend": dlm.DLM(dlm.Trend()).mle(nile)}
    >>> dlm.compare(estimates).table["flat_states"].to_dict()
    {'level': 1, 'trend': 2}

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each model, the least AIC first: ``aic`` and ``bic``, their differences from the least
        (``aic_diff``, ``bic_diff``), ``loglik``, and the counts ``parameters``, ``flat_states`` and
        ``observations``.
    verdict : str
        The finding, in words.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        (best, second) = table.index[:2]
        by_bic = "BIC agrees" if table["bic"].idxmin() == best else f"BIC prefers {table['bic'].idxmin()!r}"
        self.verdict = f"{best!r} has the least AIC, {table['aic_diff'].iloc[1]:.1f} below {second!r}; {by_bic}."

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each model's differences from the least AIC and BIC.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().criteria(self.table, ax)


class Backtest(Report):
    """The scores of forecasts from several origins, from ``model.backtest``.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> test = model.backtest(nile, horizon=2, origins=3, workers=1, progressbar=False)
    >>> list(test.table), len(test.scores)
    (['log_score', 'crps', 'mase', 'coverage'], 6)

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each number of steps ahead, with the mean ``log_score`` (higher is better), ``crps`` and ``mase``
        (lower is better), and ``coverage``.
    verdict : str
        The finding, in words.
    scores : pandas.DataFrame
        Every forecast, by ``origin`` and ``step``: its ``time``, ``y``, ``mean``, ``lower``, ``upper`` and four
        scores.
    """

    def __init__(self, scores: pd.DataFrame, prob: float) -> None:
        self.scores = scores
        self._prob = prob
        self.table = scores.groupby("step")[["log_score", "crps", "mase", "coverage"]].mean()
        self.verdict = (
            f"Over {counted(len(scores), 'forecast')}, MASE is {scores['mase'].mean():.2f} and the {100 * prob:g}% "
            f"intervals held {scores['coverage'].mean():.0%} of the outcomes."
        )

    def plot(self) -> "Figure":
        """Plot each score against the steps ahead.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each score.
        """
        return plots().backtest(self.table, self._prob)
