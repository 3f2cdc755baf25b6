"""The lattice for any constant model: it takes over from the filter once the diffuse phase is well past.

From the filter's last m and C, two more evolutions give a, R and the next R. Their difference is L L' / Q, and L is
read off its largest column. The reverse returns the adjoints of that m and C, from which adjoint.py goes on.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, apart, helper
from bayes_dlm.kalman.recursions.linalg import add, assign, clear_rows, combine, copy, dot, symmetrise
from bayes_dlm.kalman.recursions.scratch import LEFT, Work
from bayes_dlm.kalman.recursions.sparse import advance, sandwich
from bayes_dlm.kalman.recursions.start import FOREVER
from bayes_dlm.kalman.recursions.system import GIVEN, State, System, is_discounted, learns_V
from bayes_dlm.kalman.recursions.watch import Watch, add_transition_gradient, keep
from bayes_dlm.kalman.routes import lattice as recursion
from bayes_dlm.kalman.routes.lattice import (
    A_BAR,
    K_BAR,
    L_BAR,
    ROUNDING,
    VARIANCE,
    Motion,
    blank_lattice,
    is_negligible,
)

FEWEST_STEPS = 16  # with fewer left, the handover would cost more than it saved
# Relative to R: the most by which the difference may miss rank one, and a difference that is only rounding error.
_OFF_RANK = 1e-9
_CONVERGED = 1e-14


@helper
def is_steady(system: System, watch: Watch, past: int) -> bool:
    """Return whether the model looks the same from every step, as the lattice needs."""
    steady = len(system.F) == len(system.V) == len(system.G) == 1 and len(watch.in_F) == 0
    for kind in system.origin:
        steady &= kind != GIVEN
    return steady and (past == 0 or past == FOREVER) and not is_discounted(system) and not learns_V(system)


@helper
def _evolve(system: System, X: Array, work: Work) -> None:
    """Turn a C into the next R."""
    sandwich(work.G, 0, X, work.half)
    for i in range(len(system.unit)):
        add(1.0, system.W[0, i], X[i])
    symmetrise(X, len(system.unit))


@helper
def _reverse_evolve(watch: Watch, rows: Array, M_bar: Array, X_bar: Array, work: Work, bar: System) -> None:
    """Turn an R_bar into the C_bar before it. M_bar has a_bar in its last row, or has no rows."""
    p = len(bar.unit)
    for i in range(p):
        add(1.0, X_bar[i, :p], bar.W[0, i])
    add_transition_gradient(watch, rows, 0, M_bar, max(len(M_bar) - 1, 0), X_bar, work, bar.G[0])
    sandwich(work.Gt, 0, X_bar, work.half)


@helper
def _add_symmetric(a: float, x: Array, y: Array, X: Array) -> None:
    """Set X += a (x y' + y x') / 2."""
    for i in range(len(x)):
        add(0.5 * a * x[i], y, X[i])
        add(0.5 * a * y[i], x, X[i])


@helper
def _rank_one(R: Array, R_next: Array, unit: Array, sizes: Array, column: Array) -> tuple[int, float]:
    """Set ``column`` to the largest of R - R_next; return which that is, and the relative error of the difference.

    The largest is in the units of y: the reverse divides by it, so a state that barely varies will not do.
    The error is what is left when that column has explained what it can. If the difference is too small to have a
    largest column, the first result is -1.
    """
    pivot = 0
    for i in range(len(sizes)):
        if abs(R[i, i] - R_next[i, i]) * unit[i] ** 2 > abs(R[pivot, pivot] - R_next[pivot, pivot]) * unit[pivot] ** 2:
            pivot = i
    if not R[pivot, pivot] - R_next[pivot, pivot] > _CONVERGED * sizes[pivot] ** 2:
        pivot = -1
    for i in range(len(sizes)):
        column[i] = R[pivot, i] - R_next[pivot, i] if pivot >= 0 else 0.0
    noise = 4 * ROUNDING
    for i in range(len(sizes)):
        weight = column[i] / column[pivot] if pivot >= 0 else 0.0
        for j in range(i + 1):
            noise = max(noise, abs(R[i, j] - R_next[i, j] - weight * column[j]) / (sizes[i] * sizes[j]))
    return pivot, noise


@apart
def hand_over(
    system: System,
    y: Array,
    state: State,
    watch: Watch,
    work: Work,
    terms: Array,
    y_bar: Array,
    bar: System,
    out: State,
) -> bool:
    """Filter y, which has no gaps, from a state and reverse that; return whether the result can be trusted.

    If so, ``out`` has the adjoints of the state's mean and covariance, and ``bar`` has gained the gradient in V, W
    and G. If not, neither they nor the state have changed.
    """
    p = len(system.unit)
    d = len(state.U)
    lattice = blank_lattice(len(y), p, len(watch.in_G) > 0)
    vectors = np.zeros((5, lattice.k.shape[1]))
    F, sizes, column, column_bar, picked = (
        vectors[0, :p],
        vectors[1, :p],
        vectors[2, :p],
        vectors[3, :p],
        vectors[4, :p],
    )
    rows = np.empty((2, len(watch.in_G), p + d + 1))
    R, R_next = work.C, work.P
    assign(system.F[0], F)

    # The next step's a, R, k and Q, and the R after it.
    keep(watch.in_G, state.M, d, state.C, rows[0])
    assign(state.M[d], lattice.a[0])
    advance(work.G, 0, lattice.a[0], work.spare)
    copy(state.C, R)
    _evolve(system, R, work)
    combine(F, R, lattice.k, 0)
    k = lattice.k[0, :p]
    lattice.steps[0, VARIANCE] = Q = dot(F, k) + system.V[0]
    copy(R, R_next)
    _add_symmetric(-1 / Q, k, k, R_next)
    keep(watch.in_G, state.M, d + 1, R_next, rows[1])
    _evolve(system, R_next, work)

    # L, and the lattice both ways.
    for i in range(p):
        sizes[i] = np.sqrt(abs(R[i, i]) + 1e-30 * Q / system.unit[i] ** 2)
    pivot, noise = _rank_one(R, R_next, system.unit, sizes, column)
    if not noise <= (_OFF_RANK if pivot >= 0 else 2 * _CONVERGED):
        return False
    stretch = np.sqrt(Q / column[pivot]) if pivot >= 0 else 0.0
    add(stretch, column, lattice.L[0])
    motion = Motion(NO, vectors[0], work.G, work.Gt)
    settled = recursion.recur(motion, system.unit, y, lattice, terms)
    if settled < 0:
        return False
    entries = watch.entries.copy()
    for unknown in range(len(entries)):
        entries[unknown, 1] = watch.in_G[entries[unknown, 1]]
    G_bar = np.zeros(len(entries))
    Q_bar, error = recursion.reverse(motion, lattice, settled, entries, G_bar, y_bar)

    # Back through L = column √(Q / column[pivot]), whose error adds to that of the lattice.
    k_bar, L_bar = lattice.bar[K_BAR, :p], lattice.bar[L_BAR, :p]
    if pivot >= 0:
        pull = 0.5 * stretch * dot(L_bar, column)
        add(stretch, L_bar, column_bar)
        column_bar[pivot] -= pull / column[pivot]
        Q_bar += pull / Q
        picked[pivot] = 1.0
    for i in range(p):
        error += noise * abs(column_bar[i]) * sizes[i] * sizes[pivot]
    if not is_negligible(error, terms):
        return False

    # Back through the second evolution, the update and the first evolution.
    for unknown in range(len(entries)):
        bar.G[0, entries[unknown, 0], entries[unknown, 1]] += G_bar[unknown]
    X_bar = work.C
    clear_rows(X_bar)
    _add_symmetric(-1.0, column_bar, picked, X_bar)
    _reverse_evolve(watch, rows[1], out.M[:0], X_bar, work, bar)
    combine(k, X_bar, work.pair, LEFT)
    Q_bar += dot(k, work.pair[LEFT]) / Q**2
    add(-2 / Q, work.pair[LEFT, :p], k_bar)
    add(Q_bar, F, k_bar)
    bar.V[0] += Q_bar
    _add_symmetric(1.0, column_bar, picked, X_bar)
    _add_symmetric(1.0, k_bar, F, X_bar)
    assign(lattice.bar[A_BAR, :p], out.M[d])
    _reverse_evolve(watch, rows[0], out.M, X_bar, work, bar)
    advance(work.Gt, 0, out.M[d], work.spare)
    copy(X_bar, out.C)
    return True
