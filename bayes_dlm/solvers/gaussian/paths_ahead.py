"""Joint paths of a normal model whose V does not drift: one for each value of x, from its own of a stack of states."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.entries.forecasts import draw_ahead_each
from bayes_dlm.kalman.entries.records import each_with_noise, implied_noise, with_every_discount
from bayes_dlm.kalman.recursions.regimes import each_in_regimes
from bayes_dlm.kalman.recursions.run import indefinite
from bayes_dlm.kalman.recursions.system import State, is_discounted
from bayes_dlm.solvers.gaussian.ahead import learning_in
from bayes_dlm.solvers.problem import Problem


def draw_paths(future: Problem, xs: Array, last: State, rng: np.random.Generator) -> Array | None:
    """Draw a joint path for each value, were V that of its system; None if discounts leave no shocks to draw."""
    packed, steps = future.packed, len(future.y)
    if not is_discounted(packed.known()):
        return draw_ahead_each(*each_in_regimes(packed, xs), last, steps, rng)
    paths = np.empty((len(xs), steps))
    pattern = with_every_discount(packed)
    for rows, W in implied_noise(packed, xs, np.full((1, steps), np.nan), last):
        if indefinite(pattern, W.reshape(-1, *W.shape[2:])).any():
            return None
        states = State(*(array[rows] for array in last))
        paths[rows] = draw_ahead_each(*each_with_noise(packed, xs[rows], W), states, steps, rng)
    return paths


def with_learnt_V(paths: Array, mean: Array, last: State, rng: np.random.Generator) -> Array:
    """Return those paths for a draw of each V that is learnt; NaN wherever the mean is."""
    if not (learning := learning_in(last)):
        return paths + 0 * mean
    scale, dof = learning
    return mean + np.sqrt(scale * dof / np.maximum(rng.chisquare(dof), 1e-150)) * (paths - mean)
