"""The distribution of the next observations."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, warn, warn_of
from bayes_dlm.api.presentation import Shown, forecast_table, interval_ends, labelled, plots
from bayes_dlm.checks.plausibility import absurdity
from bayes_dlm.families.back_transformed import CLIPPED
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.pool import Pool, pooled_paths
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.transforms import Distribution
from bayes_dlm.series import Data
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Forecast(Shown):
    """The distribution of the next observations, from the ``forecast`` of a `Fit`, `Filtered` or `Combination`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> forecast = model.filter(nile).forecast(3, seed=1)
    >>> forecast.mean.values.round().tolist()
    [798.0, 798.0, 798.0]
    >>> forecast.draws.shape
    (1000, 3)

    Attributes
    ----------
    mean, var : xarray.DataArray
        The mean and variance of a new observation, over time. A Student-t forecast with 2 degrees of freedom or
        fewer has infinite variance. Under a transform they are in the units of y. Where Student-t tails or a
        negative power would then make them infinite, they are those of the forecast clipped at its 0.1% and 99.9%
        quantiles; `median` needs no such rule. The same holds if a mean under logs would rest on a few draws, and
        for the variance alone at any step where only it would. An exact DGLM with a free sigma clips its rate in that
        way.
    signal_var : xarray.DataArray
        The variance without the observation noise, over time.
    """

    def __init__(
        self,
        future: Problem,
        predictive: Predictive | Deferred,
        paths: Callable[[], Array],
        history: Callable[[], Data],
        parts: Callable[[], Array],
        judged: bool = True,
    ) -> None:
        self._paths = paths
        self._parts = parts
        wanted = future.data.present
        self._describe(
            future, future.transform.in_units(predictive if wanted.all() else predictive.at(wanted)), history
        )
        if judged:
            warn_of(self._absurdity(future))

    def _absurdity(self, *futures: Problem) -> str:
        """Return a warning if the mean is absurd beside the data, or nothing."""
        mean, var = self.mean.to_numpy(), self.var.to_numpy()
        return absurdity(futures, mean, var, self._predictive.below, self._history)

    def _describe(self, future: Problem, predictive: Distribution | Pool, history: Callable[[], Data]) -> None:
        self._future = future
        self._predictive = predictive
        self._history = history
        self.mean, self.var, self.signal_var = (labelled(future, values, "time") for values in predictive.moments())

    @cached_property
    def median(self) -> xr.DataArray:
        """The median of a new observation, over time. Unlike the mean, it follows any transform."""
        return labelled(self._future, self._predictive.quantile(0.5), "time")

    @cached_property
    def components(self) -> xr.DataArray:
        """What each component adds to the mean, with dims (time, component).

        They sum to ``mean``, less any mean of your own. Under a transform or a link, they are on that scale, and
        leave out any exposure.
        """
        return labelled(self._future, self._parts()[self._future.data.present], "time", "component")

    @cached_property
    def draws(self) -> xr.DataArray:
        """Joint paths of the observations, with dims (draw, time)."""
        paths = self._future.transform.inverse(self._paths() + self._future.undefined)
        return labelled(self._future, paths[:, self._future.data.present], "draw", "time")

    def interval(self, prob: float = 0.9) -> xr.DataArray:
        """Return the central interval that holds a new observation with probability ``prob``.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        xarray.DataArray
            With dims (time, bound); the bounds are ``"lower"`` and ``"upper"``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).forecast(3).interval(0.5).sel(time=1971).values.round().tolist()
        [702.0, 895.0]
        """
        ends = np.column_stack(interval_ends(self._predictive, prob))
        return labelled(self._future, ends, "time", "bound").assign_coords(bound=["lower", "upper"])

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the mean, sd and central interval of each step.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each future step, with the columns ``mean``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> model.filter(nile).forecast(3).to_frame().loc[1971].round().to_dict()
        {'mean': 798.0, 'sd': 144.0, 'lower': 562.0, 'upper': 1034.0}
        """
        return forecast_table(self._future, self._predictive, prob)

    def plot(self, prob: float = 0.9, *, history: int | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the forecast and its interval after the last observations.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        history : int, optional
            The number of past steps to show. By default, six times the horizon, and at least 120.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> nile = dlm.datasets.load("nile")
        >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
        >>> ax = model.filter(nile).forecast(10).plot(history=30)
        """
        y = self._history().to_series().tail(max(6 * len(self.mean), 120) if history is None else history)
        return plots().forecast(self.to_frame(prob), y, prob, ax)

    def __getstate__(self) -> dict:
        state = vars(self) | {"_paths": self._paths().copy, "_history": self._history().__copy__}
        with suppress(ValueError):  # a forecast that has no components keeps the function that says so
            state["_parts"] = self._parts().copy
        return state

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        closing = ""
        if self._predictive.is_clipped:
            closing = (
                "Under this transform the tails are too heavy for a mean and sd, so these are of the forecast clipped "
                f"at its {CLIPPED:.1%} and {1 - CLIPPED:.1%} quantiles. See also median."
            )
        elif self._predictive.has_clipped_variance:
            closing = (
                "At some steps the sd would rest on a few draws, so there it is that of the forecast clipped at its "
                f"{CLIPPED:.1%} and {1 - CLIPPED:.1%} quantiles."
            )
        steps = len(self.mean)
        return f"Forecast of {counted(steps, 'step')}, with 90% intervals", self.to_frame(), closing


class PooledForecast(Forecast):
    """The mixture of several forecasts of the same steps."""

    def __init__(self, members: Sequence[Forecast], weights: Array) -> None:
        first = members[0]
        if not all(member.mean.indexes["time"].equals(first.mean.indexes["time"]) for member in members):
            raise ValueError("The members differ on which steps come next. Give the labels to forecast at.")
        self._members, self._weights = members, weights
        distributions: list[Any] = [member._predictive for member in members]
        self._describe(first._future, pool := Pool(distributions, weights), first._history)
        if pool.is_clipped and (beyond := pool.below(self.mean.to_numpy()) > 0.95).any():
            warn(
                f"At {show_all(self.mean.indexes['time'][beyond])}, one member's far tail lifts the mean above the 90% "
                "interval. Use the median, or leave out the members on logs."
            )
        else:
            warn_of(self._absurdity(*(member._future for member in members)))

    @cached_property
    def components(self) -> xr.DataArray:
        """The weighted mean of the members' components, which must be on one scale."""
        futures = [member._future for member in self._members]
        if len({(future.transform, future.layout.arguments.get("link")) for future in futures}) > 1:
            raise ValueError(
                "The members' components are on different scales, so they do not add up. Take those of one member: "
                "combination.fits[0].forecast(steps).components."
            )
        parts = [member.components for member in self._members]
        names = list(dict.fromkeys(name for part in parts for name in part.indexes["component"]))
        aligned = [part.reindex(component=names, fill_value=0.0) for part in parts]
        return aligned[0].copy(data=np.tensordot(self._weights, aligned, 1))

    @cached_property
    def draws(self) -> xr.DataArray:
        """Whole paths of the members, with dims (draw, time)."""
        paths = pooled_paths([member.draws.to_numpy() for member in self._members], self._weights)
        return labelled(self._future, paths, "draw", "time")

    def __getstate__(self) -> dict:
        return vars(self) | {"_history": self._history().__copy__}
