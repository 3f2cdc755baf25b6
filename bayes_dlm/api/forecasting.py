"""Making the forecast that users hold, from what a filter, a posterior or a pool of them gives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn, warn_of
from bayes_dlm.api.forecast import Forecast
from bayes_dlm.api.forecast_base import Sources, given
from bayes_dlm.api.joint_forecast import JointForecast
from bayes_dlm.api.presentation import labelled
from bayes_dlm.checks.plausibility import absurdity
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.pool import Pool, pooled_paths
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.view import View


class Outcome(NamedTuple):
    """One model's forecast of the rows that were asked for, in the units of y."""

    future: View
    margins: Any
    paths: Callable[[], Array]
    parts: Callable[[], Array]  # on the scale of the model
    history: Callable[[], View]

    @classmethod
    def of(
        cls,
        future: Problem,
        predictive: Predictive | Deferred,
        paths: Callable[[], Array],
        parts: Callable[[], Array],
        history: Callable[[], View],
    ) -> "Outcome":
        """Return it for results over all the rows of a problem, on its own scale."""
        wanted, transform = future.view.wanted, future.transform
        margins = transform.in_units(predictive if wanted.all() else predictive.at(wanted))
        return cls(
            future.view,
            margins,
            lambda: transform.inverse(paths() + future.undefined)[:, wanted],
            lambda: parts()[wanted],
            history,
        )

    @classmethod
    def of_posterior(
        cls, posterior: Posterior, future: Problem, predictive: Predictive | Deferred, paths: Callable[[], Array]
    ) -> "Outcome":
        """Return it for the forecast of a posterior."""
        predictive = future.with_errors(predictive, posterior.unknowns_at(future))
        return cls.of(future, predictive, paths, posterior.parts_of(future), partial(given, posterior.problem.view))

    def components(self) -> xr.DataArray:
        """Return the parts with their labels."""
        return labelled(self.future, self.parts(), "time", "component")

    def past(self) -> pd.DataFrame:
        """Return the observations that came before, with a column for each series."""
        return pd.concat([data.to_series() for data in self.history().columns()], axis=1)


def _forecast(outcomes: Sequence[Outcome], margins: Any, sources: Sources, judged: bool) -> Any:
    future = outcomes[0].future
    mean, var, _ = moments = margins.moments()
    if isinstance(margins, Pool) and margins.is_clipped and (beyond := margins.below(mean) > 0.95).any():
        warn(
            f"At {show_all(future.index[beyond])}, one member's far tail lifts the mean above the 90% interval. Use "
            "the median, or leave out the members on logs."
        )
    elif judged:
        warn_of(absurdity([outcome.future for outcome in outcomes], mean, var, margins, outcomes[0].history))
    return (Forecast if future.series is None else JointForecast)(future.axes, margins, sources, moments)


def forecast_of(outcome: Outcome, judged: bool = True) -> Any:
    """Return the forecast of one series or of several. If it is ``judged``, an absurd mean gives a warning."""
    return _forecast([outcome], outcome.margins, Sources(outcome.paths, outcome.components, outcome.past), judged)


def _pooled_components(outcomes: Sequence[Outcome], weights: Array) -> xr.DataArray:
    if len({(outcome.future.transform, outcome.future.layout.arguments.get("link")) for outcome in outcomes}) > 1:
        raise ValueError(
            "The members' components are on different scales, so they do not add up. Take those of one member: "
            "combination.fits[0].forecast(steps).components."
        )
    parts = [outcome.components() for outcome in outcomes]
    names = list(dict.fromkeys(name for part in parts for name in part.indexes["component"]))
    aligned = [part.reindex(component=names, fill_value=0.0) for part in parts]
    return aligned[0].copy(data=np.tensordot(weights, aligned, 1))


def pooled_forecast(outcomes: Sequence[Outcome], weights: Array) -> Any:
    """Return the mixture of several forecasts of the same steps. Its draws are whole paths of theirs."""
    if not all(outcome.future.times.equals(outcomes[0].future.times) for outcome in outcomes):
        raise ValueError("The members differ on which steps come next. Give the labels to forecast at.")
    sources = Sources(
        lambda: pooled_paths([outcome.paths() for outcome in outcomes], weights),
        partial(_pooled_components, outcomes, weights),
        outcomes[0].past,
    )
    return _forecast(outcomes, Pool([outcome.margins for outcome in outcomes], weights), sources, judged=True)
