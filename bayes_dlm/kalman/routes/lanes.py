"""The filter for eight values of the parameters at once, one in each lane of a vector.

The equations are those of step.py, after the diffuse phase, which each lane takes alone in filter.py. Every number is
a row of eight here, so a matrix has p² rows. Only its lower triangle is kept up, which halves the work.
"""

from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline
from bayes_dlm.kalman.compiling.simd import (
    LANES,
    aligned,
    axpy,
    lesser,
    load,
    read,
    reciprocal,
    store,
    times,
    write,
    zero,
)
from bayes_dlm.kalman.recursions.packed import Packed, span_of

# So many variances share a logarithm. None is below this share of the noise, so their product does not underflow.
_SHARING = 32
_SMALLEST = 1e-6


class Outline(NamedTuple):
    """Where F, G and W can be other than zero, whatever the parameters. All are integers."""

    start: Array  # (p + 1,) G in compressed rows, as in sparse.py
    column: Array
    block_end: Array  # (p,) for each state, the end of its block on the diagonal of G
    in_F: Array
    in_W: Array  # i p + j for each entry of the lower triangle

    @classmethod
    def of(cls, packed: Packed) -> "Outline":
        """Return the outline of a model."""
        return _outline((packed.floats != 0).tobytes(), packed.ints.tobytes())

    @classmethod
    def of_marks(cls, packed: Packed) -> "Outline":
        """Work it out, for a model whose floats say only whether they are other than zero."""
        known, unknown = packed.known(), packed.unknown()
        F, G, W = (getattr(known, name).any(axis=0) | getattr(unknown, name).any(axis=0) for name in "FGW")
        states = np.arange(len(F))
        G[states, states] |= ~G.any(axis=1)
        rows, columns = G.nonzero()
        reach = np.maximum.accumulate(np.where(G | G.T, states, states[:, None]).max(axis=1))
        ends = 1 + np.flatnonzero(reach == states)
        arrays = np.searchsorted(rows, np.r_[states, len(F)]), columns, ends[np.searchsorted(ends, states, "right")]
        return cls(*(np.array(array, np.int64) for array in (*arrays, np.flatnonzero(F), np.flatnonzero(np.tril(W)))))


@lru_cache(maxsize=4)
def _outline(marks: bytes, ints: bytes) -> Outline:
    return Outline.of_marks(Packed(np.frombuffer(marks, bool), np.frombuffer(ints, np.int64)))


class Wide(NamedTuple):
    """A packed model, a series and the filter's state, with a column for each lane. Matrices are flattened."""

    floats: Array  # the next eight are views of it
    F: Array
    V: Array
    G: Array
    W: Array
    shift: Array
    inflate: Array
    keep: Array
    boost: Array
    y: Array  # (n, LANES)
    e: Array  # (n, LANES)
    Q: Array  # (n, LANES)
    m: Array  # (p, LANES), and so is k = R F
    k: Array
    C: Array  # (p², LANES), and so are H and the scratch
    H: Array
    half: Array

    @classmethod
    def of(cls, packed: Packed, n: int, p: int) -> "Wide":
        """Allocate them, with the known entries of the model in every lane."""
        sizes = [len(packed.floats), n, n, n, p, p, p * p, p * p, p * p]
        room = aligned(sum(sizes) * LANES).reshape(-1, LANES)
        floats, *rest = (room[begin:end] for begin, end in pairwise(accumulate(sizes, initial=0)))
        floats[:] = packed.floats[:, None]
        room[len(floats) :] = 0.0
        return cls(floats, *(floats[span_of(packed.ints, field)] for field in cls._fields[1:9]), *rest)


@inline
def _evolve(wide: Wide, outline: Outline, r: int) -> None:
    """Turn m into a = G m + shift, and C into P = G C G', one block of G's diagonal at a time."""
    p = len(wide.m)
    C, half, G = wide.C, wide.half, wide.G
    start, column = outline.start, outline.column
    begin = 0
    while begin < p:
        end = outline.block_end[begin]
        for i in range(begin + 1, end):
            for j in range(begin, i):
                store(C, j * p + i, 0, load(C, i * p + j, 0))

        # The block's rows of G m and of G C, as far as its own last column.
        for i in range(begin, end):
            a = load(wide.shift, r * p + i, 0)
            row = (i - begin) * p
            for entry in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                source = column[entry]
                g = load(G, (r * p + i) * p + source, 0)
                a = axpy(g, load(wide.m, source, 0), a)
                if entry == np.uint64(start[i]):
                    for j in range(end):
                        store(half, row + j, 0, times(g, load(C, source * p + j, 0)))
                else:
                    for j in range(end):
                        store(half, row + j, 0, axpy(g, load(C, source * p + j, 0), load(half, row + j, 0)))
            store(wide.k, i, 0, a)

        for i in range(begin, end):
            store(wide.m, i, 0, load(wide.k, i, 0))
            row = (i - begin) * p
            for j in range(i + 1):
                total = zero()
                for entry in range(np.uint64(start[j]), np.uint64(start[j + 1])):
                    source = column[entry]
                    total = axpy(load(G, (r * p + j) * p + source, 0), load(half, row + source, 0), total)
                store(C, i * p + j, 0, total)
        begin = end


@inline
def _add_noise(wide: Wide, outline: Outline, r: int, after_gap: bool) -> None:
    """Turn P into R = P + W, with the discounts of discount.py."""
    p = len(wide.m)
    C, H = wide.C, wide.H
    for i in range(p if len(wide.inflate) else 0):
        for entry in range(i * p, i * p + i + 1):
            P = load(C, entry, 0)
            if not after_gap:
                store(H, entry, 0, times(load(wide.inflate, entry, 0), P))
            boosted = axpy(load(wide.boost, r * p * p + entry, 0), P, P)
            store(C, entry, 0, axpy(load(wide.keep, r * p * p + entry, 0), load(H, entry, 0), boosted))
    for entry in outline.in_W:
        store(C, entry, 0, axpy(1.0, load(wide.W, r * p * p + entry, 0), load(C, entry, 0)))


@inline
def _forecast_and_update(wide: Wide, outline: Outline, t: int) -> None:
    """Record e and Q, and turn a and R into m and C."""
    p = len(wide.m)
    m, k, C = wide.m, wide.k, wide.C
    row = t * p if len(wide.F) > p else 0
    for i in range(p):
        total = zero()
        for j in outline.in_F:
            total = axpy(load(wide.F, row + j, 0), load(C, max(i, j) * p + min(i, j), 0), total)
        store(k, i, 0, total)
    f = zero()
    Q = load(wide.V, t if len(wide.V) > 1 else 0, 0)
    for j in outline.in_F:
        f = axpy(load(wide.F, row + j, 0), load(m, j, 0), f)
        Q = axpy(load(wide.F, row + j, 0), load(k, j, 0), Q)
    e = axpy(-1.0, f, load(wide.y, t, 0))
    store(wide.e, t, 0, e)
    store(wide.Q, t, 0, Q)

    precision = reciprocal(Q)
    for i in range(p):
        A = times(precision, load(k, i, 0))
        store(m, i, 0, axpy(A, e, load(m, i, 0)))
        minus_A = times(-1.0, A)
        for j in range(i + 1):
            store(C, i * p + j, 0, axpy(minus_A, load(k, j, 0), load(C, i * p + j, 0)))


@helper
def filter_lanes(wide: Wide, outline: Outline, regime: Array, first: int, last: int) -> None:
    """Take every lane through the steps from ``first``, which is not 0, up to ``last``. They share their gaps."""
    for t in range(first, last):
        r = regime[t if len(regime) > 1 else 0]
        _evolve(wide, outline, r)
        _add_noise(wide, outline, r, np.isnan(wide.y[t - 1, 0]))
        if not np.isnan(wide.y[t, 0]):
            _forecast_and_update(wide, outline, t)


@helper
def sum_terms(wide: Wide, first: int, noises: Array, scratch: Array, totals: Array) -> None:
    """Set each lane's sum of the log densities from the step ``first``, for a known V and its ``typical_noise``.

    A sum is not finite if the lane has a variance so small or so large that its steps must be scored one by one.
    """
    least = read(noises, 0)
    inverse = reciprocal(least)
    ones = times(inverse, least)
    squares = zero()
    observed = 0
    write(totals, 0, zero())
    for begin in range(first, len(wide.y), _SHARING):
        product = ones
        for t in range(begin, min(begin + _SHARING, len(wide.y))):
            if not np.isnan(wide.y[t, 0]):
                e, Q = load(wide.e, t, 0), load(wide.Q, t, 0)
                squares = axpy(times(e, reciprocal(Q)), e, squares)
                product = times(times(inverse, Q), product)
                least = lesser(Q, least)
                observed += 1
        write(scratch, 0, product)
        for lane in range(LANES):
            totals[lane] += np.log(scratch[lane])
    write(totals, 0, axpy(1.0, squares, read(totals, 0)))
    write(scratch, 0, least)
    for lane in range(LANES):
        total = totals[lane] + observed * np.log(2 * np.pi * noises[lane])
        totals[lane] = -0.5 * total if scratch[lane] > _SMALLEST * noises[lane] else np.nan
