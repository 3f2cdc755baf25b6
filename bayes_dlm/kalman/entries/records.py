"""What the filter records at each step, for many values of the parameters; and the W that their discounts imply."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, helper, kernel
from bayes_dlm.kalman.compiling.threads import cost, rows_of, share_out
from bayes_dlm.kalman.entries.batch import load_state, stack_of
from bayes_dlm.kalman.recursions.filter import FROM_THE_START, forward
from bayes_dlm.kalman.recursions.linalg import assign, copy
from bayes_dlm.kalman.recursions.packed import PAST, WATCHED_IN_G, Packed, Term, fill_into, pack, unpack
from bayes_dlm.kalman.recursions.regimes import each_in_regimes
from bayes_dlm.kalman.recursions.run import check_taken, per_step, with_noise
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.start import settle
from bayes_dlm.kalman.recursions.system import State, System, Tape, at, blank_tape, first_state
from bayes_dlm.kalman.recursions.watch import unwatched
from bayes_dlm.kalman.smoothing.simulate import in_chunks


class Records(NamedTuple):
    """A row for each value of the parameters."""

    steps: Array  # (values, columns, n + 1): some columns of Tape.steps
    V: Array  # (values, n or 1)
    W: Array  # (values, n, p, p) with the part that discounts imply; or no rows


@helper
def _keep(system: System, tape: Tape, columns: Array, out: Records, row: int) -> None:
    for k in range(len(columns)):
        for t in range(len(tape.steps)):
            out.steps[row, k, t] = tape.steps[t, columns[k]]
    assign(system.V, out.V[row])
    for t in range(len(tape.W)):
        copy(tape.W[t], out.W[row, t])


@kernel
def fill_records(
    packed: Packed, xs: Array, ys: Array, starts: State, resume: bool, state: State, columns: Array, out: Records
) -> int:
    """Fill ``out``, with ``state`` as scratch. Unless the passes ``resume``, each starts with its own C0."""
    floats, ints = packed
    n = ys.shape[1]
    filled = floats.copy()
    system = unpack(filled, ints)
    work = workspace(system.G)
    tape = blank_tape(system, state, n, min(len(out.W), 1), 0)
    watched = unwatched()
    no_shocks = np.empty(0)
    for row in range(len(xs)):
        fill_into(floats, ints, xs[row], filled)
        if ints[WATCHED_IN_G]:
            work = workspace(system.G)
        load_state(starts, row if resume else 0, state)
        if not resume:
            if ints[PAST]:
                settle(system, ints[PAST], system, NO)
            copy(system.C0, state.C)
        taken = forward(system, ys[at(ys, row)], no_shocks, state, tape, watched, work, FROM_THE_START, NO)
        if taken < 0:
            return taken
        _keep(system, tape, columns, out, row)
    return n


def record_each(
    packed: Packed, xs: Array, ys: Array, columns: Sequence[int], states: State | None = None, *, noise: bool = False
) -> Records:
    """Filter for each row of xs and of ys (values or 1, n), from the start or from a stack of states.

    Only a model with discounts has ``noise`` to record.
    """
    xs, ys = np.array(xs, float, order="C"), np.array(ys, float, order="C")
    known = packed.known()
    count, n, p = len(xs), ys.shape[1], len(known.unit)
    starts = stack_of(first_state(known)) if states is None else states
    picked = np.array(columns, np.int64)

    def job(share: slice) -> None:
        own = State(*(rows_of(array, share) for array in starts))
        scratch = State(*(array[0].copy() for array in own))
        results = Records(*(array[share] for array in out))
        resume = states is not None
        check_taken(fill_records(packed, xs[share], rows_of(ys, share), own, resume, scratch, picked, results))

    out = Records(
        np.empty((count, len(picked), n + 1)), np.empty((count, len(known.V))), np.empty((count * noise, n, p, p))
    )
    share_out(job, count, cost(count, n, p))
    return out


def implied_noise(packed: Packed, xs: Array, ys: Array, states: State | None = None) -> Iterator[tuple[slice, Array]]:
    """Go through the values, as many at a time as can be held; yield their rows and their W (values, n, p, p)."""
    for rows in in_chunks(len(xs), ys.shape[1] * packed.known().C0.size):
        own = states and State(*(array[rows] for array in states))
        yield rows, record_each(packed, xs[rows], rows_of(ys, rows), (), own, noise=True).W


def with_every_discount(packed: Packed) -> System:
    """Return a system that discounts wherever the model does at some x, which is all that ``indefinite`` asks of it."""
    known, unknown = packed.known(), packed.unknown()
    return known._replace(inflate=np.abs(known.inflate) + unknown.inflate, boost=np.abs(known.boost) + unknown.boost)


def each_with_noise(packed: Packed, xs: Array, W: Array) -> tuple[Packed, Array]:
    """Do what ``run.with_noise`` does, for each row of xs and of W. The entries of W become further unknowns."""
    packed, xs = each_in_regimes(packed, xs)
    known = packed.known()
    written = with_noise(known, np.zeros(W.shape[1:]))
    regimes = np.r_[0, per_step(known.regime, W.shape[1])]
    copied_from = {"G": regimes, "shift": regimes, "W": regimes[:1]}
    terms = []
    for field, array in written._asdict().items():
        if array.dtype.kind == "f" and array.size and np.size((term := packed.terms_in(field)).source):
            if field in copied_from:
                regime, picks = np.nonzero(copied_from[field][:, None] == term.where[0])
                where = (regime, *(index[picks] for index in term.where[1:]))
                term = Term(field, where, np.take(term.source, picks), np.take(term.coefficient, picks))
            terms.append(term)
    used = W.any(axis=0)
    t, i, j = np.nonzero(used)
    entries = W.reshape(len(W), -1).compress(used.ravel(), axis=1)
    terms.append(Term("W", (t + 1, i, j), xs.shape[1] + np.arange(len(t))))
    return pack(written, terms, packed.ints[PAST]), np.hstack([xs, entries])
