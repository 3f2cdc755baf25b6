"""The room that one pass over a series works in."""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, YES, kernel, part
from bayes_dlm.kalman.compiling.simd import (
    LANES,
    aligned,
    padded,
)
from bayes_dlm.kalman.recursions.linalg import clear
from bayes_dlm.kalman.recursions.sparse import Sparse, compress, with_bands

_GAP = 21 * LANES


class Work(NamedTuple):
    """G, its transpose and the scratch space of one pass; q is p padded to whole vectors."""

    G: Sparse
    Gt: Sparse
    C: Array  # (q, q) the covariance that a pass carries, or its adjoint
    W: Array  # (q, q) the noise of the step, or its adjoint
    P: Array  # (q, q) a second covariance, where the lattice takes over
    half: Array  # (q, q) scratch for `sandwich` and `advance_rows`
    turned: Array  # (q, q) scratch for `advance_rows` and `project`
    square: Array  # (q, q) other scratch
    projection: Array  # (p, p) see discount.py
    spare: Array  # (q,) scratch for `advance`
    errors: Array  # (q,) a number for each flat column
    pair: Array  # (2, q) two vectors, which `combine` and `add_outer` can take as rows
    vectors: Array  # (q² / LANES, 2) integers: the vectors of W that are not zero


LEFT, RIGHT = range(2)  # the rows of Work.pair


@part
def _square(room: Array, k: int, q: int) -> Array:
    """Return the k-th matrix of a workspace. The gaps keep the same entry of each off the same cache line."""
    begin = k * (q * q + _GAP * (q > 2 * LANES))
    return room[begin : begin + q * q].reshape((q, q))


@kernel
def workspace(G: Array) -> Work:
    """Allocate what one pass over the series needs."""
    p = G.shape[1]
    q = padded(p)
    squares = 7 * (q * q + _GAP * (q > 2 * LANES))
    room = aligned(squares + 4 * q)
    clear(room)
    rows = room[squares:].reshape((4, q))
    forwards, backwards = compress(G, NO), compress(G, YES)
    if p > LANES:
        forwards, backwards = with_bands(forwards), with_bands(backwards)
    return Work(
        G=forwards,
        Gt=backwards,
        C=_square(room, 0, q),
        half=_square(room, 1, q),
        turned=_square(room, 2, q),
        W=_square(room, 3, q),
        P=_square(room, 4, q),
        square=_square(room, 5, q),
        projection=room[squares - p * p : squares].reshape((p, p)),
        spare=rows[0],
        errors=rows[1],
        pair=rows[2:],
        vectors=np.empty((q * q // LANES, 2), np.int64),
    )
