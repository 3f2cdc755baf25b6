"""The distribution of a normal model's forecasts, for many values of x, each from its own of a stack of states.

The mean f and the variance Q are those of the filter over steps that are all missing. They come a block of steps at a
time, so that a long forecast is never held whole. A short one is a single block.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.families.blocks import block_width, slices
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.entries.records import Records, fill_records, record_each
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.packed import PAST, Packed, Term, pack
from bayes_dlm.kalman.recursions.run import check_taken
from bayes_dlm.kalman.recursions.system import State, is_discounted, is_timed
from bayes_dlm.solvers.problem import Problem

_SHRINKING = "Joint discounting with unequal discounts has made the forecast variance shrink below V."
_RECORDED = (s.FORECAST, s.VARIANCE)
_BLOCKS_IN_A_PASS = 4  # the filter is called once for each value and pass, which would be slow with short passes


def _over(packed: Packed, steps: slice) -> Packed:
    """Return the model of some of the steps, with the same unknowns."""
    known = packed.known()
    cut = {field: array[steps] for field in ("F", "V", "regime") if len(array := getattr(known, field)) > 1}
    if is_timed(known):
        cut["gaps"] = known.gaps[:, steps]
    terms = []
    for field, array in known._asdict().items():
        if array.dtype.kind == "f" and array.size and np.size((term := packed.terms_in(field)).source):
            if field in cut:
                step, *others = term.where
                inside = (steps.start <= step) & (step < steps.stop)
                where = (step[inside] - steps.start, *(index[inside] for index in others))
                term = Term(field, where, np.compress(inside, term.source), np.compress(inside, term.coefficient))
            terms.append(term)
    return pack(known._replace(**cut), terms, packed.ints[PAST])


def _carried(packed: Packed, xs: Array, unseen: Array, states: State) -> Records:
    """Do what ``record_each`` does, and move each of the states on to the end."""
    count, steps, columns = len(xs), unseen.size, np.array(_RECORDED, np.int64)
    found, V = np.empty((count, len(columns), steps + 1)), np.empty((count, len(packed.known().V)))
    out = Records(found, V, np.empty((0, steps, *states.C.shape[1:])))
    for k in range(count):
        own = slice(k, k + 1)
        start, end = State(*(array[own] for array in states)), State(*(array[k] for array in states))
        check_taken(
            fill_records(packed, xs[own], unseen, start, True, end, columns, Records(found[own], V[own], out.W))
        )
    return out


def _filtered(packed: Packed, xs: Array, last: State, steps: int, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Yield f, Q and V for each block, with a row for each value."""
    if steps <= width:
        found, V, _ = record_each(packed, xs, np.full((1, steps), np.nan), _RECORDED, last)
        yield found[:, 0, 1:], found[:, 1, 1:], V
        return
    xs, states = np.array(xs, float, order="C"), State(*(array.copy() for array in last))
    for rows in slices(steps, _BLOCKS_IN_A_PASS * width):
        unseen = np.full((1, rows.stop - rows.start), np.nan)
        found, V, _ = _carried(_over(packed, rows), xs, unseen, states)
        V = np.broadcast_to(V, (len(xs), unseen.size))
        for block in slices(unseen.size, width):
            yield found[:, 0, 1:][:, block].copy(), found[:, 1, 1:][:, block].copy(), V[:, block].copy()
        del found, V  # before the next pass takes as much room again


def _moments(future: Problem, xs: Array, last: State, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the same, with NaN where a step lacks a regressor."""
    steps = len(future.y)
    undefined = np.broadcast_to(future.undefined, steps)
    for rows, (f, Q, V) in zip(slices(steps, width), _filtered(future.packed, xs, last, steps, width), strict=True):
        yield f + undefined[rows], Q + undefined[rows], V


def warn_if_shrinking(Q: Array, V: Array) -> bool:
    """Warn if discounts have taken a forecast's variance below V, and return whether they have."""
    if shrinks := bool((Q < V * (1 - 1e-6)).any()):
        warn(_SHRINKING)
    return shrinks


def learning_in(last: State) -> tuple[Array, Array] | None:
    """Return the estimates of V over System.V and their degrees of freedom, (values, 1); None if V is known."""
    dof, squares = last.counts[:, [s.DOF]], last.counts[:, [s.SQUARES]]
    return (squares / dof, dof) if dof.any() else None


def _distribution(f: Array, Q: Array, V: Array, last: State) -> Predictive:
    spread, signal_spread, dof = np.maximum(Q, 0), np.maximum(Q - V, 0), np.full((1, 1), np.inf)
    if learning := learning_in(last):
        scale, dof = learning
        spread, signal_spread = scale * spread, scale * signal_spread
    return Predictive(f, spread, signal_spread, np.broadcast_to(dof, f.shape))


def predictive(future: Problem, xs: Array, last: State) -> Predictive:
    """Return the distribution, with a member for each value."""
    ((f, Q, V),) = _moments(future, xs, last, len(future.y))
    if is_discounted(future.packed.known()):
        warn_if_shrinking(Q, V)
    return _distribution(f, Q, V, last)


def _blocks(future: Problem, xs: Array, last: State, members: Array, width: int) -> Iterator[Predictive]:
    return (_distribution(*found, last).picked(members) for found in _moments(future, xs, last, width))


def deferred(future: Problem, xs: Array, last: State, members: Array) -> Deferred:
    """Return the same without holding it. ``members`` has the row of xs for each member."""
    if is_discounted(future.packed.known()):
        any(warn_if_shrinking(Q, V) for _, Q, V in _moments(future, xs, last, block_width(len(members))))
    dof = last.counts[:, s.DOF].min() or np.inf
    return Deferred((len(members), len(future.y)), partial(_blocks, future, xs, last, members), float(dof))
