"""Durbin and Koopman's simulation smoother.

Draw disturbances from their prior, then add the smoothed disturbances of the difference between the data
and the series that those would have made. It factors no matrix along the way: a path costs O(np).
"""

from itertools import accumulate

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, part
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.linalg import add, dot
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.scratch import LEFT, RIGHT, Work
from bayes_dlm.kalman.recursions.sparse import advance, compress, sparse_dot
from bayes_dlm.kalman.recursions.system import System, Tape, at, regime_at

_MOST_GROWTH = 1e9  # it leaves seven digits


def magnifies(system: System, n: int) -> bool:
    """Return whether G may magnify rounding errors too much over n steps. Unlike FFBS, this method never damps them."""
    system = in_regimes(system)
    G = system.G * system.unit[:, None] / system.unit
    if not np.ptp(G, axis=0).any():
        grown = accumulate(range(n.bit_length()), lambda power, _: power @ power, initial=G[0])
    else:  # stable matrices can have an unstable product, so follow an error made at every step
        rng = np.random.default_rng(0)
        errors = np.zeros((len(system.unit), 2))
        grown = accumulate(system.regime, lambda sums, r: G[r] @ sums + rng.normal(size=sums.shape), initial=errors)
    return any(np.abs(values).max() > _MOST_GROWTH for values in grown)


@part
def correct(system: System, y: Array, tape: Tape, work: Work, first: Array, R: Array, v: Array, w: Array) -> None:
    """Add to the prior draws w (draws, n, p) their corrections; ``first`` is the mean and R the variance of θ_1."""
    p = len(system.unit)
    mean = work.pair[LEFT, :p]
    r = work.pair[RIGHT, :p]
    spare = work.spare
    W = compress(system.W, NO)
    for draw in range(len(w)):
        errors = v[draw]
        for i in range(p):
            mean[i] = first[draw, i]
            r[i] = 0.0
        for t in range(len(y)):
            if t > 0:
                regime = regime_at(system, t)
                advance(work.G, regime, mean, spare)
                add(1.0, system.shift[regime], mean)
            add(1.0, w[draw, t], mean)
            if not np.isnan(y[t]):
                errors[t] = y[t] - dot(system.F[at(system.F, t)], mean) - errors[t]
                add(errors[t], tape.gain[t, :p], mean)
        for t in range(len(y) - 1, -1, -1):
            regime = regime_at(system, t)
            if not np.isnan(y[t]):
                u = errors[t] / tape.steps[t + 1, s.VARIANCE] - dot(r, tape.gain[t])
                add(u, system.F[at(system.F, t)], r)
            shocks = w[draw, t]
            for i in range(p):
                shocks[i] += sparse_dot(W, regime, i, r) if t > 0 else dot(r, R[i])
            advance(work.Gt, regime, r, spare)
