"""The filter for many values of the parameters: their log-likelihoods, one-step terms and last states."""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, YES, helper, inline, kernel, part
from bayes_dlm.kalman.compiling.simd import LANES
from bayes_dlm.kalman.compiling.threads import cost, rows_of, share_out
from bayes_dlm.kalman.entries.likelihood import admissible
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.filter import FROM_THE_START, forward, is_usable, typical_noise
from bayes_dlm.kalman.recursions.linalg import assign, copy
from bayes_dlm.kalman.recursions.packed import (
    GAP_ROWS,
    LAG_ROWS,
    PAST,
    STATES,
    UNSCALED_REGIMES,
    WATCHED_IN_G,
    Packed,
    fill_into,
    terms_of,
    unpack,
)
from bayes_dlm.kalman.recursions.scratch import Work, workspace
from bayes_dlm.kalman.recursions.start import settle
from bayes_dlm.kalman.recursions.step import learn_variance
from bayes_dlm.kalman.recursions.system import NO_MOMENTS, State, System, Tape, at, blank_tape, first_state, learns_V
from bayes_dlm.kalman.recursions.watch import Watched, unwatched
from bayes_dlm.kalman.routes.differenced import differenced_values
from bayes_dlm.kalman.routes.lanes import Outline, Wide, filter_lanes, sum_terms
from bayes_dlm.kalman.routes.local_level import filter_levels, is_local_level

_FEWEST_VALUES = 4  # with fewer, most lanes would be idle
_MOST_WIDENED = 2**20  # numbers in a model that is copied into every lane
_NO_STATES = State(*(np.empty(0) for _ in State._fields))


class Each(NamedTuple):
    """A row for each value of the parameters."""

    taken: Array  # as ``forward`` returns it; -1 if the value is not admissible
    loglik: Array  # -inf if the filter failed
    terms: Array  # (values, n), zero where unscored; or no rows
    last: State  # each array with the values as a first axis; or scratch, with LANES rows


@helper
def copy_state(source: State, target: State) -> None:
    """Set one state to another."""
    copy(source.M, target.M)
    copy(source.C, target.C)
    copy(source.H, target.H)
    copy(source.U, target.U)
    assign(source.counts, target.counts)


@inline
def _state_at(states: State, row: int) -> State:
    """Return one of a stack of states, which is reused if it is too short."""
    k = row if row < len(states.C) else row % LANES
    return State(states.M[k], states.C[k], states.H[k], states.U[k], states.counts[k])


@helper
def load_state(states: State, row: int, target: State) -> None:
    """Set a state to one of a stack."""
    copy_state(_state_at(states, row), target)


def stack_of(state: State) -> State:
    """Return a stack that holds only this state."""
    return State(*(array[None] for array in state))


@inline
def _filter_alone(
    system: System,
    y: Array,
    start: State,
    states: State,
    row: int,
    tape: Tape,
    watched: Watched,
    work: Work,
    head: bool,
) -> int:
    """Filter from the start into one of a stack of states, perhaps only the ``head``. Returns what ``forward`` does."""
    state = _state_at(states, row)
    copy_state(start, state)
    copy(system.C0, state.C)
    return forward(system, y, y[:0], state, tape, watched, work, FROM_THE_START, head)


@helper
def _set_unknowns(filled: Array, ints: Array, wide: Wide, lane: int) -> None:
    for position in terms_of(filled, ints)[0]:
        wide.floats[position, lane] = filled[position]


@helper
def _exchange(states: State, row: int, wide: Wide, lane: int, entering: bool) -> None:
    """Copy m, C and H from one of a stack of states into a lane, or back."""
    state = _state_at(states, row)
    p = len(state.C)
    for i in range(p):
        if entering:
            wide.m[i, lane] = state.M[-1, i]
        state.M[-1, i] = wide.m[i, lane]
        for j in range(i + 1):
            if entering:
                wide.C[i * p + j, lane] = state.C[i, j]
                wide.H[i * p + j, lane] = state.H[i, j]
            state.C[i, j] = state.C[j, i] = wide.C[i * p + j, lane]
            state.H[i, j] = state.H[j, i] = wide.H[i * p + j, lane]


@helper
def _score(
    wide: Wide, lane: int, first: int, noise: float, decay: float, apart: bool, counts: Array, terms: Array
) -> int:
    """Find a lane's terms from its e and Q, and move its counts on. Returns what ``forward`` does.

    Unless the terms are wanted ``apart``, only their sum is right: many steps then share one logarithm.
    """
    learns = counts[s.DOF] > 0
    product = 1.0
    for t in range(first, len(terms)):
        e, Q = wide.e[t, lane], wide.Q[t, lane]
        if learns:
            counts[s.DOF] *= decay
            counts[s.SQUARES] *= decay
        if np.isnan(wide.y[t, 0]):
            terms[t] = 0.0
        elif not is_usable(Q, wide.V[at(wide.V, t), lane], noise):
            return -1 - t
        elif learns:
            terms[t] = learn_variance(e, Q, counts)
        else:
            terms[t] = -0.5 * e * e / Q
            product *= 2 * np.pi * Q
        if apart or t == len(terms) - 1 or not 1e-50 < product < 1e50:
            terms[t] -= 0.5 * np.log(product)
            product = 1.0
    return len(terms)


@helper
def _finish(
    wide: Wide, group: int, first: int, totals: Array, noises: Array, decays: Array, terms: Array, out: Each
) -> None:
    """Write the results of a group. ``totals`` has the sum of the terms from ``first`` on, where that is known."""
    n = terms.shape[1]
    for row in range(group, min(group + LANES, len(out.taken))):
        lane = row - group
        total, scored = 0.0, n
        if 0 < out.taken[row] < n:
            _exchange(out.last, row, wide, lane, NO)
            counts = _state_at(out.last, row).counts
            counts[s.AFTER_GAP] = np.isnan(wide.y[-1, 0])
            if out.taken[row] == first and np.isfinite(totals[lane]):
                total, scored = totals[lane], first
                out.taken[row] = n
            else:
                apart = len(out.terms) > 0
                out.taken[row] = _score(
                    wide, lane, out.taken[row], noises[lane], decays[lane], apart, counts, terms[lane]
                )
        for t in range(scored):
            total += terms[lane, t]
        out.loglik[row] = total if out.taken[row] == n and np.isfinite(total) else -np.inf
        if len(out.terms):
            assign(terms[lane], out.terms[row])


@part
def _filter_with_new_G(
    system: System, y: Array, start: State, states: State, row: int, tape: Tape, watched: Watched, head: bool
) -> int:
    return _filter_alone(system, y, start, states, row, tape, watched, workspace(system.G), head)


class _Room(NamedTuple):
    """What every group of values reuses."""

    filled: Array  # the floats, of which the system is a view
    system: System
    start: State
    tape: Tape
    watched: Watched
    work: Work
    terms: Array  # (LANES, n)
    by_lane: Array  # (4, LANES)


@helper
def _fill_groups(packed: Packed, xs: Array, ys: Array, outline: Outline, wide: Wide, room: _Room, out: Each) -> None:
    floats, ints = packed
    filled, system, start, tape, watched, work, terms, by_lane = room
    noises, decays, totals, scratch = by_lane[0], by_lane[1], by_lane[2], by_lane[3]
    n = ys.shape[1]
    last = out.last
    in_lanes = len(wide.y) > 0

    for group in range(0, len(xs), LANES):
        taken = out.taken[group : group + LANES]

        # Each value goes through the diffuse phase alone.
        for lane in range(len(taken)):
            row = group + lane
            y = ys[at(ys, row)]
            fill_into(floats, ints, xs[row], filled)
            if not admissible(system) or (ints[PAST] and not settle(system, ints[PAST], system, NO)):
                taken[lane] = -1
            elif ints[WATCHED_IN_G]:
                taken[lane] = _filter_with_new_G(system, y, start, last, row, tape, watched, in_lanes)
            else:
                taken[lane] = _filter_alone(system, y, start, last, row, tape, watched, work, in_lanes)
            for t in range(taken[lane]):
                terms[lane, t] = tape.steps[t + 1, s.TERM]
            if in_lanes:
                noises[lane] = typical_noise(system)
                decays[lane] = system.learning[s.VARIANCE_DISCOUNT]
                _set_unknowns(filled, ints, wide, lane)
                for t in range(n if group == 0 or len(ys) > 1 else 0):
                    wide.y[t, lane] = y[t]

        # Then it joins the lanes, at the step where that ended.
        t = 0
        while t < n:
            until = n
            for lane in range(len(taken)):
                if taken[lane] == t:
                    _exchange(last, group + lane, wide, lane, YES)
                elif t < taken[lane] < until:
                    until = taken[lane]
            if t > 0:
                filter_lanes(wide, outline, system.regime, t, until)
            t = until

        first = taken[0] if 0 < taken[0] < n and not len(out.terms) and not learns_V(system) else n
        if first < n:
            sum_terms(wide, first, noises, scratch, totals)
        _finish(wide, group, first, totals, noises, decays, terms, out)


@kernel
def fill_each(packed: Packed, xs: Array, ys: Array, outline: Outline, wide: Wide, out: Each) -> None:
    """Fill ``out``, in groups of one value for each lane. If ``wide`` has no steps, each value is filtered alone."""
    n = ys.shape[1]
    filled = packed.floats.copy()
    system = unpack(filled, packed.ints)
    start = first_state(system)
    tape = blank_tape(system, start, n, NO_MOMENTS, 0)
    room = _Room(
        filled, system, start, tape, unwatched(), workspace(system.G), np.empty((LANES, n)), np.empty((4, LANES))
    )
    _fill_groups(packed, xs, ys, outline, wide, room, out)


def filter_in_lanes(packed: Packed, xs: Array, ys: Array, terms: bool, last: bool, threads: int | None) -> Each:
    """Do what ``filter_each`` does, for any model. The arrays must be contiguous doubles."""
    count, n, p = len(xs), ys.shape[1], int(packed.ints[STATES])
    start = first_state(packed.known())
    outline = Outline.of(packed)
    is_plain = not packed.ints[GAP_ROWS] and not packed.ints[UNSCALED_REGIMES]
    in_lanes = is_plain and count >= _FEWEST_VALUES and len(packed.floats) <= _MOST_WIDENED

    def states(rows: int) -> State:
        return State(*(np.empty((rows, *array.shape)) for array in start))

    def job(share: slice) -> None:
        wide = Wide.of(packed, n, p) if in_lanes else Wide(*[np.empty((0, LANES))] * len(Wide._fields))
        ends = State(*(array[share] for array in out.last)) if last else states(LANES)
        own = Each(out.taken[share], out.loglik[share], out.terms[share], ends)
        fill_each(packed, xs[share], rows_of(ys, share), outline, wide, own)

    out = Each(np.empty(count, np.int64), np.empty(count), np.empty((count * terms, n)), states(count * last))
    share_out(job, count, cost(count, n, p), threads)
    return out


def _filter_levels(packed: Packed, xs: Array, ys: Array, last: bool, threads: int | None) -> Each:
    """Do the same for a local level and one series. The values at the edge of their range go to the general filter."""
    n = ys.shape[1]
    levels = filter_levels(packed, xs, ys[0], threads)
    states = levels.last(ys[0]) if last else _NO_STATES
    out = Each(np.full(len(xs), n, np.int64), levels.loglik, np.empty((0, n)), states)
    if (rest := ~np.isfinite(out.loglik)).any():
        found = filter_in_lanes(packed, xs[rest], ys, False, last, threads)
        out.taken[rest], out.loglik[rest] = found.taken, found.loglik
        for array, rows in zip(out.last, found.last, strict=True) if last else ():
            array[rest] = rows
    return out


def filter_each(
    packed: Packed, xs: Array, ys: Array, *, terms: bool = False, last: bool = False, threads: int | None = None
) -> Each:
    """Filter for each row of xs (values, k) and of ys (values or 1, n), whose rows have the same gaps.

    The ``terms`` and the ``last`` states are kept only on request. No result depends on the threads.
    """
    xs, ys = np.array(xs, float, order="C"), np.array(ys, float, order="C")
    if not terms and len(ys) == 1 and is_local_level(packed) and not np.isnan(ys).all():
        return _filter_levels(packed, xs, ys, last, threads)
    return filter_in_lanes(packed, xs, ys, terms, last, threads)


def normal_values(y: Array, xs: Array, packed: Packed, threads: int | None) -> Array:
    """Return the log-likelihood at each row of xs: by differencing where that can be trusted, and else in lanes."""
    values = np.full(len(xs), np.nan)
    if packed.ints[LAG_ROWS]:
        work = cost(len(xs), len(y), 2)
        share_out(lambda share: differenced_values(packed, y, xs[share], values[share]), len(xs), work, threads)
    if (rest := np.isnan(values)).any():
        values[rest] = filter_each(packed, xs[rest], y[None], threads=threads).loglik
    return values
