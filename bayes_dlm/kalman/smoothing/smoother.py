"""The disturbance and state smoothers.

    u = e / Q - A'r    D = 1 / Q + A'N A    r <- r + F u    N <- (I - A F')'N (I - A F') + F F' / Q

then r <- G'r and N <- G'N G. With r and N taken after the first line, E[θ|y] = a + R r and
Var[θ|y] = R - R N R; E[v|y] = V u; E[w|y] = W r, where w_t is the shock that leads into θ_t.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import kernel, loop
from bayes_dlm.kalman.compiling.threads import cost, rows_of, share_out
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.filter import SYMMETRISE_EVERY
from bayes_dlm.kalman.recursions.linalg import add_outer, assign, clear, combine, copy, dot, symmetrise
from bayes_dlm.kalman.recursions.packed import STATES, Packed, system_at
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import check_taken, per_step, tidy
from bayes_dlm.kalman.recursions.scratch import LEFT, RIGHT, Work, workspace
from bayes_dlm.kalman.recursions.sparse import multiply, sandwich
from bayes_dlm.kalman.recursions.system import NO_MOMENTS, System, Tape, V_drifts, at, regime_at, stretch_of
from bayes_dlm.kalman.smoothing.conditional import Conditional, condition, filter_columns
from bayes_dlm.kalman.smoothing.paths import repeats

# A precision that integrating out the start cancels to this fraction of itself is zero.
_CANCELLED = 1e-9
# R - R N R loses twice as many digits as R has over 1 / N.
_VAST = 1e3
_AT_ONCE = 2**16  # numbers in a temporary array


class Smooth(NamedTuple):
    """The smoothed states and the quantities of the disturbance smoother, on the scale of System.V.

    The first four have a row for each stretch of the tape.
    """

    mean: Array  # (n, p)
    cov: Array  # (n, p, p)
    r: Array  # (n, p)
    N: Array  # (n, p, p)
    u: Array  # (n,)
    D: Array  # (n,)


@loop
def _backward(
    system: System, y: Array, tape: Tape, work: Work, r: Array, u: Array, D: Array, rs: Array, Ns: Array
) -> None:
    """Turn the errors of the columns, given in u (n, c), into u; r is scratch of shape (3, p, c)."""
    N, pair = work.C, work.pair
    p = len(system.unit)
    pulled = r[2]  # its first row is A'r
    for t in range(len(y) - 1, -1, -1):
        now, earlier = r[t % 2], r[1 - t % 2]
        F = system.F[at(system.F, t)]
        A = tape.gain[t, :p]
        if not np.isnan(y[t]):
            precision = 1 / tape.steps[t + 1, s.VARIANCE]
            combine(A, now, pulled, 0)
            for j in range(u.shape[1]):
                u[t, j] = u[t, j] * precision - pulled[0, j]
            add_outer(1.0, F, u, t, now)

            # N gains F g' + g F', where g = D F / 2 - N A.
            combine(A, N, pair, LEFT)
            D[t] = precision + dot(A, pair[LEFT])
            for i in range(p):
                pair[LEFT, i] = 0.5 * D[t] * F[i] - pair[LEFT, i]
                pair[RIGHT, i] = F[i]
            add_outer(1.0, F, pair, LEFT, N)
            add_outer(1.0, pair[LEFT, :p], pair, RIGHT, N)
        if t % SYMMETRISE_EVERY == 0:
            symmetrise(N, p)
        if len(Ns) and t % stretch_of(tape) == 0:
            copy(now, rs[t // stretch_of(tape)])
            copy(N, Ns[t // stretch_of(tape)])
        multiply(work.Gt, regime_at(system, t), now, earlier)
        sandwich(work.Gt, regime_at(system, t), N, work.half)


@loop
def _integrate_start(errors: Array, basis: Array, scratch: Array, u: Array, D: Array) -> None:
    """From the u (n, c) of the columns and the D given δ, set u and D with δ integrated out. ``scratch`` is zero."""
    k = basis.shape[1] - 1
    copy(basis, scratch[1:])
    for t in range(len(D)):
        combine(errors[t, : k + 1], scratch[1:], scratch, 0)
        rest = D[t] - dot(scratch[0, :k], scratch[0])
        informed = rest > _CANCELLED * D[t]
        u[t] = scratch[0, k] * informed
        D[t] = rest * informed


def _disturbances(given: Conditional, y: Array) -> tuple[Array, Array, Array, Array]:
    """Return u and D, then r and N given δ, with r in the coordinates [ε, 1]."""
    check_taken(given.taken)
    system = given.system
    tape = given.tape
    (p, c) = given.columns.shape
    u = given.errors.copy()
    scores, D = np.zeros((2, len(y)))
    r = np.empty((len(tape.R), p, c))
    N = np.empty((len(tape.R), p, p))
    _backward(system, y, tape, workspace(system.G), np.zeros((3, p, c)), u, D, r, N)
    _integrate_start(u, given.basis, np.zeros((c + 1, c)), scores, D)
    return scores, D, r @ given.basis, N


@kernel
def _delete_each(packed: Packed, xs: Array, ys: Array, u: Array, D: Array) -> int:
    row = 0
    while row < len(xs):
        y = ys[at(ys, row)]
        given = condition(system_at(packed, xs[row]), y, NO_MOMENTS)
        if given.taken < 0:
            return given.taken
        p, c = given.columns.shape
        nothing = np.zeros((0, p, c))
        work = workspace(given.system.G)
        clear(D[row])
        _backward(given.system, y, given.tape, work, np.zeros((3, p, c)), given.errors, D[row], nothing, nothing)
        _integrate_start(given.errors, given.basis, np.zeros((c + 1, c)), u[row], D[row])
        count = repeats(xs, ys, row)
        for later in range(row + 1, row + count):
            assign(u[row], u[later])
            assign(D[row], D[later])
        row += count
    return u.shape[1]


def deletion_residuals(packed: Packed, xs: Array, ys: Array) -> tuple[Array, Array]:
    """Return u and D alone, (values, n), for a model without discounts, each row of xs and ys (values or 1, n).

    Given all the others, y_t has mean y_t - u / D and variance 1 / D.
    """
    xs, ys = np.array(xs, order="C"), np.array(ys, order="C")
    u, D = np.empty((2, len(xs), ys.shape[1]))

    def job(share: slice) -> None:
        check_taken(_delete_each(packed, xs[share], rows_of(ys, share), u[share], D[share]))

    share_out(job, len(xs), 4 * cost(len(xs), ys.shape[1], int(packed.ints[STATES])))
    return u, D


def pseudo_inverse(R: Array) -> Array:
    """Invert a stack of covariances as far as they are not singular, whatever the units of the states."""
    sizes = np.sqrt(np.maximum(np.einsum("tii->ti", R), 0))
    sizes = np.where(sizes > 0, sizes, 1)
    scale = sizes[:, None] * sizes[..., None]
    return np.linalg.pinv(R / scale, 1e-13, hermitian=True) / scale


def step_back(steps: Array, G: Array, R: Array, C: Array, cov: Array) -> Array:
    """Smooth ``cov`` at the given steps, each from the one after it, and return their gains.

    With B = C_t G' R_(t+1)⁻¹, the smoothed covariance is C_t + B (cov_(t+1) - R_(t+1)) B'. G has a matrix for
    the evolution out of each of the steps.
    """
    gains = C[steps] @ G.swapaxes(1, 2) @ pseudo_inverse(R[steps + 1])
    for t, B in zip(steps[::-1], gains[::-1], strict=True):
        cov[t] = C[t] + B @ (cov[t + 1] - R[t + 1]) @ B.T
    return gains


def _covariances(given: Conditional, N: Array) -> Array:
    """Return R - R N R. Where R is vast, as in a long gap, that cancels; there, work back from the next step."""
    system = given.system
    R = given.tape.R
    C = given.tape.C[1:]
    cov = R.copy()
    for first in range(0, len(R), count := _AT_ONCE // N[0].size + 1):
        some = slice(first, first + count)
        cov[some] -= R[some] @ N[some] @ R[some]
    cov[-1] = C[-1]
    vast = np.flatnonzero((np.einsum("tii->ti", R[:-1]) * np.einsum("tii->ti", N).max(axis=0) > _VAST).any(axis=1))
    regimes = per_step(system.regime, len(given.errors))[:: stretch_of(given.tape)]
    step_back(vast, system.G[regimes[vast + 1]], R, C, cov)
    return cov


def smooth(system: System, y: Array, stretch: int = 1) -> Smooth:
    """Smooth a system without discounts, whose state evolves only into the first step of each stretch."""
    given = condition(system, y, stretch)
    u, D, r, N = _disturbances(given, y)
    k, R = given.basis.shape[1] - 1, given.tape.R
    means = np.empty((len(R), *given.columns.shape))
    M = np.stack([given.columns] * 2)
    filter_columns(given.system, y, given.tape, given.work, M, k, np.zeros_like(given.errors), means)
    means = means @ given.basis
    means += R @ r
    cov = _covariances(given, N)
    del given, R  # the tape is the largest part
    cov += means[..., :k] @ means[..., :k].swapaxes(1, 2)
    whole = np.einsum("tii->ti", N).copy()
    N -= r[..., :k] @ r[..., :k].swapaxes(1, 2)
    informed = np.einsum("tii->ti", N) > _CANCELLED * whole
    N *= informed[:, None] * informed[..., None]
    return Smooth(means[..., k], tidy(cov), r[..., k], tidy(N), u, D)


def smooth_scale(run: Pass) -> tuple[Array, Array]:
    """Return the estimate of V over System.V at each step given all the data, and its degrees of freedom.

    Under a variance discount β, the precision and the degrees of freedom each follow
    x_t <- (1 - β) x_t + β x_(t+1) backwards.
    """
    both = np.stack([1 / run.scale[1:], run.dof[1:]], axis=1)
    if not V_drifts(run.system):
        both = per_step(both[-1:], len(both))
    else:
        decay = run.decay
        for t in range(len(both) - 2, -1, -1):
            both[t] += decay[t + 1] * (both[t + 1] - both[t])
    return 1 / both[:, 0], both[:, 1]
