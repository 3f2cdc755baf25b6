"""The one-step log densities and the gradient of their sum, from one call."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types

from bayes_dlm.kalman import system as s
from bayes_dlm.kalman.adjoint import backward
from bayes_dlm.kalman.filter import forward
from bayes_dlm.kalman.jit import Array, export, helper
from bayes_dlm.kalman.linalg import workspace
from bayes_dlm.kalman.packed import MOMENTS, PAST, fill, terms_of, unpack
from bayes_dlm.kalman.start import settle
from bayes_dlm.kalman.system import State, System, blank_tape, first_state

# The addresses of y, x, floats, ints, terms, y_bar and x_bar, the lengths of the first four, and the
# address of a non-linear evolution, which only the count filter has.
SIGNATURE = types.void(*[types.voidptr] * 7, *[types.intp] * 5)


@helper
def admissible(system: System) -> bool:
    """Return whether no variance is negative and every discount lies in (0, 1]."""
    valid = 0 < system.learning[1] <= 1
    for V in system.V:
        valid &= V >= 0
    for stack in (system.W, system.inflate, system.boost):
        for matrix in stack:
            for i in range(len(matrix)):
                valid &= 0 <= matrix[i, i] < np.inf
    return valid


@helper
def reject(terms: Array, y_bar: Array, x_bar: Array) -> None:
    """Report a likelihood that cannot be evaluated: -inf, with a zero gradient."""
    for t in range(len(terms)):
        terms[t], y_bar[t] = -np.inf, 0.0
    for k in range(len(x_bar)):
        x_bar[k] = 0.0


def _entry(
    y_: Any,
    x_: Any,
    floats_: Any,
    ints_: Any,
    terms_: Any,
    y_bar_: Any,
    x_bar_: Any,
    n: int,
    unknowns: int,
    size: int,
    entries: int,
    hook: int,
) -> None:
    y, terms, y_bar = carray(y_, n, np.float64), carray(terms_, n, np.float64), carray(y_bar_, n, np.float64)
    x, x_bar = carray(x_, unknowns, np.float64), carray(x_bar_, unknowns, np.float64)
    floats, ints = carray(floats_, size, np.float64), carray(ints_, entries, np.int64)
    reject(terms, y_bar, x_bar)  # stands unless we reach the end
    position, source, coefficient = terms_of(floats, ints)
    floats_bar, free = np.zeros(size), np.zeros(size if ints[MOMENTS] else 0)
    system, bar = unpack(fill(floats, ints, x), ints), unpack(floats_bar, ints)
    for rows in (len(system.F), len(system.V), len(system.regime)):
        if rows != 1 and rows != n:
            return
    if not admissible(system) or (ints[PAST] and not settle(system, ints[PAST], bar, n < 0)):
        return

    state, work = first_state(system), workspace(system.G)
    tape = blank_tape(system, state, n, ints[MOMENTS] > 0)
    if forward(system, y, y[:0], state, tape, work) >= 0:
        return
    free_G = bar.G
    if ints[MOMENTS]:
        for k in position:
            free[k] = 1.0
        free_G = unpack(free, ints).G
    work.squares.fill(0.0)
    work.rows.fill(0.0)
    state_bar = State(np.zeros(state.M.shape), state.C, np.zeros(state.H.shape), np.zeros(state.U.shape), state.counts)
    backward(system, y, state, tape, work, free_G, state_bar, bar, y_bar)
    if ints[PAST]:
        settle(system, ints[PAST], bar, n >= 0)

    check = 0.0
    for k in range(len(position)):
        x_bar[source[k]] += coefficient[k] * floats_bar[position[k]]
        check += floats_bar[position[k]]
    for t in range(n):
        terms[t] = tape.steps[t + 1, s.TERM]
        check += terms[t] + y_bar[t]
    if not np.isfinite(check):
        reject(terms, y_bar, x_bar)


@cache
def entry_point() -> tuple[Callable[..., None], Any]:
    """Return the compiled likelihood, as Python and as numba call it; see ``SIGNATURE``."""
    return export(_entry, SIGNATURE)
