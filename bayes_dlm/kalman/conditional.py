"""The model given its start, and the posterior of that start: what smoothing and sampling build on.

Write θ_1 = (a proper part) + Σ δ_j B_j. Given δ the model is an ordinary one, its gains do not depend on
δ, and its forecast errors are linear in δ. One QR factorisation of those errors over the whole series
gives the posterior of δ, however collinear the first observations were.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_dlm.kalman import system as s
from bayes_dlm.kalman.jit import Array, loop
from bayes_dlm.kalman.linalg import Work, add_outer, combine, copy, multiply, roots, workspace
from bayes_dlm.kalman.run import Run, run_filter
from bayes_dlm.kalman.simd import padded
from bayes_dlm.kalman.system import System, Tape, at

# A start this many times vaguer than the noise is carried as columns too, where it costs no digits.
_VAGUE = 1e3


class Conditional(NamedTuple):
    """With ε standard normal given all the data, δ = ``basis @ [ε, 1]``; k is its length, c is k + 1 padded."""

    run: Run  # the filter for δ = 0
    work: Work
    columns: Array  # (p, c): B, then the prior mean of θ_1
    errors: Array  # (n, c): the forecast errors of those columns
    basis: Array  # (c, k + 1), mapping [ε, 1] to [δ, 1]

    def first_means(self, spread: Array, rng: np.random.Generator) -> Array:
        """Draw δ once for each entry of ``spread``; return the prior means of θ_1 that go with them."""
        weights = rng.standard_normal((len(spread), self.basis.shape[1])) * spread[:, None]
        weights[:, -1] = 1.0
        return weights @ (self.columns @ self.basis).T


@loop
def filter_columns(
    system: System, y: Array, tape: Tape, work: Work, M: Array, k: int, errors: Array, means: Array
) -> None:
    """Apply the gains to the columns of M[0]: to y in column k, and to zeros in the others.

    M is (2, p, c) and is overwritten. Fills ``errors``, and the prior ``means`` (n, p, c) if it has rows.
    """
    p = len(system.unit)
    for t in range(len(y)):
        now, r = M[t % 2], system.regime[at(system.regime, t)]
        if t > 0:
            multiply(work.G, r, M[1 - t % 2], now)
            for i in range(p if r > 0 else 0):
                now[i, k] += system.shift[r, i]
        if len(means):
            copy(now, means[t])
        if not np.isnan(y[t]):
            combine(system.F[at(system.F, t)], now, errors, t)
            for j in range(errors.shape[1]):
                errors[t, j] = y[t] * (j == k) - errors[t, j]
            add_outer(1.0, tape.gain[t, :p], errors, t, now)


def condition(system: System, y: Array, *, moments: bool) -> Conditional:
    """Split off the start of a system without discounts, and find its posterior."""
    p, unit, r = len(system.unit), system.unit, system.regime[0]
    flat, noise = np.flatnonzero(system.origin == s.FLAT), system.W[0].diagonal() @ unit**2
    B, C0 = np.eye(p)[:, flat] / unit[:, None], system.C0.copy()
    spread = C0.diagonal() @ unit**2
    if spread > _VAGUE * (system.V[0] + noise):
        B = np.hstack([B, np.sqrt(1 - noise / spread) * system.G[r] @ roots(C0[None])[0]])
        C0 *= noise / spread
    C0[flat, flat] += noise / unit[flat] ** 2  # changes nothing in a flat direction, and lets V be zero
    proper = system._replace(C0=C0, origin=np.zeros(p, np.int64), learning=np.array([0.0, 1.0]))
    run, work, k = run_filter(proper, y, moments=moments), workspace(system.G), B.shape[1]

    M, errors = np.zeros((2, p, padded(k + 1))), np.zeros((len(y), padded(k + 1)))
    M[0, :, :k], M[0, :, k] = B, system.G[r] @ system.m0 + system.shift[r]
    columns, basis = M[0].copy(), np.eye(padded(k + 1), k + 1)
    filter_columns(proper, run.y, run.tape, work, M, k, errors, M[:0])
    if k:
        rows = np.zeros((len(y) + k, k + 1), order="F")
        rows[:k, :k] = np.diag(np.arange(k) >= len(flat))  # the prior of the columns that are not flat
        rows[k:] = errors[:, : k + 1] / np.sqrt(np.where(np.isnan(y), 1, run.tape.steps[1:, s.VARIANCE]))[:, None]
        U = np.triu(lapack.dgeqrf(rows, overwrite_a=True)[0][: k + 1])
        U[k, k] = 1.0
        basis[: k + 1] = lapack.dtrtri(U)[0]
    return Conditional(run, work, columns, errors, basis)
