"""The forecasts of a posterior at horizons where its members are too many to hold."""

from collections.abc import Callable

from bayes_dlm._support.arguments import Seed
from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import block_width
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.inference.settings import integer_seed
from bayes_dlm.solvers.problem import Problem

_MOST_HELD = 4  # blocks; so few are quicker to hold than to compute again for each moment and quantile


def deferred_forecast(posterior: Posterior, future: Problem, seed: Seed) -> tuple[Deferred, Callable[[], Array]] | None:
    """Return a long forecast, and a function for its paths. None if it is short, or rests on random draws."""
    if posterior.alike or len(future.y) <= _MOST_HELD * block_width(posterior.size):
        return None
    stacks = ((xs, ys) for _, xs, ys in posterior.stacks("Forecasting"))
    if not isinstance(found := posterior.distribution(stacks, future, hold=False), Deferred):
        return None
    settled = None if seed is None else integer_seed(seed)
    return found, lambda: posterior.forecast(future, settled)[1]


def forecast_of_any_length(
    posterior: Posterior, future: Problem, seed: Seed
) -> tuple[Predictive | Deferred, Callable[[], Array]]:
    """Return the forecast distribution, and a function for its paths."""
    return deferred_forecast(posterior, future, seed) or posterior.forecast_on_demand(future, seed)
