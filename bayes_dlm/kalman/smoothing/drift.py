"""Draws of a learnt observation variance, as its multiple of System.V.

Under a variance discount β, the precision moves from one step to the next by the factor η / β, where
η ~ Beta(β n / 2, (1 - β) n / 2) and n is the degrees of freedom after the earlier step.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions.run import Run
from bayes_dlm.kalman.recursions.system import DECAY, DOF, SQUARES, V_drifts

LEARNING = (DOF, SQUARES, DECAY)  # the columns of Tape.steps that describe V


def _dofs(first: float, decay: float, steps: int) -> Array:
    """Return n after each step but the last, when all are observed and the first forecast has n = ``first``."""
    limit = 1 / (1 - decay)
    return limit + (first + 1 - limit) * decay ** np.arange(steps - 1)


def draw_growth(dof: float, decay: float, steps: int, draws: int, rng: np.random.Generator) -> Array:
    """Draw V at each step over V at the first, (draws, steps); ``dof`` is that of the first forecast."""
    n = _dofs(dof, decay, steps)
    shrinks = rng.beta(decay * n / 2, (1 - decay) * n / 2, (draws, steps - 1))
    logs = np.cumsum(np.log(decay / np.maximum(shrinks, 1e-300)), axis=1)
    return np.exp(np.minimum(np.pad(logs, ((0, 0), (1, 0))), 300))


def expected_growth(dof: float, decay: float, steps: int) -> Array:
    """Return the mean of ``draw_growth``, which is inf once a forecast has 2 degrees of freedom or fewer."""
    n = _dofs(dof, decay, steps)
    with np.errstate(divide="ignore", over="ignore"):
        return np.cumprod(np.r_[1, np.where(decay * n > 2, decay * (n - 2) / (decay * n - 2), np.inf)])


def draw_spread_ahead(
    dof: float, scale: float, decay: float, steps: int, draws: int, rng: np.random.Generator
) -> Array:
    """Draw the root of V forwards from a first forecast with this dof and scale: (draws, 1), or (draws, steps)."""
    if np.isinf(dof):
        return np.ones((draws, 1))
    first = scale * dof / np.maximum(rng.chisquare(dof, (draws, 1)), 1e-150)
    return np.sqrt(first * (draw_growth(dof, decay, steps, draws, rng) if decay < 1 else 1))


def draw_spread(run: Run, draws: int, rng: np.random.Generator) -> Array:
    """Draw the root of V given all the data: (draws, 1), or (draws, n) if V drifts."""
    if not run.learns:
        return np.ones((draws, 1))
    return draw_spreads(run.tape.steps.T[LEARNING, :][None], V_drifts(run.system), draws, rng)[0]


def draw_spreads(records: Array, drifts: bool, draws: int, rng: np.random.Generator) -> Array:
    """Do the same for each of several passes, from the columns ``LEARNING`` of their tapes, (passes, 3, n + 1).

    Backwards in time, the precision is β times its next value plus a Gamma((1 - β) n / 2, n S / 2) draw.
    """
    dof, squares, applied = records[:, :, None, 1 if drifts else -1 :].swapaxes(0, 1)
    decay = np.concatenate([applied[..., 1:], np.zeros((len(records), 1, 1))], axis=-1)
    precision = rng.gamma((1 - decay) * dof / 2, 2 / squares, (len(records), draws, dof.shape[-1]))
    for t in range(precision.shape[-1] - 2, -1, -1):
        precision[..., t] += decay[..., t] * precision[..., t + 1]
    return precision**-0.5
