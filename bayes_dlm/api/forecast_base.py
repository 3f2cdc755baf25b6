"""What the forecasts of one series and of several have in common."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted
from bayes_dlm.api.presentation import Shown, forecast_table, interval_ends, on_axes, plot_each, plots
from bayes_dlm.families.back_transformed import CLIPPED
from bayes_dlm.families.totals import Totals, periods_of
from bayes_dlm.solvers.view import index_over

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sources(NamedTuple):
    """What a forecast computes only when it is asked. All are in the units of y, but for the parts."""

    paths: Callable[[], Array]  # (draws, rows)
    parts: Callable[[], xr.DataArray]
    history: Callable[[], pd.DataFrame]  # with a column for each series


def given(value: Any) -> Any:
    """Return the value. With ``partial``, this makes a source that can be pickled."""
    return value


def _refusal(message: str) -> Any:
    raise ValueError(message)


def _source_of(call: Callable[[], Any]) -> Callable[[], Any]:
    try:
        return partial(given, call())
    except ValueError as error:
        return partial(_refusal, str(error))


class BaseForecast(Shown):
    """The ``margins`` have a row for each step, or for each series at each step. The ``axes`` label those."""

    def __init__(self, axes: dict[str, pd.Index], margins: Any, sources: Sources, moments: Any = None) -> None:
        self._axes, self._margins, self._sources = axes, margins, sources
        self._moments = moments or margins.moments()

    @cached_property
    def mean(self) -> xr.DataArray:
        """The mean of a new observation, over time and any series."""
        return on_axes(self._axes, self._moments[0], "time")

    @cached_property
    def var(self) -> xr.DataArray:
        """Its variance."""
        return on_axes(self._axes, self._moments[1], "time")

    @cached_property
    def signal_var(self) -> xr.DataArray:
        """The variance without the observation noise."""
        return on_axes(self._axes, self._moments[2], "time")

    @cached_property
    def median(self) -> xr.DataArray:
        """The median of a new observation, over time and any series. Unlike the mean, it follows any transform."""
        return on_axes(self._axes, self._margins.quantile(0.5), "time")

    @cached_property
    def components(self) -> xr.DataArray:
        """What each component adds to the mean, with dims (time, component) or (time, series, component).

        They sum to ``mean``, less any mean of your own. Under a transform or a link, they are on that scale, and
        leave out any exposure. Those of a `Combination` are the weighted means of its members'.
        """
        return self._sources.parts()

    @cached_property
    def draws(self) -> xr.DataArray:
        """Joint paths of the observations, with dims (draw, time) or (draw, time, series)."""
        return on_axes(self._axes, self._sources.paths(), "draw", "time")

    def interval(self, prob: float = 0.9) -> xr.DataArray:
        """Return the central interval that holds a new observation with probability ``prob``.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        xarray.DataArray
            With dims (time, bound) or (time, series, bound); the bounds are ``"lower"`` and ``"upper"``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).forecast(3).interval(0.5).sel(time=1971).values.round().tolist()
        [702.0, 895.0]
        """
        ends = np.column_stack(interval_ends(self._margins, prob))
        return on_axes({**self._axes, "bound": ["lower", "upper"]}, ends, "time", "bound")

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the mean, sd and central interval of each step.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each future step and any series, with the columns ``mean``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).forecast(3).to_frame().loc[1971].round().to_dict()
        {'mean': 798.0, 'sd': 144.0, 'lower': 562.0, 'upper': 1034.0}
        """
        return forecast_table(index_over(self._axes), self._margins, prob)

    def plot(
        self, prob: float = 0.9, *, history: int | None = None, ax: "Axes | None" = None, series: Any = None
    ) -> Any:
        """Plot the forecast and its interval after the last observations.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        history : int, optional
            The number of past steps to show. By default, six times the horizon, and at least 120.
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
        >>> ax = model.filter(nile).forecast(10).plot(history=30)
        """
        past = self._sources.history().tail(max(6 * len(self.mean), 120) if history is None else history)
        table, count = self.to_frame(prob), past.shape[1]

        def draw(column: int, ax: Any) -> Any:
            own = table.iloc[column::count].set_axis(self._axes["time"])
            return plots().forecast(own, past.iloc[:, column], prob, ax)

        return plot_each(self._axes.get("series"), draw, ax, series)

    def _summed(self, add: Callable[[Array], Array], axes: dict[str, pd.Index], history: pd.DataFrame) -> Self:
        """Return the forecast of sums. ``add`` takes them over the last two axes, which are the steps and series."""
        shape = len(self.mean), -1
        mean, is_infinite = (
            add(np.asarray(values).reshape(shape)).ravel() for values in (self.mean, np.isinf(self.var) * 1.0)
        )
        draws = add(self.draws.to_numpy().reshape(len(self.draws), *shape)).reshape(len(self.draws), -1)
        parts = partial(_refusal, "A sum has no components. Add up those of the forecast that it came from.")
        totals = Totals.of(mean, draws, self._margins, is_infinite != 0)
        return type(self)(axes, totals, Sources(draws.view, parts, partial(given, history)))

    def _over_time(self, every: Any) -> Self:
        """Return the totals of the steps, and as their history the totals of as many past ones."""
        past, times = self._sources.history(), self._axes["time"]
        ends, earlier = periods_of(times, past.index, every)
        history = pd.DataFrame(_between(earlier, past.to_numpy()), past.index[earlier[1:] - 1], past.columns)
        return self._summed(partial(_between, ends), self._axes | {"time": times[ends[1:] - 1]}, history)

    def __getstate__(self) -> dict:
        return vars(self) | {"_sources": Sources(*map(_source_of, self._sources))}

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        closing = ""
        if self._margins.is_clipped:
            closing = (
                "Under this transform the tails are too heavy for a mean and sd, so these are of the forecast clipped "
                f"at its {CLIPPED:.1%} and {1 - CLIPPED:.1%} quantiles. See also median."
            )
        elif self._margins.has_clipped_variance:
            closing = (
                "At some steps the sd would rest on a few draws, so there it is that of the forecast clipped at its "
                f"{CLIPPED:.1%} and {1 - CLIPPED:.1%} quantiles."
            )
        what = counted(len(self.mean), "step")
        several = f"{self.mean.shape[-1]} series for " * (self.mean.ndim > 1)
        return f"Forecast of {several}{what}, with 90% intervals", self.to_frame(), closing


def _between(ends: Array, values: Array) -> Array:
    """Return the sums of the steps between some positions, for values (..., steps, series)."""
    return np.add.reduceat(values[..., : ends[-1], :], ends[:-1], axis=-2) if len(ends) > 1 else values[..., :0, :]
