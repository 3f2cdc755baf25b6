"""The forecasts of `each_forecast`, a block of steps at a time, for horizons at which they are too many to hold."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import block_width, slices
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.entries.records import Records, fill_records
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.packed import PAST, Packed, Term, pack
from bayes_dlm.kalman.recursions.run import check_taken
from bayes_dlm.kalman.recursions.system import State, is_discounted, is_timed
from bayes_dlm.solvers.gaussian import each_forecast, linear_forecast
from bayes_dlm.solvers.problem import Problem

_RECORDED = np.array([s.FORECAST, s.VARIANCE], np.int64)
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


def _filtered(packed: Packed, xs: Array, last: State, steps: int, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Yield f, Q and V for each block. Each value's state is carried from one pass to the next."""
    states = State(*(array.copy() for array in last))
    for rows in slices(steps, _BLOCKS_IN_A_PASS * width):
        part, unseen = _over(packed, rows), np.full((1, rows.stop - rows.start), np.nan)
        found = np.empty((len(xs), len(_RECORDED), unseen.size + 1))
        V, no_W = np.empty((len(xs), len(part.known().V))), np.empty((0, unseen.size, *last.C.shape[1:]))
        for k in range(len(xs)):
            own = slice(k, k + 1)
            start, end = State(*(array[own] for array in states)), State(*(array[k] for array in states))
            out = Records(found[own], V[own], no_W)
            check_taken(fill_records(part, xs[own], unseen, start, True, end, _RECORDED, out))
        V = np.broadcast_to(V, (len(xs), unseen.size))
        for block in slices(unseen.size, width):
            yield found[:, 0, 1:][:, block].copy(), found[:, 1, 1:][:, block].copy(), V[:, block].copy()
        del found, out, V  # before the next pass takes as much room again


def _moments(future: Problem, xs: Array, last: State, width: int) -> Iterator[tuple[Array, Array, Array]]:
    route = linear_forecast.in_blocks if linear_forecast.applies(future.packed, last) else _filtered
    return route(future.packed, xs, last, len(future.y), width)


def _blocks(future: Problem, xs: Array, last: State, members: Array, width: int) -> Iterator[Predictive]:
    steps = len(future.y)
    undefined = np.broadcast_to(future.undefined, steps)
    for rows, (mean, Q, V) in zip(slices(steps, width), _moments(future, xs, last, width), strict=True):
        yield each_forecast.distribution(mean + undefined[rows], Q + undefined[rows], V, last).picked(members)


def deferred(future: Problem, xs: Array, last: State) -> Deferred:
    """Return the distribution of the forecasts. Values that repeat, as in a Metropolis chain, share their work."""
    new = np.r_[True, np.any([(a[1:] != a[:-1]).any(axis=tuple(range(1, a.ndim))) for a in (xs, *last)], axis=0)]
    xs, last, members = np.array(xs[new], float, order="C"), State(*(array[new] for array in last)), new.cumsum() - 1
    if is_discounted(future.packed.known()):
        blocks = _moments(future, xs, last, block_width(len(members)))
        any(each_forecast.warn_if_shrinking(Q, V) for _, Q, V in blocks)
    dof = last.counts[:, s.DOF].min() or np.inf
    return Deferred((len(members), len(future.y)), partial(_blocks, future, xs, last, members), float(dof))
