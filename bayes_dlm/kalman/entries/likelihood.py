"""The one-step log densities and the gradient of their sum, from one call.

Each stretch of the series takes the quickest route that is accurate for it. Trends and dummies are differenced.
Otherwise the filter takes the diffuse phase, and the rest goes to unrolled code if the model has any, or to the
lattice if it applies, or else stays with the filter.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import carray

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, YES, export, helper, part, pointer
from bayes_dlm.kalman.entries.calling import SIGNATURE, c_entry, reject
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.adjoint import backward
from bayes_dlm.kalman.recursions.filter import FROM_THE_START, forward, is_usable, typical_noise
from bayes_dlm.kalman.recursions.linalg import add, clear, clear_rows, copy
from bayes_dlm.kalman.recursions.packed import PAST, Packed, fill_into, lags_of, terms_of, unpack, watch_of
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.start import settle
from bayes_dlm.kalman.recursions.step import normal_log_density
from bayes_dlm.kalman.recursions.system import NO_MOMENTS, System, blank_tape, first_state, is_discounted
from bayes_dlm.kalman.recursions.watch import blank_watched
from bayes_dlm.kalman.routes.differenced import by_differences, unbroken
from bayes_dlm.kalman.routes.handover import FEWEST_STEPS, hand_over, is_steady
from bayes_dlm.kalman.routes.unrolled import run_unrolled


@helper
def admissible(system: System) -> bool:
    """Return whether no variance is negative and every discount lies in (0, 1]."""
    valid = 0 < system.learning[s.VARIANCE_DISCOUNT] <= 1
    for V in system.V:
        valid &= V >= 0
    for stack in (system.W, system.inflate[:1], system.boost):
        for matrix in stack:
            for i in range(len(matrix)):
                valid &= 0 <= matrix[i, i] < np.inf
    return valid


@helper
def _score(system: System, y: Array, record: Array, terms: Array) -> None:
    """Find the terms from the unrolled code's record, whose rows end with e and Q."""
    noise = typical_noise(system)
    latest = peak = weight = np.nan
    for t in range(len(y)):
        e, Q = record[t, -2], record[t, -1]
        if latest != Q:  # it soon reaches its limit, and a logarithm is slow
            latest, weight = Q, 0.5 / Q
            peak = normal_log_density(0.0, Q) if is_usable(Q, system.V[0], noise) else np.nan
        terms[t] = 0.0 if np.isnan(y[t]) else peak - weight * e * e


@part
def _by_filtering(
    system: System, y: Array, ints: Array, unrolled: int, terms: Array, y_bar: Array, bar: System
) -> bool:
    """Set the terms and y_bar, and add the gradient to ``bar``; return whether the filter ran to the end."""
    n = len(y)
    no_shocks = y[:0]
    state = first_state(system)
    d = len(state.U)
    work = workspace(system.G)
    watch = watch_of(ints)
    watched = blank_watched(watch, system.origin, d, n)
    diffuse_steps = 0
    if is_discounted(system) and d:  # the adjoint needs a matrix for each, so count them first
        scratch = blank_tape(system, state, n, NO_MOMENTS, diffuse_steps)
        head = forward(system, y, no_shocks, first_state(system), scratch, watched, work, FROM_THE_START, YES)
        diffuse_steps = max(head, 0)
    tape = blank_tape(system, state, n, NO_MOMENTS, diffuse_steps)
    state_bar = first_state(system)
    clear_rows(state_bar.M)
    clear_rows(state_bar.C)

    # Forwards. The filter takes the first ``head`` steps.
    head = forward(system, y, no_shocks, state, tape, watched, work, FROM_THE_START, YES)
    if 0 <= head < n and unrolled:
        record = np.empty((n - head, len(system.unit) + 2))
        run_unrolled(unrolled, system, y, head, state, record, bar, y_bar)
        add(1.0, state.M[d], state_bar.M[d])
        copy(state.C, state_bar.C)
        _score(system, y[head:], record, terms[head:])
    elif 0 <= head < n:
        begin, end = unbroken(y) if is_steady(system, watch, ints[PAST]) else (0, 0)
        # Slow harmonics end the diffuse phase barely known. Rounding errors in that large R would last in the lattice.
        ready = head + (head - begin - d) // 2
        handed_over = ready + FEWEST_STEPS <= end
        if handed_over:
            head = forward(system, y[:ready], no_shocks, state, tape, watched, work, head, NO)
            handed_over = head == ready and hand_over(
                system, y[ready:end], state, watch, work, terms[ready:end], y_bar[ready:end], bar, state_bar
            )
        if handed_over:
            clear(terms[end:])
        elif head >= 0:
            head = forward(system, y, no_shocks, state, tape, watched, work, head, NO)
    if head < 0:
        return False
    for t in range(head):
        terms[t] = tape.steps[t + 1, s.TERM]

    clear_rows(work.W)
    backward(system, y[:head], state, tape, watched, work, ints, state_bar, bar, y_bar)
    return True


@c_entry
def entry(y: Array, x: Array, model: Packed, terms: Array, y_bar: Array, x_bar: Array, special: int) -> bool:
    """Find the one-step terms, and the gradient of their sum in y and in x."""
    floats, ints = model
    n, size = len(y), len(floats)
    reject(terms, y_bar, x_bar)  # the gradients start at zero
    lags = lags_of(floats, ints)
    if len(lags):
        if by_differences(lags, y, x, terms, y_bar, x_bar):
            return True
        reject(terms, y_bar, x_bar)

    # The system for x, and room for its gradient.
    owner = np.zeros(2 * size)
    room = carray(pointer(owner.ctypes.data), (2, size), np.float64)  # views that own nothing need no reference counts
    filled, floats_bar = room[0], room[1]
    fill_into(floats, ints, x, filled)
    system = unpack(filled, ints)
    bar = unpack(floats_bar, ints)
    for rows in (len(system.F), len(system.V), len(system.regime), system.gaps.shape[1] or n):
        if rows != 1 and rows != n:
            return False
    if not admissible(system) or (ints[PAST] and not settle(system, ints[PAST], bar, NO)):
        return False

    # Through the series and back, and then from the system's entries to x.
    check = 0.0 if _by_filtering(system, y, ints, special, terms, y_bar, bar) else np.nan
    if ints[PAST]:
        settle(system, ints[PAST], bar, YES)
    position, source, coefficient = terms_of(floats, ints)
    for k in range(len(position)):
        x_bar[source[k]] += coefficient[k] * floats_bar[position[k]]
        check += floats_bar[position[k]]
    finite = np.isfinite(check)
    for t in range(n):
        finite &= abs(terms[t] + y_bar[t]) < np.inf
    return finite and len(owner) > 0  # this last use keeps the owner alive


@cache
def entry_point() -> tuple[Callable[..., None], Any]:
    """Return the compiled likelihood, as Python and as numba call it; see ``SIGNATURE``."""
    return export(entry, SIGNATURE)
