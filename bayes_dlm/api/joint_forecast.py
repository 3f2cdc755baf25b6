"""The joint distribution of the next observations of several series."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.api.forecast_base import BaseForecast
from bayes_dlm.series.frames import names_of

if TYPE_CHECKING:
    pass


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


class JointForecast(BaseForecast):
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
    signal_var : xarray.DataArray
        The variance without the observation noise. It is NaN for a `sum`.
    """

    def sum(
        self, sums: Mapping[Any, Any] | None = None, *, over: str = "series", every: int | None = None
    ) -> "JointForecast":
        """Forecast the total of the series, other sums of them, or the totals of each over the steps.

        Parameters
        ----------
        sums : dict, optional
            From the name of each sum to a list of series, or to a dict of their weights. By default there is one,
            ``"total"``, of them all.
        over : {"series", "time"}, default "series"
            What to add up. For both, call this twice.
        every : int, optional
            Over time, the number of steps in each total. By default there is one total, of all the steps.

        Returns
        -------
        JointForecast
            Its series are the sums, or its steps the totals. Their means and draws add up exactly. Their
            variances and intervals come from the draws, so they allow for the correlation.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> seats = dlm.datasets.load("seats")[["front", "rear"]]
        >>> model = dlm.MDLM(dlm.Level(sigma=30), obs_variance=[[9000, 4000], [4000, 3000]])
        >>> sums = {"both": ["front", "rear"], "gap": {"front": 1, "rear": -1}}
        >>> model.filter(seats).forecast(3, seed=1).sum(sums).mean.series.values.tolist()
        ['both', 'gap']
        """
        is_over_time = choice("over", over, ("series", "time")) == "time"
        if (sums if is_over_time else every) is not None:
            raise ValueError('sums adds up series, and every goes with over="time". For both, call sum twice.')
        if is_over_time:
            return self._over_time(every)
        series, past = self._axes["series"], self._sources.history()
        sums = {"total": series} if sums is None else sums
        if not isinstance(sums, Mapping) or not sums:
            raise TypeError(f'sums must be a dict such as {{"total": {list(series[:2])}}}, not {sums!r}.')
        add = partial(_summed, weights=np.transpose([_weights_of(name, terms, series) for name, terms in sums.items()]))
        history = pd.DataFrame(add(past.to_numpy()), past.index, names_of(sums))
        return self._summed(add, self._axes | {"series": history.columns}, history)
