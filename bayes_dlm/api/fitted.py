"""What every fit can do: that of one model, and a weighted pool of several."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import Seed, probability, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import without_repeats
from bayes_dlm.api.presentation import plot_bands
from bayes_dlm.api.reports import Coverage, Diagnostics, LeaveFutureOut
from bayes_dlm.checks import crossval, predictive, residuals
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.summaries import summarise_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _signals(posterior: Posterior) -> Iterator[Array]:
    """Go through draws of the signal in the units of y, (draws, rows). It begins after any values that are ignored."""
    problem = posterior.problem
    blank = np.where((np.arange(len(problem.y)) < problem.first) & ~np.isnan(problem.data.y), np.nan, 0.0)
    for rows, paths in posterior.paths(None, None):
        signal = posterior.problem.split(posterior.x[rows], paths).sum(axis=-1) + blank
        yield posterior.problem.expected(signal + (0 if posterior.mean is None else posterior.mean[rows]))


class Fitted:
    """The methods that need only each model's posterior and its weight. One fit is a pool of one."""

    if TYPE_CHECKING:

        def forecast(self, steps: Any, X: Any = None) -> Any: ...  # noqa: D102

    def _pool(self) -> tuple[list[Posterior], Array]:
        """Return the posteriors that have any weight, and their weights."""
        raise NotImplementedError

    def _thinned(self, draws: int | None) -> tuple[list[Posterior], Array]:
        posteriors, weights = self._pool()
        return [posterior.thinned(draws) for posterior in posteriors], weights

    def plot(self, prob: float = 0.9, *, draws: int | None = 1000, ax: "Axes | None" = None, series: Any = None) -> Any:
        """Plot the data and the signal, taken back to the units of y from any link or transform.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        draws : int or None, default 1000
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        series : list of labels, optional
            Of several series, those to show, each in a panel. By default, the first six.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The axes that hold the plot; or for several series, the figure.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> ax = fit.plot()
        """
        posteriors, weights = self._pool()
        most = min(posterior.size / weight for posterior, weight in zip(posteriors, weights, strict=True))
        shares = np.ceil(weights * (most if draws is None else min(whole("draws", draws), most)) - 1e-9).astype(int)
        kept = [posterior.thinned(share) for posterior, share in zip(posteriors, shares, strict=True)]
        signals = (batch for posterior in kept for batch in _signals(posterior))
        bands = summarise_paths(signals, sum(posterior.size for posterior in kept), probability("prob", prob))
        return plot_bands(kept[0].problem.view, bands, "posterior signal", prob, ax, series)

    def plot_forecast(
        self, steps: Any, X: Any = None, *, prob: float = 0.9, ax: "Axes | None" = None, series: Any = None
    ) -> Any:
        """Plot a forecast; short for ``forecast(steps, X).plot(prob)``.

        Parameters
        ----------
        steps : int or array_like
            The number of steps to forecast after the end of the series, or the future labels to forecast at. A
            number goes to the first dates of X instead, if those pass over some step, such as a holiday.
        X : DataFrame, dict or array_like, optional
            The regressors of the future steps, if the model has any: a row for each step, or a pandas object whose
            index includes those steps.
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        series : list of labels, optional
            Of several series, those to show, each in a panel. By default, the first six.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The axes that hold the plot; or for several series, the figure.
        """
        return self.forecast(steps, X).plot(prob, ax=ax, series=series)

    def diagnostics(
        self, lags: int | None = None, *, h: int | None = None, threshold: float = 3.0, draws: int | None = 400
    ) -> Diagnostics:
        """Apply `Filtered.diagnostics` at each draw, and average.

        Errors at a posterior draw have the distribution that they have at the true parameters, so the tests
        lose no degrees of freedom; the mean p-values are posterior predictive ones.

        Parameters
        ----------
        lags : int, optional
            The number of lags in the autocorrelation tests. By default, the square root of the number of errors.
        h : int, optional
            The number of errors at each end whose variances the test H(h) compares. By default, a third of them.
        threshold : float, default 3
            The absolute size above which an auxiliary residual counts as an outlier or a break.
        draws : int or None, default 400
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.

        Returns
        -------
        Diagnostics
            Its ``table`` has a row for each test, with the mean ``statistic``, its 90% interval (``lower``,
            ``upper``) if the parameters vary, ``dof`` and the mean ``p_value``. It also has a ``verdict``, and the
            dates of possible ``outliers`` and ``breaks``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> fit = dlm.DLM(dlm.Level()).fit(nile, seed=1, progressbar=False)
        >>> list(fit.diagnostics(draws=50).table)
        ['statistic', 'lower', 'upper', 'dof', 'p_value']
        """
        posteriors, weights = self._thinned(draws)
        view = posteriors[0].problem.view
        if len(posteriors) > 1:
            return Diagnostics(None, residuals.examine_pool(posteriors, weights, lags, h), threshold)
        found = residuals.examine(posteriors[0].problem, residuals.cases_of(posteriors[0]), lags, 0, h)
        return view.each([Diagnostics(view.layout, findings, threshold) for findings in found])

    def coverage(
        self, probs: Sequence[float] = (0.5, 0.8, 0.9, 0.95), *, draws: int | None = 400, seed: Seed = None
    ) -> Coverage:
        """Check how often the one-step intervals held their observation.

        The parameters have seen all the data, so ``model.backtest`` is stricter.

        Parameters
        ----------
        probs : sequence of float, default (0.5, 0.8, 0.9, 0.95)
            The probabilities of the central intervals to check, each between 0 and 1.
        draws : int or None, default 400
            Use about this many of the posterior draws, evenly spaced along the chains. None uses all of them.
        seed : int or numpy.random.Generator, optional
            For the randomised probability integral transform of counts. By default it follows from the fit's own
            seed.

        Returns
        -------
        Coverage
            Its ``table`` has a row for each of ``probs``, with the observed ``coverage`` and its standard error
            ``se``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> fit.coverage([0.5, 0.9]).table["coverage"].round(2).tolist()
        [0.53, 0.89]
        """
        posteriors, weights = self._thinned(draws)
        view, pit = posteriors[0].problem.view, predictive.pit_of(posteriors, weights, posteriors[0].rng(seed, 5))
        own = (pd.Series(pit[view.rows_of(column)], view.times, name="pit").dropna() for column in range(view.width))
        return view.each([Coverage(predictive.coverage(one, probs), one) for one in own])

    def loo(self, *, draws: int | None = None) -> Any:
        """Score each observation given all the others, by the disturbance smoother and Pareto-smoothed weights.

        Parameters
        ----------
        draws : int, optional
            Use about this many of the posterior draws, evenly spaced along the chains. By default, all of them.

        Returns
        -------
        arviz_stats.ELPDData
            The summed log score ``elpd`` and its ``se``, with ``elpd_i`` and ``pareto_k`` over time.

        Raises
        ------
        ValueError
            For a DGLM; use `lfo`.

        Warns
        -----
        DLMWarning
            If a Pareto k is too high for its score to be reliable; and for a discount model, where `lfo` is better.

        References
        ----------
        Vehtari, Gelman and Gabry (2017).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> round(fit.loo().elpd)
        -632
        """
        with without_repeats():
            return crossval.leave_one_out(*self._thinned(draws))

    def lfo(self, min_train: int | None = None, *, threshold: float = 0.7) -> LeaveFutureOut:
        """Score each observation given only the earlier ones: leave-future-out cross-validation.

        A fit to the first part of the series is carried forwards by importance weights, and renewed when they fail.

        Parameters
        ----------
        min_train : int, optional
            The number of steps before the first that is scored. By default, half of the series.
        threshold : float, default 0.7
            The Pareto k above which the model is fitted again.

        Returns
        -------
        LeaveFutureOut
            The summed log score ``elpd`` and its ``se``, with each observation's score in ``table``.

        Raises
        ------
        ValueError
            If the fit came from `from_pymc`, and so cannot be refitted.

        Warns
        -----
        DLMWarning
            If a refit samples badly.

        References
        ----------
        Bürkner, Gabry and Vehtari (2020).

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> fit = model.fit(nile, draws=100, seed=1, progressbar=False)  # nothing is free, so no MCMC
        >>> scores = fit.lfo(min_train=80)
        >>> len(scores.table), round(scores.elpd)
        (20, -125)
        """
        return LeaveFutureOut(crossval.leave_future_out(*self._pool(), min_train, threshold))


def pool_of(fitted: Fitted) -> tuple[list[Posterior], Array]:
    """Return the posteriors that a fit holds, and their weights."""
    return fitted._pool()
