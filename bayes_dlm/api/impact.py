"""The effect of an event, as users hold it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arguments import probability
from bayes_dlm._support.messages import counted, listing, warn
from bayes_dlm.api.fit import fit_of
from bayes_dlm.api.forecasting import Outcome, forecast_of, pooled_forecast
from bayes_dlm.api.presentation import plots
from bayes_dlm.api.reports.base import FALSE_ALARMS, Report
from bayes_dlm.checks import impact
from bayes_dlm.inference.settings import Settings
from bayes_dlm.inference.summaries import central
from bayes_dlm.series.labels import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ASSUMPTIONS = (
    "This is the effect of the event only if nothing else changed then, the event did not move the regressors, it was "
    "not anticipated, and the model that fits the earlier data would have gone on holding."
)


class Placebo(Report):
    """The effects found at earlier dates, when nothing happened, from `Impact.placebo`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(sigma=10), obs_sigma=130)
    >>> model.impact(nile[:35], at=1899, seed=1, progressbar=False).placebo([1885, 1892]).table.index.tolist()
    [1885, 1892]

    Attributes
    ----------
    table : pandas.DataFrame
        For each date, the ``mean``, ``lower`` and ``upper`` of the average effect over the next ``steps``
        observations, and its ``tail_probability``. Those that need a step or a pulse not yet seen are left out.
    verdict : str
        Whether more of those intervals exclude zero than chance allows. Windows that overlap are not independent, so
        it is a rough guide.
    """

    def __init__(self, table: pd.DataFrame, real: pd.DataFrame, prob: float) -> None:
        self.table = table
        self._real = real
        found = int(((table["lower"] > 0) | (table["upper"] < 0)).sum())
        too_many = special.bdtrc(found - 1, len(table), 1 - prob) < FALSE_ALARMS
        self.verdict = (
            f"The {100 * prob:g}% interval excludes zero at {found} of {counted(len(table), 'date')} when "
            "nothing happened. "
        ) + ("That is too many: the model finds effects that are not there." if too_many else "Chance allows that.")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the average effect at each date, beside that of the real event.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots().placebos(self.table, self._real, ax)


class Impact(Report):
    """The effect of an event on the observations from its date on, from ``model.impact``. It is in the units of y.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> dam = dlm.DLM(dlm.Level(sigma=10), obs_sigma=130).impact(nile, at=1899, seed=1, progressbar=False)
    >>> round(float(dam.table.loc["relative", "mean"]), 1), dam.tail_probability < 0.01
    (-0.2, True)

    Attributes
    ----------
    table : pandas.DataFrame
        The ``mean``, ``lower`` and ``upper`` of the ``average``, ``cumulative`` and ``relative`` effects. The last is
        the cumulative effect over the size of the counterfactual's sum, so it has the sign of the others. It is NaN if
        that sum could have either sign.
    verdict : str
        The finding, in words.
    assumptions : str
        What must be true for this to be a causal effect.
    tail_probability : float
        The probability that the cumulative effect has the other sign. It is at least 1 over the number of draws.
    pointwise, cumulative : pandas.DataFrame
        The mean and interval of the effect on each observation, and of its running sum.
    counterfactual : Forecast
        The forecast of those observations from the earlier ones. Of several series, it is that of them all.
    fit : Fit, JointFit or Combination
        The fit to the earlier observations.
    """

    def __init__(
        self,
        study: impact.Study,
        column: int,
        found: impact.Effects,
        whole: tuple[Any, Any],
        how: tuple[int, float, Settings],
    ) -> None:
        self._study, self._column, self._data = study, column, study.series.view.columns()[column]
        self._before, self._prob, self._settings = how
        self.fit, self.counterfactual = whole
        index, prob = found.actual.index, self._prob
        self.pointwise = central(found.effects, prob, index)
        self.cumulative = central(found.effects.cumsum(axis=1), prob, index)
        self.table, tail = impact.overall(found, prob)
        self.tail_probability = float(tail)
        self.assumptions = _ASSUMPTIONS
        mean, lower, upper = self.table.loc["average"]
        share = self.table.loc["relative", "mean"]
        self.verdict = (
            f"From {show(index[0])} on, {self._data.name} is on average {abs(mean):.4g} "
            f"{'' if np.isnan(share) else f'({abs(share):.1%}) '}{'above' if mean > 0 else 'below'} its "
            f"counterfactual. The {100 * prob:g}% interval {'includes' if lower <= 0 <= upper else 'excludes'} zero, "
            f"and the tail probability is {tail:.2g}."
        )

    def placebo(self, dates: Any = 5, *, workers: int | None = None, client: Any = None) -> Placebo:
        """Repeat the analysis at earlier dates, when nothing happened. A sound model finds no effect there.

        Parameters
        ----------
        dates : int or list of labels, default 5
            The dates, which are before the event; or how many to spread over the second half of the earlier data.
            Each window is as long as the real one, or shorter if the earlier data have no room for that.
        workers : int, optional
            The number of local processes. With 1, everything runs in this process. By default, one for each core,
            or 1 if every parameter is fixed.
        client : distributed.Client, optional
            A Dask client, to run the fits on its cluster in place of local processes.

        Returns
        -------
        Placebo
            Its ``table`` has the average effect and the tail probability at each date.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> dam = dlm.DLM(dlm.Level(sigma=10), obs_sigma=130).impact(nile, at=1899, seed=1, progressbar=False)
        >>> len(dam.placebo(3).table)
        3
        """
        table = impact.placebos(
            self._study, self._column, self._before, dates, self._prob, self._settings, workers, client
        )
        return Placebo(table, self.table.loc[["average"]].set_axis(self.pointwise.index[:1]), self._prob)

    def plot(self) -> "Figure":
        """Plot the data with their counterfactual, the effect at each step, and the cumulative effect.

        Returns
        -------
        matplotlib.figure.Figure
            Three panels over time.
        """
        y, table = self._data.to_series(), self.counterfactual.to_frame(self._prob)
        counterfactual = table.iloc[self._study.series.view.rows_of(self._column)]
        counterfactual = counterfactual.set_axis(self.counterfactual.mean.indexes["time"])
        return plots().impact(y, counterfactual, self.pointwise, self.cumulative, self._prob)

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        return "", self.table, f"{self.verdict} {self.assumptions}"


def impact_of(
    study: impact.Study, at: Any, prob: float, settings: Settings, combine: Callable[..., Any] | None = None
) -> Any:
    """Return the effect on each series. ``combine`` makes the fit of a pool from its members and their weights."""
    before, prob = impact.steps_before(study.series, at), probability("prob", prob)
    found, weights, effects = impact.counterfactual(study, before, study.series.length, settings)
    fits = [fit_of(one.posterior) for one in found]
    outcomes = [Outcome.of_posterior(one.posterior, one.future, one.predictive, one.paths.copy) for one in found]
    whole = (
        (combine(fits, weights), pooled_forecast(outcomes, weights)) if combine else (fits[0], forecast_of(outcomes[0]))
    )
    how = before, prob, settings
    view = study.series.view
    reports = view.each(
        [Impact(study, k, one, whole, how) if len(one.actual) else None for k, one in enumerate(effects)]
    )
    if view.series is not None and (ended := [name for name, report in reports.items() if report is None]):
        warn(f"Nothing is observed of {listing(map(repr, ended))} from the event on, so no effect is given there.")
        return {name: report for name, report in reports.items() if report is not None}
    return reports
