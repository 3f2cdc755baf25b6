"""G in compressed rows, and its products with vectors and covariances."""

from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline, part
from bayes_dlm.kalman.compiling.simd import (
    LANES,
    axpy,
    four_zeros,
    is_zero,
    load,
    load_like,
    padded,
    store,
    straddle,
    times,
    transpose_tiles,
    two_zeros,
    zero,
)
from bayes_dlm.kalman.recursions.linalg import WIDEST, assign, copy

_ONE = np.uint64(1)  # an unsigned index needs no test for its sign
_LAST_LANE = LANES - 1
_BELOW, _ON, _ABOVE, _BANDS = range(4)  # the rows of Sparse.bands


class Sparse(NamedTuple):
    """A stack of matrices in compressed rows, on one shared pattern with no empty row.

    The first matrix of a large model is usually tridiagonal but for a few ``far`` rows, or a few columns. Then
    ``bands`` has its three diagonals, and after them those columns if columns they are. Otherwise it has no rows.
    """

    start: Array  # (p + 1,)
    column: Array  # (entries,)
    value: Array  # (regimes, entries)
    paired: Array  # (p,) whether a row and the next have the same two columns
    bands: Array  # (3 + far columns, q)
    far: Array  # (far rows or columns,)


@part
def compress(G: Array, transposed: bool) -> Sparse:
    """Return the stack G (regimes, p, p), or its transpose, in compressed rows."""
    regimes, p = G.shape[0], G.shape[1]
    places = np.zeros(2 * p + 1 + p * p, np.int64)
    paired, start, column = places[:p], places[p : 2 * p + 1], places[2 * p + 1 :]
    size = 0
    for i in range(p):
        for j in range(p):
            used = j == p - 1 and size == start[i]
            for r in range(regimes):
                used |= (G[r, j, i] if transposed else G[r, i, j]) != 0
            column[size] = j
            size += used
        start[i + 1] = size
    for i in range(p - 1):
        k = start[i]
        if start[i + 1] == k + 2 and start[i + 2] == k + 4:
            paired[i] = column[k] == column[k + 2] and column[k + 1] == column[k + 3]
    value = np.empty((regimes, size))
    for r in range(regimes):
        for i in range(p):
            for k in range(start[i], start[i + 1]):
                value[r, k] = G[r, column[k], i] if transposed else G[r, i, column[k]]
    return Sparse(start, column, value, paired, value[:0], start[:0])


@helper
def _find_far(G: Sparse, far: Array, counts: Array) -> None:
    """List the rows (far[0]) and the columns (far[1]) in which the first matrix has entries beyond its bands."""
    p = len(G.paired)
    for i in range(p):
        for k in range(G.start[i], G.start[i + 1]):
            if abs(G.column[k] - i) > 1 and G.value[0, k] != 0:
                far[0, i] = far[1, G.column[k]] = 1
    for side in range(2):
        for i in range(p):
            marked = far[side, i]
            far[side, counts[side]] = i
            counts[side] += marked


@part
def with_bands(G: Sparse) -> Sparse:
    """Return the stack with the bands of its first matrix, if it has that form."""
    p = len(G.paired)
    places, counts = np.zeros((2, p), np.int64), np.zeros(2, np.int64)
    _find_far(G, places, counts)
    side = 1 if counts[1] < counts[0] else 0
    far = places[side, : counts[side]]
    if len(far) > 1 + p // LANES:
        return G
    bands = np.zeros((_BANDS + side * len(far), padded(p)))
    for i in range(p):
        for k in range(G.start[i], G.start[i + 1]):
            if abs(G.column[k] - i) <= 1:
                bands[_ON + G.column[k] - i, i] = G.value[0, k]
            else:
                for place in range(side * len(far)):
                    bands[_BANDS + place, i] += G.value[0, k] * (far[place] == G.column[k])
    return Sparse(G.start, G.column, G.value, G.paired, bands, far)


@inline
def sparse_dot(G: Sparse, r: int, i: int, x: Array) -> float:
    """Return entry i of G x."""
    total = 0.0
    for k in range(np.uint64(G.start[i]), np.uint64(G.start[i + 1])):
        total += G.value[np.uint64(r), k] * x[np.uint64(G.column[k])]
    return total


@inline
def advance(G: Sparse, r: int, x: Array, spare: Array) -> None:
    """Set the vector x to G x."""
    p = len(G.start) - 1
    for i in range(p):
        spare[i] = sparse_dot(G, r, i, x)
    for i in range(p):
        x[i] = spare[i]


@inline
def _multiply_panel(G: Sparse, r: int, X: Array, out: Array, j: int, zeros: Any) -> None:
    values, column = G.value[r], G.column
    p = np.uint64(len(G.start) - 1)
    i = np.uint64(0)
    while i < p:
        first, last = np.uint64(G.start[i]), np.uint64(G.start[i + _ONE])
        if G.paired[i]:  # a rotation: both rows from one reading
            upper = load_like(X, column[first], j, zeros)
            lower = load_like(X, column[first + _ONE], j, zeros)
            store(out, i, j, axpy(values[first + _ONE], lower, axpy(values[first], upper, zeros)))
            i += _ONE
            store(out, i, j, axpy(values[last + _ONE], lower, axpy(values[last], upper, zeros)))
        else:
            total = zeros
            for k in range(first, last):
                if values[k] != 0:  # the pattern is that of all regimes together
                    total = axpy(values[k], load_like(X, column[k], j, zeros), total)
            store(out, i, j, total)
        i += _ONE


@inline
def multiply(G: Sparse, r: int, X: Array, out: Array) -> None:
    """Set out = G X for a padded X, one panel of columns at a time."""
    width = X.shape[1]
    for j in range(0, width & -WIDEST, WIDEST):
        _multiply_panel(G, r, X, out, j, four_zeros())
    if width & 2 * LANES:
        _multiply_panel(G, r, X, out, width & -WIDEST, two_zeros())
    if width & LANES:
        _multiply_panel(G, r, X, out, width - LANES, zero())


@inline
def _transpose(X: Array) -> None:
    for i in range(0, len(X), LANES):
        transpose_tiles(X, i, i)
        for j in range(0, i, LANES):
            transpose_tiles(X, i, j)


@inline
def _by_bands(G: Sparse, half: Array, X: Array) -> None:
    """Set X = half G' for the first G, given that the result is symmetric. It needs no transposing."""
    bands, far = G.bands, G.far
    p, q = len(G.paired), X.shape[1]
    for j in range(0, q, LANES):
        below, on, above = load(bands, _BELOW, j), load(bands, _ON, j), load(bands, _ABOVE, j)
        before, after = max(j - LANES, 0), min(j + LANES, q - LANES)  # at either end, any entry will do
        if is_zero(above):  # as in seasonal dummies; the next case is their transpose
            for i in range(p):
                own = load(half, i, j)
                store(X, i, j, axpy(below, straddle(load(half, i, before), own, _LAST_LANE), times(on, own)))
        elif is_zero(below):
            for i in range(p):
                own = load(half, i, j)
                store(X, i, j, axpy(above, straddle(own, load(half, i, after), 1), times(on, own)))
        else:
            for i in range(p):
                own = load(half, i, j)
                total = axpy(below, straddle(load(half, i, before), own, _LAST_LANE), times(on, own))
                store(X, i, j, axpy(above, straddle(own, load(half, i, after), 1), total))
        for place in range(len(bands) - _BANDS):
            weights, k = load(bands, _BANDS + place, j), np.uint64(far[place])
            for i in range(0 if is_zero(weights) else p):
                store(X, i, j, axpy(half[i, k], weights, load(X, i, j)))
    for place in range(len(far) if len(bands) == _BANDS else 0):
        k = np.uint64(far[place])
        for i in range(p):
            X[i, k] = X[k, i]
        for other in range(place + 1):
            X[k, far[other]] = X[far[other], k] = sparse_dot(G, 0, far[other], half[k])


@inline
def sandwich(G: Sparse, r: int, X: Array, half: Array) -> bool:
    """Set the symmetric X to G X G' in O(p²). ``half`` is left with G X; return whether that is transposed.

    The padding of ``half`` must be zero, and stays so if that of X is.
    """
    multiply(G, r, X, half)
    if r == 0 and len(G.bands):
        _by_bands(G, half, X)
        return False
    _transpose(half)
    multiply(G, r, half, X)
    return True


@inline
def advance_both(G: Sparse, r: int, x: Array, X: Array, half: Array, spare: Array) -> None:
    """Set x to G x, and X to G X G'. In a large model x rides in the first column of X's padding, if there is one."""
    p = len(x)
    rides = LANES < p < len(X)
    if rides:
        for i in range(p):
            X[i, p] = x[i]
    else:
        advance(G, r, x, spare)
    transposed = sandwich(G, r, X, half)
    if rides and transposed:
        assign(half[p, :p], x)
        for j in range(0, len(X), LANES):
            store(half, p, j, zero())
    elif rides:
        for i in range(p):
            x[i] = half[i, p]
            half[i, p] = 0.0


@helper
def advance_rows(G: Sparse, r: int, M: Array, half: Array, turned: Array) -> None:
    """Set each row x of M to G x. Several are turned into columns, so that they move together."""
    if len(M) < 4:
        for j in range(len(M)):
            advance(G, r, M[j], turned[0])
        return
    copy(M, half)
    _transpose(half)
    multiply(G, r, half, turned)
    _transpose(turned)
    copy(turned, M)
