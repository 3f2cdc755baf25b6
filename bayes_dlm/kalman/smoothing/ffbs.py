"""Forward filtering, backward sampling.

Going backwards, θ_t is drawn given θ_(t+1) and the data up to t. The two are jointly normal with
covariance [[R, G C], [C G', C]], so one Cholesky factor gives both the regression of θ_t on θ_(t+1) and
what is left to draw. It skips the variables that are already determined, so W and R may be singular.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, kernel
from bayes_dlm.kalman.recursions.linalg import add, cholesky, copy, dot
from bayes_dlm.kalman.recursions.scratch import Work
from bayes_dlm.kalman.recursions.sparse import Sparse, advance
from bayes_dlm.kalman.recursions.system import System, Tape, at, regime_at


@helper
def filter_means(system: System, y: Array, tape: Tape, work: Work, paths: Array) -> None:
    """Given the prior means of θ_1 in paths[:, 0], fill ``paths`` (draws, n, p) with the filtered means."""
    for draw in range(len(paths)):
        path = paths[draw]
        for t in range(len(y)):
            r, mean = regime_at(system, t), path[t]
            if t > 0:
                copy(path[t - 1 : t], path[t : t + 1])
                advance(work.G, r, mean, work.spare)
                add(1.0, system.shift[r], mean)
            if not np.isnan(y[t]):
                add(y[t] - dot(system.F[at(system.F, t)], mean), tape.gain[t, : len(mean)], mean)


@helper
def _find_copies(G: Sparse, r: int, W: Array, heir: Array) -> None:
    """Set heir[j] to a state that takes the value of state j unchanged, or to -1."""
    for j in range(len(heir)):
        heir[j] = -1
    for i in range(len(heir)):
        entries, last = 0, 0
        for k in range(G.start[i], G.start[i + 1]):
            if G.value[r, k] != 0:
                entries, last = entries + 1, k
        if entries == 1 and G.value[r, last] == 1 and W[i, i] == 0:
            heir[G.column[last]] = i


@kernel
def sample_backwards(
    system: System, work: Work, R: Array, C: Array, spreads: Array, rng: np.random.Generator, paths: Array
) -> float:
    """Overwrite the filtered means in ``paths`` (draws, n, p) with draws; ``spreads`` scales their noise.

    Returns the least share of its variance that a state of R kept, given the states before it, and was divided by.
    """
    least = 1.0
    n, p = len(C), C.shape[1]
    joint = np.zeros((2 * p, 2 * p))
    reference = np.zeros(2 * p)
    scores = np.zeros(2 * p)
    heir = np.full(p, -1)
    drawn = np.zeros(p, np.int64)
    a = np.zeros(p)
    for t in range(n - 1, -1, -1):
        known = 0
        r = 0
        size = 0
        if t < n - 1:
            known, r = p, regime_at(system, t + 1)
            _find_copies(work.G, r, system.W[r], heir)
            copy(R[t + 1], joint)
        for j in range(p):
            if heir[j] < 0:  # a copied state is known exactly, so a static one stays constant
                row = joint[known + size]
                drawn[size] = j
                for i in range(known):
                    row[i] = C[t, j, i]
                if known:
                    advance(work.G, r, row, work.spare)
                size += 1
                for k in range(size):
                    row[known + k] = C[t, j, drawn[k]]
        for i in range(known + size):
            reference[i] = abs(joint[i, i])
        cholesky(joint, reference, known + size)
        for i in range(known):
            if joint[i, i] > 0:
                least = min(least, joint[i, i] ** 2 / reference[i])

        for draw in range(len(paths)):
            path = paths[draw]
            for i in range(p):
                a[i] = path[t, i]
            advance(work.G, r, a, work.spare)
            for i in range(known):
                surprise = path[t + 1, i] - a[i] - system.shift[r, i] - dot(scores[:i], joint[i])
                scores[i] = surprise / joint[i, i] if joint[i, i] > 0 else 0.0
                if heir[i] >= 0:
                    path[t, i] = path[t + 1, heir[i]] - system.shift[r, heir[i]]
            for k in range(size):
                scores[known + k] = spreads[draw, at(spreads[draw], t)] * rng.standard_normal()
                path[t, drawn[k]] += dot(scores[: known + k + 1], joint[known + k])
    return least
