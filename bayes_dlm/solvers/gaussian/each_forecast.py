"""Forecasts of a normal model whose V does not drift, for many values of x, each from its own of a stack of states."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.entries.forecasts import draw_ahead_each
from bayes_dlm.kalman.entries.records import each_with_noise, implied_noise, record_each, with_every_discount
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.packed import Packed
from bayes_dlm.kalman.recursions.regimes import each_in_regimes
from bayes_dlm.kalman.recursions.run import indefinite
from bayes_dlm.kalman.recursions.system import State, is_discounted
from bayes_dlm.kalman.routes.differenced_smoothing import DifferencedSmoother
from bayes_dlm.solvers.gaussian import linear_forecast
from bayes_dlm.solvers.problem import Problem

_MANY_STATES = 20  # with fewer, the filter in lanes is as quick as differencing
_EIGEN_COST = 3  # for the cube of the horizon, where a step of the filter costs the square of the states
SHRINKING = "Joint discounting with unequal discounts has made the forecast variance shrink below V."


def _unseen(future: Problem) -> Array:
    """Return a series with every step missing. A backtest's future has its observations, which no forecast may see."""
    return np.full((1, len(future.y)), np.nan)


def _learning(last: State) -> tuple[Array, Array] | None:
    """Return the estimates of V over System.V and their degrees of freedom, (values, 1); None if V is known."""
    dof, squares = last.counts[:, [s.DOF]], last.counts[:, [s.SQUARES]]
    return (squares / dof, dof) if dof.any() else None


def _moments(future: Problem, xs: Array, last: State) -> tuple[Array, Array, Array]:
    """Return f, Q and V, with a row for each value."""
    if linear_forecast.applies(future.packed, last):
        return linear_forecast.moments(future.packed, xs, last, len(future.y))
    found = record_each(future.packed, xs, _unseen(future), (s.FORECAST, s.VARIANCE), last)
    return found.steps[:, 0, 1:], found.steps[:, 1, 1:], found.V


def predictive(future: Problem, xs: Array, last: State) -> Predictive:
    """Return the distribution of the forecasts."""
    mean, Q, V = _moments(future, xs, last)
    mean, Q = mean + future.undefined, Q + future.undefined
    if is_discounted(future.packed.known()):
        warn_if_shrinking(Q, V)
    return distribution(mean, Q, V, last)


def warn_if_shrinking(Q: Array, V: Array) -> bool:
    """Warn if discounts have taken a forecast's variance below V, and return whether they have."""
    if shrinks := bool((Q < V * (1 - 1e-6)).any()):
        warn(SHRINKING)
    return shrinks


def distribution(mean: Array, Q: Array, V: Array, last: State) -> Predictive:
    """Return the forecasts with these f, Q and V, from states that may have learnt V."""
    spread, signal_spread, dof = np.maximum(Q, 0), np.maximum(Q - V, 0), np.full((1, 1), np.inf)
    if learning := _learning(last):
        scale, dof = learning
        spread, signal_spread = scale * spread, scale * signal_spread
    return Predictive(mean, spread, signal_spread, np.broadcast_to(dof, mean.shape))


def draw_paths(future: Problem, xs: Array, last: State, rng: np.random.Generator) -> Array | None:
    """Draw a joint path for each value, were V that of its system; None if discounts leave no shocks to draw."""
    packed, steps = future.packed, len(future.y)
    if not is_discounted(packed.known()):
        return draw_ahead_each(*each_in_regimes(packed, xs), last, steps, rng)
    paths = np.empty((len(xs), steps))
    pattern = with_every_discount(packed)
    for rows, W in implied_noise(packed, xs, _unseen(future), last):
        if indefinite(pattern, W.reshape(-1, *W.shape[2:])).any():
            return None
        states = State(*(array[rows] for array in last))
        paths[rows] = draw_ahead_each(*each_with_noise(packed, xs[rows], W), states, steps, rng)
    return paths


def with_learnt_V(paths: Array, mean: Array, last: State, rng: np.random.Generator) -> Array:
    """Return those paths for a draw of each V that is learnt; NaN wherever the mean is."""
    if not (learning := _learning(last)):
        return paths + 0 * mean
    scale, dof = learning
    return mean + np.sqrt(scale * dof / np.maximum(rng.chisquare(dof), 1e-150)) * (paths - mean)


def by_differences(
    arrays: Packed, xs: Array, ys: Array, future: Problem, rng: np.random.Generator
) -> tuple[Predictive, Array] | None:
    """Return the forecasts of a differenced model with a path for each; None if filtering is quicker, or surer."""
    steps, states = len(future.y), len(future.sizes)
    is_plain = len(future.packed.known().G) == 1
    if not is_plain or states < _MANY_STATES or _EIGEN_COST * steps**3 > ys.shape[1] * states**2:
        return None
    if (found := DifferencedSmoother(arrays, ys.shape[1] + steps).forecast(xs, ys)) is None:
        return None
    mean, root, V = found
    spread = np.einsum("cik,cik->ci", root, root)
    paths = mean + np.einsum("cik,ck->ci", root, rng.standard_normal(mean.shape))
    return Predictive(mean, spread, np.maximum(spread - V[:, None], 0), np.full(mean.shape, np.inf)), paths
