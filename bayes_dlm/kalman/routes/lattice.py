"""The lattice, or Chandrasekhar, recursion and its reverse: a step of the filter in O(p).

Take a constant model with a flat or stationary start, and no gaps. The prior covariances of two successive steps
then differ by a matrix of rank one, R_t - R_(t+1) = L L' / Q. So L, and k = R F, can stand in for the covariance:

    ρ = F'L / Q        e = y - F'a
    k <- k - ρ L       L <- G (L - ρ k)        Q <- Q (1 - ρ²)        a <- G (a + k e / Q)

with the old values on the right. V and W enter only through the first k, L and Q, which differenced.py and
handover.py each give in their own way.

The filter forgets its rounding errors, but here each one lasts, as a small change in W would. That matters where a
variance is nearly zero. The reverse pass knows how much every number moves the likelihood, so it also estimates the
error of the result, and the caller falls back on the filter unless that is negligible.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline, part
from bayes_dlm.kalman.compiling.simd import (
    LANES,
    aligned,
    axpy,
    load,
    padded,
    read,
    store,
    straddle,
    sum_lanes,
    times,
    zero,
)
from bayes_dlm.kalman.recursions.linalg import clear, dot
from bayes_dlm.kalman.recursions.sparse import Sparse, advance

ROUNDING = 2.0**-53
# The estimated error that is accepted: in the log-likelihood, and as a share of a log-likelihood that is vast.
_NEGLIGIBLE = 3e-9
_NEGLIGIBLE_SHARE = 1e-14
# Once L is this small beside Q, the gain has reached its limit. Then k and L stay as they are, and are not taped.
_SETTLED = 1e-20
_LOOK_EVERY = 32
# The columns of Lattice.steps, and the rows of Lattice.bar.
VARIANCE, _ERROR, _RHO, _COLUMNS = range(4)
K_BAR, L_BAR, A_BAR = range(3)


class Lattice(NamedTuple):
    """The record of a pass. Row t has the values before step t, so the caller fills in row 0 of k, L, a and Q."""

    k: Array  # (n + 1, q)
    L: Array  # (n + 1, q)
    a: Array  # (n + 1, q) if G has unknowns, and otherwise (1, q)
    steps: Array  # (n + 1, _COLUMNS)
    bar: Array  # (3, q) the adjoints of k, L and a
    spare: Array  # (q,)


class Motion(NamedTuple):
    """F, padded, and G. If ``shifts``, F picks the first state and G, which is not read, moves each state up by one."""

    shifts: bool
    F: Array
    G: Sparse
    Gt: Sparse


@part
def blank_lattice(n: int, p: int, means: bool) -> Lattice:
    """Allocate the record of n steps, with zeros in row 0."""
    q = padded(p)
    rows = n + 1
    end = 2 * rows + (rows if means else 1)
    room = aligned((end + 4) * q + rows * _COLUMNS)
    table = room[: (end + 4) * q].reshape((end + 4, q))
    for row in range(3):
        clear(table[row * rows])
    clear(room[end * q : (end + 4) * q])
    return Lattice(
        k=table[:rows],
        L=table[rows : 2 * rows],
        a=table[2 * rows : end],
        steps=room[(end + 4) * q :].reshape((rows, _COLUMNS)),
        bar=table[end : end + 3],
        spare=table[end + 3],
    )


@inline
def _seen(motion: Motion, X: Array, row: int) -> float:
    """Return F'x for a row x of X."""
    return X[np.uint64(row), 0] if motion.shifts else dot(motion.F, X[row])


@inline
def _move(motion: Motion, X: Array, row: int, spare: Array) -> None:
    """Set a row x of X to G x."""
    if not motion.shifts:
        advance(motion.G, 0, X[row], spare)
        return
    right = zero()
    for j in range(X.shape[1] - LANES, -1, -LANES):
        left = load(X, row, j)
        store(X, row, j, straddle(left, right, 1))
        right = left


@inline
def _move_back(motion: Motion, X: Array, row: int, spare: Array) -> None:
    """Set a row x of X to G'x."""
    if not motion.shifts:
        advance(motion.Gt, 0, X[row], spare)
        return
    left = zero()
    for j in range(0, X.shape[1], LANES):
        right = load(X, row, j)
        store(X, row, j, straddle(left, right, 7))
        left = right


@helper
def _has_settled(L: Array, Q: float, unit: Array) -> bool:
    size = 0.0
    for i in range(len(unit)):
        size += abs(L[i]) * unit[i]
    return size < _SETTLED * Q


@inline
def recur(motion: Motion, unit: Array, y: Array, lattice: Lattice, terms: Array) -> int:
    """Filter y and set its one-step log densities. Return the step from which k and L no longer change, or -1."""
    k, L, a, steps = lattice.k, lattice.L, lattice.a, lattice.steps
    Q = steps[0, VARIANCE]
    settled = len(y)
    for t in range(len(y)):
        if not 0 < Q < np.inf:
            return -1
        if t % _LOOK_EVERY == 0 and t < settled and _has_settled(L[t], Q, unit):
            settled = t
            clear(L[t])
        now, then = min(t, settled), min(t + 1, settled)
        here, there = min(t, len(a) - 1), min(t + 1, len(a) - 1)

        precision = 1 / Q
        e = y[t] - _seen(motion, a, here)
        link = _seen(motion, L, now)
        rho = link * precision
        for j in range(0, k.shape[1], LANES):
            k_now, L_now = load(k, now, j), load(L, now, j)
            store(k, then, j, axpy(-rho, L_now, k_now))
            store(L, then, j, axpy(-rho, k_now, L_now))
            store(a, there, j, axpy(e * precision, k_now, load(a, here, j)))
        _move(motion, L, then, lattice.spare)
        _move(motion, a, there, lattice.spare)
        steps[t, VARIANCE] = Q
        steps[t, _ERROR] = e
        steps[t, _RHO] = rho
        Q -= rho * link

    logged = log = 0.0
    for t in range(len(y)):
        Q, e = steps[t, VARIANCE], steps[t, _ERROR]
        if logged != Q:
            logged, log = Q, np.log(2 * np.pi * Q)
        terms[t] = -0.5 * (log + e * e / Q)
    return settled


@inline
def reverse(motion: Motion, lattice: Lattice, settled: int, entries: Array, G_bar: Array, y_bar: Array) -> tuple:
    """Set ``lattice.bar`` and y_bar, and add to G_bar the gradient in each row and column that ``entries`` lists.

    Returns the adjoint of the first Q, and the error in the log-likelihood that the roundings of the pass would
    make if they were independent.
    """
    k, L, a, bar = lattice.k, lattice.L, lattice.a, lattice.bar
    Q_bar = 0.0
    sway = zero()  # the sum of the squares of each number times its adjoint
    Q_sway = 0.0
    for t in range(len(y_bar) - 1, -1, -1):
        now = min(t, settled)
        step = lattice.steps[np.uint64(t)]
        Q, rho = step[VARIANCE], step[_RHO]
        precision = 1 / Q
        push = step[_ERROR] * precision
        for unknown in range(len(entries)):
            i, j = entries[unknown, 0], entries[unknown, 1]
            G_bar[unknown] += bar[L_BAR, i] * (L[now, j] - rho * k[now, j]) + bar[A_BAR, i] * (
                a[t, j] + push * k[now, j]
            )
        _move_back(motion, bar, L_BAR, lattice.spare)
        _move_back(motion, bar, A_BAR, lattice.spare)

        turned = pulled = zero()
        for j in range(0, k.shape[1], LANES):
            k_now, L_now = load(k, now, j), load(L, now, j)
            k_bar, L_bar, a_bar = load(bar, K_BAR, j), load(bar, L_BAR, j), load(bar, A_BAR, j)
            turned = axpy(k_bar, L_now, axpy(L_bar, k_now, turned))
            pulled = axpy(a_bar, k_now, pulled)
            store(bar, K_BAR, j, axpy(push, a_bar, axpy(-rho, L_bar, k_bar)))
            store(bar, L_BAR, j, axpy(-rho, k_bar, L_bar))
            if t <= settled:
                by_k, by_L = times(k_now, k_bar), times(L_now, L_bar)
                sway = axpy(by_k, by_k, axpy(by_L, by_L, sway))
        if t <= settled:
            Q_sway += (Q * Q_bar) ** 2

        rho_bar = -sum_lanes(turned)
        push_bar = sum_lanes(pulled)
        link_bar = rho_bar * precision - 2 * rho * Q_bar
        y_bar[t] = e_bar = push_bar * precision - push
        Q_bar += Q_bar * rho * rho + 0.5 * push * push - precision * (rho_bar * rho + push_bar * push + 0.5)
        for j in range(0, LANES if motion.shifts else k.shape[1], LANES):
            F = read(motion.F, j)
            store(bar, L_BAR, j, axpy(link_bar, F, load(bar, L_BAR, j)))
            store(bar, A_BAR, j, axpy(-e_bar, F, load(bar, A_BAR, j)))
    return Q_bar, ROUNDING * np.sqrt(sum_lanes(sway) + Q_sway + (lattice.steps[0, VARIANCE] * Q_bar) ** 2)


@helper
def is_negligible(error: float, terms: Array) -> bool:
    """Return whether an estimate of the error in the sum of the terms lets them stand."""
    total = 0.0
    for term in terms:
        total += term
    return error <= max(_NEGLIGIBLE, _NEGLIGIBLE_SHARE * abs(total)) and abs(total) < np.inf
