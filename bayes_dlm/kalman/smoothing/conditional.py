"""The model given its start, and the posterior of that start: what smoothing and sampling build on.

Write θ_1 = (a proper part) + Σ δ_j B_j. Given δ the model is an ordinary one, its gains do not depend on
δ, and its forecast errors are linear in δ. One QR factorisation of those errors over the whole series
gives the posterior of δ, however collinear the first observations were.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, helper, kernel, loop, part
from bayes_dlm.kalman.compiling.simd import LANES, axpy, load, padded, store, zero
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.filter import FROM_THE_START, forward, usual_V, usual_W
from bayes_dlm.kalman.recursions.linalg import add, add_outer, combine, copy, dot, roots
from bayes_dlm.kalman.recursions.scratch import Work, workspace
from bayes_dlm.kalman.recursions.sparse import advance, multiply
from bayes_dlm.kalman.recursions.system import System, Tape, at, blank_tape, first_state, known_V, regime_at, stretch_of
from bayes_dlm.kalman.recursions.watch import unwatched

# A start this many times vaguer than the noise is carried as columns too, where it costs no digits.
_VAGUE = 1e3


class Conditional(NamedTuple):
    """With ε standard normal given all the data, [δ, 1] = ``basis @ [ε, 1]``. δ has k entries; c is k + 1 padded."""

    system: System  # with a proper start, for δ = 0
    tape: Tape
    work: Work
    columns: Array  # (p, c): B, then the prior mean of θ_1
    errors: Array  # (n, c): the forecast errors of those columns
    basis: Array  # (c, k + 1)
    taken: int  # as ``forward`` returns it


@loop
def filter_columns(
    system: System, y: Array, tape: Tape, work: Work, M: Array, k: int, errors: Array, means: Array
) -> None:
    """Apply the gains to the columns of M[0]: to y in column k, and to zeros in the others.

    M is (2, p, c) and is overwritten. Fills ``errors``, and the prior ``means`` (stretches, p, c) if it has rows.
    """
    p = len(system.unit)
    for t in range(len(y)):
        now, r = M[t % 2], regime_at(system, t)
        if t > 0:
            multiply(work.G, r, M[1 - t % 2], now)
            for i in range(p if r > 0 else 0):
                now[i, k] += system.shift[r, i]
        if len(means) and t % stretch_of(tape) == 0:
            copy(now, means[t // stretch_of(tape)])
        if not np.isnan(y[t]):
            combine(system.F[at(system.F, t)], now, errors, t)
            for j in range(errors.shape[1]):
                errors[t, j] = y[t] * (j == k) - errors[t, j]
            add_outer(1.0, tape.gain[t, :p], errors, t, now)


@helper
def _orthogonalise(rows: Array, k: int, U: Array) -> None:
    """Factor the first k columns of ``rows`` as Q U by modified Gram-Schmidt, with U's diagonal divided out.

    Row j of U is left as (rows[:, j] · rows) over its own entry j, which is left undivided. ``rows`` is overwritten.
    """
    for j in range(k):
        for lane in range(j - j % LANES, rows.shape[1], LANES):
            total = zero()
            for t in range(len(rows)):
                total = axpy(rows[t, j], load(rows, t, lane), total)
            store(U, j, lane, total)
        square = U[j, j]
        for i in range(j + 1, U.shape[1]):
            U[j, i] /= square
        for i in range(j + 1):
            U[j, i] = 0.0
        for lane in range(j - j % LANES, rows.shape[1], LANES):
            for t in range(len(rows)):
                store(rows, t, lane, axpy(-rows[t, j], load(U, j, lane), load(rows, t, lane)))
        U[j, j] = square


@helper
def _invert(U: Array, k: int, basis: Array) -> None:
    """Set basis so that it maps [ε, 1] to the least-squares δ plus ε in units of its errors, and 1."""
    basis[k, k] = 1.0
    for j in range(k - 1, -1, -1):
        basis[j, j] = 1 / np.sqrt(U[j, j])
        for i in range(j + 1, k + 1):
            add(-U[j, i], basis[i], basis[j])


@part
def _split_start(system: System, work: Work) -> tuple[Array, Array, int, int]:
    """Return the proper part of C0; the columns of θ_1, then its mean; their number; and how many are flat."""
    p = len(system.unit)
    noise = usual_W(system)
    spread = 0.0
    flat = 0
    for i in range(p):
        spread += system.C0[i, i] * system.unit[i] ** 2
        flat += system.origin[i] == s.FLAT
    vague = spread > _VAGUE * (usual_V(system) + noise)
    kept = noise / spread if vague else 1.0
    k = flat + p * vague

    C0 = system.C0.copy()
    columns = np.zeros((p, padded(k + 1)))
    j = 0
    for i in range(p):
        for other in range(p):
            C0[i, other] *= kept
        if system.origin[i] == s.FLAT:
            C0[i, i] += noise / system.unit[i] ** 2  # changes nothing in a flat direction, and lets V be zero
            columns[i, j] = 1 / system.unit[i]
            j += 1

    # What is taken out of a vague start, and then the mean, each moved on to the first step.
    root = roots(system.C0.reshape((1, p, p)))[0]
    column = np.zeros(p)
    r = regime_at(system, 0)
    for j in range(flat, k + 1):
        for i in range(p):
            column[i] = system.m0[i] if j == k else np.sqrt(1 - kept) * root[i, j - flat]
        advance(work.G, r, column, work.spare)
        for i in range(p):
            columns[i, j] = column[i] + system.shift[r, i] * (j == k)
    return C0, columns, k, flat


@kernel
def condition(system: System, y: Array, stretch: int) -> Conditional:
    """Split off the start of a system without discounts, and find its posterior; ``stretch`` is the tape's."""
    work = workspace(system.G)
    C0, columns, k, flat = _split_start(system, work)
    n = len(y)
    p, c = columns.shape
    proper = System(
        F=system.F,
        V=system.V,
        G=system.G,
        W=system.W,
        shift=system.shift,
        inflate=system.inflate,
        keep=system.keep,
        boost=system.boost,
        unscaled=system.unscaled,
        m0=system.m0,
        C0=C0,
        unit=system.unit,
        learning=known_V(),
        gaps=system.gaps,
        curves=system.curves,
        regime=system.regime,
        block=system.block,
        origin=np.full(p, s.GIVEN),
        coefficient=system.coefficient,
        places=system.places,
    )
    state = first_state(proper)
    tape = blank_tape(proper, state, n, stretch, 0)
    errors = np.zeros((n, c))
    basis = np.zeros((c, k + 1))
    taken = forward(proper, y, y[:0], state, tape, unwatched(), work, FROM_THE_START, NO)
    if taken == n:
        M = np.zeros((2, p, c))
        copy(columns, M[0])
        filter_columns(proper, y, tape, work, M, k, errors, M[:0])
        rows = np.zeros((n + k - flat, c))
        for t in range(n):
            if not np.isnan(y[t]):
                add(1 / np.sqrt(tape.steps[t + 1, s.VARIANCE]), errors[t], rows[t])
        for j in range(flat, k):
            rows[n + j - flat, j] = 1.0  # the prior of a column that is not flat
        U = np.zeros((k, c))
        _orthogonalise(rows, k, U)
        _invert(U, k, basis)
    return Conditional(proper, tape, work, columns, errors, basis, taken)


@helper
def draw_first_mean(given: Conditional, spread: float, shocks: Array, mean: Array) -> None:
    """Set the prior mean of θ_1 for a draw of δ, from k standard normal shocks."""
    k = len(shocks)
    for i in range(len(mean)):
        mean[i] = 0.0
    for j in range(k + 1):
        delta = spread * dot(shocks, given.basis[j]) + given.basis[j, k]
        for i in range(len(mean)):
            mean[i] += delta * given.columns[i, j]
