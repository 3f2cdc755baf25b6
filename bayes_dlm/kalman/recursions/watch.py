"""The few moments that a gradient in F, G or the discounts needs, in place of every covariance.

An unknown in column j of G needs row j of each C, and one in entry j of F needs row j of each R. An unknown
discount needs the entries of P that it multiplies. So the tape grows by O(p) a step for each state that is watched.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, part, shared
from bayes_dlm.kalman.compiling.simd import LANES
from bayes_dlm.kalman.recursions.linalg import assign, dot
from bayes_dlm.kalman.recursions.scratch import Work
from bayes_dlm.kalman.recursions.sparse import advance
from bayes_dlm.kalman.recursions.system import FLAT, System


class Watch(NamedTuple):
    """Where a model's unknowns are. All are integers."""

    in_F: Array  # the states with an unknown entry of F
    in_G: Array  # the states with an unknown in their column of G
    entries: Array  # (unknowns, 2): the row of G, and the place of the column in ``in_G``
    shares: Array  # (entries, 2): the row and column of each entry of P's lower triangle under an unknown discount
    in_W: Array  # (vectors, 2): the row and the first column of each vector of W that has an unknown

    @classmethod
    def of(cls, marks: System) -> "Watch":
        """Return the watch for a system whose unknown entries are marked."""
        in_G = np.flatnonzero(marks.G.any(axis=(0, 1)))
        entries = np.argwhere(marks.G[..., in_G].any(axis=0).T)[:, ::-1]
        shares = np.argwhere(np.tril(marks.inflate.any(axis=0) | marks.boost.any(axis=0)))
        in_W = np.unique(np.argwhere(marks.W.any(axis=0)) // [1, LANES] * [1, LANES], axis=0)
        return cls(np.flatnonzero(marks.F.any(axis=0)), in_G, entries, shares, in_W)


class Watched(NamedTuple):
    """What a pass keeps for the adjoint. The row of a watched state j has row j of the covariance, then M[:, j]."""

    watch: Watch
    priors: Array  # (n, len(in_F), p + d + 1)
    posteriors: Array  # (n + 1, len(in_G), p + d + 1) from θ_0 on
    shares: Array  # (n, len(shares))
    woken: Array  # (d, d + 1, p): M as each column wakes, if an unknown moves the flat columns; else no rows


@shared
def unwatched() -> Watched:
    """Return the record of a pass that has no adjoint."""
    states = np.empty(0, np.int64)
    pairs = np.empty((0, 2), np.int64)
    nothing = np.empty((0, 0, 0))
    return Watched(Watch(states, states, pairs, pairs, pairs), nothing, nothing, np.empty((0, 0)), nothing)


@part
def blank_watched(watch: Watch, origin: Array, d: int, n: int) -> Watched:
    """Allocate the record of n steps."""
    p = len(origin)
    moves_flat = False
    for states in (watch.in_F, watch.in_G):
        for j in states:
            moves_flat |= origin[j] == FLAT
    nothing = np.empty((0, 0, 0))
    return Watched(
        watch,
        priors=np.empty((n, len(watch.in_F), p + d + 1)) if len(watch.in_F) else nothing,
        posteriors=np.empty((n + 1, len(watch.in_G), p + d + 1)) if len(watch.in_G) else nothing,
        shares=np.empty((n, len(watch.shares))),
        woken=np.empty((d, d + 1, p)) if moves_flat else nothing,
    )


@helper
def keep(states: Array, M: Array, first: int, C: Array, rows: Array) -> None:
    """Fill the rows of the watched states, from C and the columns M[first:]."""
    p = M.shape[1]
    for place in range(len(states)):
        j = states[place]
        assign(C[j, :p], rows[place])
        for k in range(first, len(M)):
            rows[place, p + k] = M[k, j]


@helper
def add_transition_gradient(
    watch: Watch, rows: Array, r: int, M_bar: Array, first: int, P_bar: Array, work: Work, G_bar: Array
) -> None:
    """Add 2 P_bar G C + Σ M_bar M', over the columns from ``first``, to the unknown entries of G_bar.

    ``rows`` are those that ``keep`` took of C and M before they evolved. They are overwritten.
    """
    p = len(G_bar)
    for place in range(len(rows)):
        advance(work.G, r, rows[place], work.spare)
    for unknown in range(len(watch.entries)):
        i, place = watch.entries[unknown, 0], watch.entries[unknown, 1]
        total = 2 * dot(rows[place, :p], P_bar[i])
        for k in range(first, len(M_bar)):
            total += M_bar[k, i] * rows[place, p + k]
        G_bar[i, watch.in_G[place]] += total
