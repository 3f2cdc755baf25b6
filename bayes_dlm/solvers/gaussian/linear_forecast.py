"""Forecasts for many values of x that share F and G, without filtering.

With u_h = F'G^h, the mean at the horizon h is u_h m, and the variance is u_h C u_h' + Σ_(j<h) u_j W u_j' + V. Both are
linear in the last state and in x, with the same coefficients for every value. The sums are einsum's, since those of
BLAS may depend on its threads.
"""

from collections.abc import Iterator

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import slices
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.packed import Packed, terms_of
from bayes_dlm.kalman.recursions.system import State, System, is_discounted, is_timed

_MOST_STATES = 20  # with more, the filter's sparse steps on several threads are as quick


def applies(packed: Packed, last: State) -> bool:
    """Return whether F and G are small, known and constant, and every state is past its diffuse phase."""
    known, unknown = packed.known(), packed.unknown()
    constant = len(known.F) == len(known.G) == 1 and not is_discounted(known) and not is_timed(known)
    if not constant or len(known.unit) > _MOST_STATES or unknown.F.any() or unknown.G.any():
        return False
    return bool((last.counts[:, s.FOLDED] == last.U.shape[1]).all() and last.counts[:, s.STARTED].all())


def _slopes(packed: Packed, k: int) -> System:
    """Return the derivative of the system in x[k]."""
    position, source, coefficient = terms_of(*packed)
    return Packed(np.bincount(position, coefficient * (source == k), len(packed.floats)), packed.ints).known()


def in_blocks(packed: Packed, xs: Array, last: State, steps: int, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the means and variances (values, width) and V (values, width or 1), for so many steps at a time."""
    known = packed.known()
    systems = [known, *(_slopes(packed, k) for k in range(xs.shape[1]))]
    V, W = np.array([system.V for system in systems]), np.array([system.W[0] for system in systems])
    weights = np.column_stack([np.ones(len(xs)), xs])
    latest, added = known.F[0], np.zeros((len(systems), 1))
    for rows in slices(steps, width):
        u = np.empty((rows.stop - rows.start + 1, len(known.unit)))
        u[0] = latest
        for h in range(len(u) - 1):
            u[h + 1] = np.einsum("i,ij->j", u[h], known.G[0])
        pairs = u[:, :, None] * u[:, None, :]
        noise = np.einsum("kij,hij->kh", W, pairs[:-1]).cumsum(axis=1) + added
        latest, added = u[-1], noise[:, -1:]
        own_V = V[:, rows] if V.shape[1] > 1 else V
        Q = np.einsum("cij,hij->ch", last.C, pairs[1:]) + np.einsum("ck,kh->ch", weights, noise + own_V)
        yield np.einsum("ci,hi->ch", last.M[:, -1], u[1:]), Q, np.einsum("ck,kh->ch", weights, own_V)
