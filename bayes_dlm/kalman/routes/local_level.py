"""The filter of a lone level with a flat start, for many values of V and W at once.

Its diffuse phase has a closed form: the first observation leaves m = y and C = V. The general filter spends most of
a short series on that phase, which it takes for one value at a time.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import loop
from bayes_dlm.kalman.compiling.simd import LANES, axpy, load_like, reciprocal, store, times, two_zeros
from bayes_dlm.kalman.compiling.threads import cost, share_out
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.packed import (
    DESIGN_ROWS,
    GAP_ROWS,
    PAST,
    REGIMES,
    STATES,
    VARIANCE_ROWS,
    Packed,
    span_of,
    terms_of,
)
from bayes_dlm.kalman.recursions.system import State, V_drifts, is_discounted, learns_V

_PANEL = 2 * LANES
_SHARING = 32  # so many variances share a logarithm; each is between 1 and 2 + the gap, over V + W
# The rows of a table that has a column for each value.
_ROWS = 8
_V, _W, _ONE, _MEAN, _VARIANCE, _SQUARES, _PRODUCT, _LOGS = range(_ROWS)


@loop
def fill_levels(y: Array, table: Array) -> None:
    """Filter y, whose first step is observed. Sets the last m and C, and the sums of e² / Q and log(Q / (V + W))."""
    zeros = two_zeros()
    for first in range(0, table.shape[1], _PANEL):
        V, W = load_like(table, _V, first, zeros), load_like(table, _W, first, zeros)
        ones = load_like(table, _ONE, first, zeros)
        per_noise = reciprocal(axpy(1.0, V, W))
        m, C, squares, product = times(y[0], ones), V, zeros, ones
        for t in range(1, len(y)):
            C = axpy(1.0, W, C)
            if not math.isnan(y[t]):
                Q = axpy(1.0, V, C)
                e = axpy(-1.0, m, times(y[t], ones))
                precision = reciprocal(Q)
                A = times(precision, C)
                m, C = axpy(A, e, m), times(A, V)
                squares = axpy(times(e, precision), e, squares)
                product = times(times(per_noise, Q), product)
            if t % _SHARING == 0 or t == len(y) - 1:
                store(table, _PRODUCT, first, product)
                product = ones
                for k in range(first, first + _PANEL):
                    table[_LOGS, k] += math.log(table[_PRODUCT, k])
        store(table, _MEAN, first, m)
        store(table, _VARIANCE, first, C)
        store(table, _SQUARES, first, squares)


class Levels(NamedTuple):
    """An entry for each value of the parameters."""

    loglik: Array  # not finite for a value that needs the general filter
    V: Array
    W: Array
    m: Array
    C: Array

    def last(self, y: Array) -> State:
        """Return the stack of last states, as the general filter leaves them."""
        count = len(self.V)
        counts = np.zeros((count, s.COUNTS))
        counts[:, [s.FOLDED, s.WOKEN, s.STARTED]] = 1
        counts[:, s.AFTER_GAP] = np.isnan(y[-1])
        M, U = np.empty((count, 2, 1)), np.zeros((count, 1, 2))
        with np.errstate(all="ignore"):
            first_Q = 2 * (self.V + self.W)  # diffuse.wake adds V + W
            M[:, 0, 0], M[:, 1, 0], U[:, 0, 0] = self.V / first_Q, self.m, 1 / np.sqrt(first_Q)
        return State(M, self.C.reshape(count, 1, 1), np.zeros((count, 1, 1)), U, counts)


def _places(packed: Packed) -> tuple[int, int]:
    """Return the positions of V and W among the floats."""
    return span_of(packed.ints, "V").start, span_of(packed.ints, "W").start


def is_local_level(packed: Packed) -> bool:
    """Return whether a model is a random walk with a flat start, whose only unknowns are a constant V and W."""
    floats, ints = packed
    is_small = ints[STATES] == ints[DESIGN_ROWS] == ints[VARIANCE_ROWS] == ints[REGIMES] == 1 and not ints[GAP_ROWS]
    return bool(is_small) and _is_local_level(floats.tobytes(), ints.tobytes())


@lru_cache(maxsize=4)
def _is_local_level(floats: bytes, ints: bytes) -> bool:
    packed = Packed(np.frombuffer(floats), np.frombuffer(ints, np.int64))
    known = packed.known()
    if packed.ints[PAST] or is_discounted(known) or learns_V(known) or V_drifts(known):
        return False
    is_walk = known.F.item() == known.G.item() == known.unit.item() == 1 and known.origin.item() == s.FLAT
    return is_walk and set(terms_of(*packed)[0].tolist()) <= set(_places(packed))


def filter_levels(packed: Packed, xs: Array, y: Array, threads: int | None) -> Levels:
    """Filter a series with at least one observation, for each row of xs. No result depends on the threads."""
    observed = ~np.isnan(y)
    y = y[observed.argmax() :]
    found = np.empty((_ROWS, len(xs)))
    places = _places(packed)

    def job(share: slice) -> None:
        own = xs[share]
        table = np.zeros((_ROWS, -(-len(own) // _PANEL) * _PANEL))
        table[_V], table[_W], table[_ONE] = packed.floats[places[0]], packed.floats[places[1]], 1.0
        for position, source, coefficient in zip(*terms_of(*packed), strict=True):
            table[_V if position == places[0] else _W, : len(own)] += coefficient * own[:, source]
        fill_levels(y, table)
        found[:, share] = table[:, : len(own)]

    with np.errstate(all="ignore"):
        share_out(job, len(xs), cost(len(xs), len(y), 1) // _PANEL, threads)
        V, W = found[_V], found[_W]
        scored = np.count_nonzero(observed) - 1
        loglik = -0.5 * (found[_SQUARES] + found[_LOGS] + scored * np.log(2 * np.pi * (V + W)))
    return Levels(np.where((V > 0) & (W >= 0), loglik, np.nan), V, W, found[_MEAN], found[_VARIANCE])
