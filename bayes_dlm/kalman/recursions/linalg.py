"""The small pieces of dense algebra that the recursions share. sparse.py has the products with G."""

from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline, kernel
from bayes_dlm.kalman.compiling.simd import (
    LANES,
    axpy,
    four_zeros,
    is_zero,
    load,
    load_like,
    read,
    store,
    sum_lanes,
    times,
    two_zeros,
    write,
    zero,
)

# A Cholesky pivot this small beside its reference variance is rounding error: the variable is known.
_KNOWN = 1e-13
WIDEST = 4 * LANES  # the most columns that a product takes at once


@inline
def clear(x: Array) -> None:
    """Set a vector to zero."""
    for i in range(len(x)):
        x[i] = 0.0


@helper
def clear_rows(X: Array) -> None:
    """Set a matrix to zero."""
    for i in range(len(X)):
        clear(X[i])


@inline
def dot(x: Array, y: Array) -> float:
    """Return x'y over the length of x."""
    whole = len(x) & -LANES
    total = 0.0
    if whole:
        sums = zero()
        for i in range(0, whole, LANES):
            sums = axpy(read(x, i), read(y, i), sums)
        total = sum_lanes(sums)
    for k in range(np.uint64(whole), np.uint64(len(x))):
        total += x[k] * y[k]
    return total


@inline
def add(a: float, x: Array, y: Array) -> None:
    """Set y += a x over the length of x."""
    whole = len(x) & -LANES
    for i in range(0, whole, LANES):
        write(y, i, axpy(a, read(x, i), read(y, i)))
    for k in range(np.uint64(whole), np.uint64(len(x))):
        y[k] += a * x[k]


@inline
def assign(x: Array, y: Array) -> None:
    """Set y = x over the length of x."""
    whole = len(x) & -LANES
    for i in range(0, whole, LANES):
        write(y, i, read(x, i))
    for k in range(np.uint64(whole), np.uint64(len(x))):
        y[k] = x[k]


@inline
def scale_row(a: float, X: Array, row: int) -> None:
    """Multiply a row of a padded X by a."""
    for j in range(0, X.shape[1], LANES):
        store(X, row, j, times(a, load(X, row, j)))


@helper
def copy(source: Array, target: Array) -> None:
    """Copy the top left corner that two matrices have in common."""
    width = min(source.shape[1], target.shape[1])
    for i in range(min(source.shape[0], target.shape[0])):
        assign(source[i, :width], target[i])


@helper
def symmetrise(X: Array, p: int) -> None:
    """Remove the skew part that rounding leaves, which no observation would ever damp."""
    for i in range(p):
        for j in range(i):
            X[i, j] = X[j, i] = 0.5 * (X[i, j] + X[j, i])


# Each of the next two products works on one panel of columns at a time, the widest that fits.


@inline
def _combine_panel(weights: Array, X: Array, out: Array, row: int, j: int, zeros: Any) -> None:
    total = zeros
    for i in range(len(weights)):
        if weights[i] != 0:
            total = axpy(weights[i], load_like(X, i, j, zeros), total)
    store(out, row, j, total)


@inline
def combine(weights: Array, X: Array, out: Array, row: int) -> None:
    """Set out[row] = weights' X for a padded X."""
    width = X.shape[1]
    for j in range(0, width & -WIDEST, WIDEST):
        _combine_panel(weights, X, out, row, j, four_zeros())
    if width & 2 * LANES:
        _combine_panel(weights, X, out, row, width & -WIDEST, two_zeros())
    if width & LANES:
        _combine_panel(weights, X, out, row, width - LANES, zero())


@inline
def _add_outer_panel(a: float, x: Array, Y: Array, row: int, out: Array, j: int, zeros: Any) -> None:
    scaled = times(a, load_like(Y, row, j, zeros))
    for i in range(len(x)):
        if x[i] != 0:
            store(out, i, j, axpy(x[i], scaled, load_like(out, i, j, zeros)))


@inline
def add_outer(a: float, x: Array, Y: Array, row: int, out: Array) -> None:
    """Set out += a x Y[row]' for padded Y and out."""
    width = out.shape[1]
    for j in range(0, width & -WIDEST, WIDEST):
        _add_outer_panel(a, x, Y, row, out, j, four_zeros())
    if width & 2 * LANES:
        _add_outer_panel(a, x, Y, row, out, width & -WIDEST, two_zeros())
    if width & LANES:
        _add_outer_panel(a, x, Y, row, out, width - LANES, zero())


@inline
def accumulate(X: Array, total: Array, p: int) -> None:
    """Set total += X for padded matrices of p rows."""
    for j in range(0, X.shape[1], LANES):
        for i in range(p):
            store(total, i, j, axpy(1.0, load(X, i, j), load(total, i, j)))


@inline
def accumulate_at(vectors: Array, X: Array, total: Array) -> None:
    """Do the same for some of their vectors, each given by its row and its first column."""
    for k in range(len(vectors)):
        i, j = vectors[k, 0], vectors[k, 1]
        store(total, i, j, axpy(1.0, load(X, i, j), load(total, i, j)))


@helper
def find_vectors(X: Array, p: int, vectors: Array) -> int:
    """List the vectors of a padded X that are not zero, and return their number."""
    count = 0
    for i in range(p):
        for j in range(0, X.shape[1], LANES):
            vectors[count, 0], vectors[count, 1] = i, j
            count += not is_zero(load(X, i, j))
    return count


@helper
def cholesky(X: Array, reference: Array, size: int) -> None:
    """Overwrite the lower triangle of a positive semi-definite X with its factor.

    A variable that the earlier ones determine gets a zero column, so no jitter is needed.
    """
    for i in range(size):
        for j in range(i + 1):
            rest = X[i, j] - dot(X[i, :j], X[j])
            if j < i:
                X[i, j] = rest / X[j, j] if X[j, j] > 0 else 0.0
            else:
                X[i, i] = np.sqrt(rest) if rest > _KNOWN * reference[i] else 0.0


@kernel
def roots(covariances: Array) -> Array:
    """Return lower-triangular factors of a stack of positive semi-definite matrices."""
    out, p = covariances.copy(), covariances.shape[1]
    reference = np.zeros(p)
    for k in range(len(out)):
        X = out[k]
        for i in range(p):
            reference[i] = abs(X[i, i])
            X[i, i + 1 :] = 0.0
        cholesky(X, reference, p)
    return out
