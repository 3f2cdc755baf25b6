"""Paths, deletion residuals and forecasts in O(np), for a model that differenced.py takes and a series without gaps.

Let P be the precision of y, with the flat start integrated out. The gradient in y is -u = -P y, which differencing
finds without any matrix. That is all that the disturbance smoother needs:

    r <- G'r + F u        E[v|y] = V u        E[w|y] = W r

The disturbances then leave of y only F'G^t θ_1, which gives θ_1. Nothing damps the rounding errors of that recursion,
but they show as a part of y that is left unexplained. Where that is not negligible, the general smoother must stand in.
"""

from functools import cached_property

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import loop
from bayes_dlm.kalman.compiling.simd import padded
from bayes_dlm.kalman.compiling.threads import cost, draw_on_threads, rows_of, share_out
from bayes_dlm.kalman.recursions.linalg import add, add_outer, assign, combine, roots
from bayes_dlm.kalman.recursions.packed import Packed, span_of, terms_of
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.sparse import Sparse, multiply
from bayes_dlm.kalman.routes.differenced import differenced_scores, polynomial_of

_UNEXPLAINED = 1e-7  # the most of y that a path may leave, in sds of the noise
_FAINT = 1e-6  # a share of the largest entry of D, below which another may have lost its digits
_WORST_CONDITION = 1e5  # of the precision of a forecast, whose inverse loses as many digits
_TOGETHER = 32  # the paths that move as the columns of one matrix


@loop
def carry_forwards(G: Sparse, F: Array, noisy: Array, w: Array, states: Array, signal: Array, paths: Array) -> None:
    """Move on θ_1, given as the columns of ``states[0]``, with the shocks w (n, noisy states, c) after the first step.

    ``states`` is (2, p, c) and is overwritten. Fills ``signal`` (n, c), and ``paths`` (up to c, n, p).
    """
    for t in range(len(signal)):
        now = states[t % 2]
        if t > 0:
            multiply(G, 0, states[1 - t % 2], now)
            for k in range(len(noisy)):
                add(1.0, w[t, k], now[noisy[k]])
        combine(F, now, signal, t)
        for draw in range(len(paths)):
            for i in range(len(F)):
                paths[draw, t, i] = now[i, draw]


@loop
def carry_backwards(Gt: Sparse, F: Array, noisy: Array, u: Array, r: Array, out: Array) -> None:
    """Fill ``out`` (n, noisy states, c) with r, for the columns of u (n, c). ``r`` is zero scratch, (2, p, c)."""
    for t in range(len(u) - 1, -1, -1):
        now = r[t % 2]
        multiply(Gt, 0, r[1 - t % 2], now)
        add_outer(1.0, F, u, t, now)
        for k in range(len(noisy)):
            assign(now[noisy[k]], out[t, k])


def _as_columns(rows: Array) -> Array:
    """Return an array with its first axis last, and padded to whole vectors."""
    columns = np.zeros((*rows.shape[1:], padded(len(rows))))
    columns[..., : len(rows)] = np.moveaxis(rows, 0, -1)
    return columns


class DifferencedSmoother:
    """For a model with the table of ``with_differences``, and series of n steps.

    Its methods take xs (values, k) and ys (values or 1, n), and return the rows that they could not be trusted with.
    """

    def __init__(self, packed: Packed, n: int) -> None:
        system = packed.known()
        self._packed = packed
        self._n = n
        self._F = system.F[0]
        self._work = workspace(system.G)
        self._noisy = np.flatnonzero(system.W[0].any(axis=0) | packed.unknown().W[0].any(axis=0))

    def _variances(self, xs: Array) -> tuple[Array, Array]:
        """Return V (values,), and W among the noisy states."""
        floats, ints = self._packed
        in_W = span_of(ints, "W").start + self._noisy[:, None] * len(self._F) + self._noisy
        places = np.r_[span_of(ints, "V").start, in_W.ravel()]
        position, source, coefficient = terms_of(floats, ints)
        entries = floats[places] + (xs[:, source] * coefficient) @ (position[:, None] == places)
        return entries[:, 0], entries[:, 1:].reshape(len(xs), *in_W.shape).copy()

    def _precision_times(self, xs: Array, ys: Array) -> Array:
        """Return u = P y, (values, n); NaN where differencing cannot be trusted."""
        u = np.empty((len(xs), self._n))
        differenced_scores(self._packed, np.array(ys, order="C"), np.array(xs, order="C"), u)
        return u

    def _signal(self, first: Array, w: Array, paths: Array | None = None) -> Array:
        """Return F'θ (n, c) from the columns of θ_1 and of the shocks, and fill any paths."""
        signal = np.empty((self._n, first.shape[1]))
        paths = np.empty((0, 0, 0)) if paths is None else paths
        carry_forwards(self._work.G, self._F, self._noisy[: w.shape[1]], w, np.stack([first, first]), signal, paths)
        return signal

    @cached_property
    def _least_squares(self) -> Array:
        """The matrix (p, n) that finds θ_1 from F'G^t θ_1."""
        p = len(self._F)
        design = self._signal(_as_columns(np.eye(p)), np.empty((0, 0, 0)))[:, :p]
        sizes = np.abs(design).max(axis=0)
        return np.linalg.pinv(design / sizes) / sizes[:, None]

    def _draw(self, xs: Array, ys: Array, rng: np.random.Generator, paths: Array) -> Array:
        """Fill a few paths by mean correction, and return whether each can be trusted."""
        count, n, k = len(xs), self._n, len(self._noisy)
        V, W = self._variances(xs)
        v = np.sqrt(V)[:, None] * rng.standard_normal((count, n))
        w = _as_columns(rng.standard_normal((count, n, k)) @ roots(W).swapaxes(1, 2))
        origin = np.zeros((len(self._F), w.shape[2]))

        u = self._precision_times(xs, ys - v - self._signal(origin, w).T[:count])
        r = np.empty(w.shape)
        carry_backwards(self._work.Gt, self._F, self._noisy, _as_columns(u), np.stack([origin, origin]), r)
        w += np.einsum("ijc,tjc->tic", _as_columns(W), r)
        wanted = _as_columns(ys - v - V[:, None] * u)

        first = self._least_squares @ (wanted - self._signal(origin, w))
        unexplained = np.abs(wanted - self._signal(first, w, paths)).max(axis=0)[:count]
        return unexplained < _UNEXPLAINED * np.sqrt(V + np.einsum("cii->c", W))

    def draw(self, xs: Array, ys: Array, rng: np.random.Generator, out: Array) -> Array:
        """Fill ``out`` (values, n, p) with a path for each value."""
        trusted = np.empty(len(xs), bool)

        def job(share: slice, stream: np.random.Generator) -> None:
            end = min(share.stop, len(xs))
            for begin in range(share.start, end, _TOGETHER):
                rows = slice(begin, min(begin + _TOGETHER, end))
                trusted[rows] = self._draw(xs[rows], rows_of(ys, rows), stream, out[rows])

        draw_on_threads(job, len(xs), 4 * cost(len(xs), self._n, 2), rng)
        return np.flatnonzero(~trusted)

    @cached_property
    def _reads_both_ways(self) -> bool:
        """Whether φ is the same backwards, but for its sign. Then P is too."""
        phi = polynomial_of(self._packed)
        return np.array_equal(phi[::-1], phi[-1] * phi)

    def forecast(self, xs: Array, ys: Array) -> tuple[Array, Array, Array] | None:
        """Return the mean and a root of the covariance of the steps that ys lacks of n, and V; None if any is unsure.

        With any values c at those steps, their mean is c - P⁻¹u and their covariance P⁻¹, both over those steps alone.
        That corner of P mirrors the first, where P_ij = P_(i-1,j-1) + (a_i a_j - a_(n-i) a_(n-j)) / a_0.
        """
        if not self._reads_both_ways:
            return None
        steps = self._n - ys.shape[1]
        V, W = self._variances(xs)
        sd = np.sqrt(V + np.einsum("cii->c", W))[:, None]
        extended = np.pad(ys, ((0, 0), (0, steps)), "edge")
        ends, u = np.empty((len(xs), 2, steps)), np.empty((len(xs), steps))

        def job(share: slice) -> None:
            a = self._precision_times(xs[share], sd[share] * np.eye(1, self._n)) / sd[share]
            ends[share, 0], ends[share, 1] = a[:, :steps], np.pad(a[:, :-steps:-1], ((0, 0), (1, 0)))
            u[share] = self._precision_times(xs[share], rows_of(extended, share))[:, -steps:]

        share_out(job, len(xs), 2 * cost(len(xs), self._n, 2))
        P = np.einsum("cki,ckj,k->cij", ends, ends, [1, -1]) / ends[:, :1, :1]
        for i in range(1, steps):
            P[:, i, 1:] += P[:, i - 1, :-1]
        if not np.isfinite(P).all() or not np.isfinite(u).all():
            return None
        values, vectors = np.linalg.eigh(P[:, ::-1, ::-1])
        if not (values[:, -1] < _WORST_CONDITION * values[:, 0]).all():
            return None
        root = vectors / np.sqrt(values)[:, None]
        return ys[:, -1:] - np.einsum("cik,cjk,cj->ci", root, root, u, optimize=True), root, V

    def deletion_residuals(self, xs: Array, ys: Array, u: Array, D: Array) -> Array:
        """Fill u and D (values, n), as smoother.py defines them.

        D is the diagonal of P. The differences have a Toeplitz covariance, so Gohberg and Semencul's formula gives it
        from the first column a of P, if φ reads the same backwards: D_t = D_(t-1) + (a_t² - a_(n-t)²) / a_0.
        """
        if not self._reads_both_ways:
            return np.arange(len(xs))

        def job(share: slice) -> None:
            V, W = self._variances(xs[share])
            sd = np.sqrt(V + np.einsum("cii->c", W))[:, None]
            a = self._precision_times(xs[share], sd * np.eye(1, self._n))
            rises = a * a
            rises[:, 1:] -= rises[:, :0:-1]
            D[share] = np.cumsum(rises, axis=1) / (sd * a[:, :1])
            u[share] = self._precision_times(xs[share], rows_of(ys, share))

        share_out(job, len(xs), 2 * cost(len(xs), self._n, 2))
        return np.flatnonzero(~(D.min(axis=1) > _FAINT * D.max(axis=1)) | np.isnan(u[:, 0]))
