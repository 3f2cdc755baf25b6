"""The joint distribution of the next observations of several series."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import counted, listing, warn_of
from bayes_dlm.api.presentation import Shown, interval_ends, plots, series_to_plot
from bayes_dlm.checks.plausibility import Outlook
from bayes_dlm.joint.results import Ahead
from bayes_dlm.series.frames import names_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Sums(NamedTuple):
    """The margins of sums of series. Their means are exact, and the rest comes from the joint draws."""

    mean: Array
    draws: Array

    def moments(self) -> tuple[Array, Array]:
        return self.mean, ((self.draws - self.mean) ** 2).mean(axis=0)

    def quantile(self, prob: float) -> Array:
        return np.quantile(self.draws, prob, axis=0)


def _weights_of(name: Any, terms: Any, series: pd.Index) -> Array:
    """Return the weight of each series in one sum."""
    if not isinstance(terms, Mapping | pd.Series | list | pd.Index):
        raise TypeError(f"The sum {name!r} must be a list of series, or a dict of their weights; not {terms!r}.")
    pairs = list(terms.items()) if isinstance(terms, Mapping | pd.Series) else [(term, 1.0) for term in terms]
    if not pairs or any(term not in series for term, _ in pairs):
        raise ValueError(f"The sum {name!r} is of {terms!r}, and the series are {listing(series)}.")
    weights = np.zeros(len(series))
    for term, weight in pairs:
        weights[series.get_loc(term)] += weight
    if not np.isfinite(weights).all():
        raise ValueError(f"The weights of the sum {name!r} must be finite, not {terms!r}.")
    return weights


def _summed(values: Array, weights: Array) -> Array:
    """Return sums over the last axis, which are missing only if one of their own terms is."""
    return np.where(np.isnan(values) @ (weights != 0), np.nan, np.nan_to_num(values) @ weights)


class JointForecast(Shown):
    """The next observations of several series, from the ``forecast`` of a `JointFit` or a `JointFiltered`.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
    >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
    >>> model.filter(seats).forecast(3, seed=1).draws.shape
    (1000, 3, 2)

    Attributes
    ----------
    mean, var : xarray.DataArray
        The mean and variance of a new observation, with dims (time, series).
    """

    def __init__(
        self, margins: Ahead | _Sums, paths: Callable[[], Array], index: pd.Index, history: pd.DataFrame
    ) -> None:
        self._margins: Any = margins
        self._paths = paths
        self._history = history
        coords = {"time": index, "series": history.columns}
        self.mean, self.var = (xr.DataArray(values, coords, list(coords)) for values in margins.moments())

    @cached_property
    def draws(self) -> xr.DataArray:
        """Paths that are joint over time and over the series, with dims (draw, time, series)."""
        paths = self._paths()
        return xr.DataArray(paths, {"draw": np.arange(len(paths)), **self.mean.indexes}, ["draw", *self.mean.dims])

    def sum(self, sums: Mapping[Any, Any] | None = None) -> "JointForecast":
        """Forecast the total of the series, or other sums of them.

        Parameters
        ----------
        sums : dict, optional
            From the name of each sum to a list of series, or to a dict of their weights. By default there is one,
            ``"total"``, of them all.

        Returns
        -------
        JointForecast
            Its series are the sums. Their means and draws add up exactly. Their variances and intervals come from
            the draws, so they allow for the correlation.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> sums = {"both": ["front", "rear"], "gap": {"front": 1, "rear": -1}}
        >>> model.filter(seats).forecast(3, seed=1).sum(sums).mean.series.values.tolist()
        ['both', 'gap']
        """
        series = self._history.columns
        sums = {"total": series} if sums is None else sums
        if not isinstance(sums, Mapping) or not sums:
            raise TypeError(f'sums must be a dict such as {{"total": {list(series[:2])}}}, not {sums!r}.')
        weights = np.transpose([_weights_of(name, terms, series) for name, terms in sums.items()])
        mean, draws, past = (_summed(part.to_numpy(), weights) for part in (self.mean, self.draws, self._history))
        history = pd.DataFrame(past, self._history.index, names_of(sums))
        return JointForecast(_Sums(mean, draws), draws.view, self.mean.indexes["time"], history)

    def interval(self, prob: float = 0.9) -> xr.DataArray:
        """Return the central interval of each series at each step.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        xarray.DataArray
            With dims (time, series, bound); the bounds are ``"lower"`` and ``"upper"``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.filter(seats).forecast(3).interval(0.5).shape
        (3, 2, 2)
        """
        ends = np.stack(interval_ends(self._margins, prob), axis=-1)
        return xr.DataArray(ends, {**self.mean.indexes, "bound": ["lower", "upper"]}, [*self.mean.dims, "bound"])

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Return the mean, sd and central interval of each series at each step.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each ``time`` and ``series``, with the columns ``mean``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> model.filter(seats).forecast(3).to_frame().xs("rear", level="series").shape
        (3, 4)
        """
        lower, upper = interval_ends(self._margins, prob)
        columns: dict[str, Any] = {"mean": self.mean, "sd": np.sqrt(self.var), "lower": lower, "upper": upper}
        rows = pd.MultiIndex.from_product([self.mean.indexes["time"], self._history.columns])
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, rows)

    def plot(self, prob: float = 0.9, *, series: Any = None, history: int | None = None) -> "Figure":
        """Plot each forecast and its interval after the last observations.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the central interval, between 0 and 1.
        series : list of labels, optional
            The series to show. By default, the first six.
        history : int, optional
            The number of past steps to show. By default, six times the horizon, and at least 120.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each series.
        """
        past = self._history.tail(max(6 * len(self.mean), 120) if history is None else history)
        table, count = self.to_frame(prob), past.shape[1]

        def draw(j: int, ax: Any) -> None:
            plots().forecast(table.iloc[j::count].droplevel("series"), past.iloc[:, j], prob, ax)

        return plots().stacked(draw, series_to_plot(past.columns, series))

    def __getstate__(self) -> dict:
        return vars(self) | {"draws": self.draws, "_paths": None}

    def _show(self) -> tuple[str, pd.DataFrame, str]:
        steps, count = self.mean.shape
        return (
            f"Forecast of {count} series for {counted(steps, 'step')}, with 90% intervals",
            self.to_frame(),
            "",
        )


def forecast_of(ahead: Ahead, history: pd.DataFrame, paths: Callable[[], Array] | None = None) -> JointForecast:
    """Return the forecast of the steps that were asked for. A function may draw the ``paths`` once they are needed."""
    wanted = slice(None) if ahead.steps.present.all() else ahead.steps.present
    found = JointForecast(ahead, lambda: (paths() if paths else ahead.paths)[:, wanted], ahead.index, history)
    margins = zip(found.mean.to_numpy().T, found.var.to_numpy().T, history, strict=True)
    outlooks = (Outlook(mean, var, ahead.index, partial(history.get, name)) for mean, var, name in margins)
    warn_of(next(filter(None, (outlook.of_a_normal_forecast(bool(ahead.steps.X)) for outlook in outlooks)), ""))
    return found
