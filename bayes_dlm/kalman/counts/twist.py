"""The posterior of a normal model as a Markov chain that runs forwards, from the backward information filter.

Write each step as θ_t = G θ_(t-1) + shift + Σ B_j u_j, where each u_j is standard normal, or flat in a flat start.
Let the later observations have the log density ω'θ - θ'Ω θ / 2 in the state θ just after some u_j is added, and let a
be the state just before. With l² = (the prior precision of u_j) + B_j'Ω B_j,

    J = Ω B_j / l     E = B_j / l     z = B_j'ω / l     θ = a + E (z - J'a + ε),  with ε standard normal

and Ω - J J' and ω - J z are the same for a. Nothing is divided by a covariance of the states, so W may be singular. A
particle filter needs this form, as it must extend each path one step at a time.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline, part
from bayes_dlm.kalman.compiling.simd import padded
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.filter import SYMMETRISE_EVERY
from bayes_dlm.kalman.recursions.linalg import (
    add,
    add_outer,
    assign,
    clear,
    clear_rows,
    combine,
    copy,
    dot,
    roots,
    scale_row,
    symmetrise,
)
from bayes_dlm.kalman.recursions.scratch import LEFT, RIGHT, Work, workspace
from bayes_dlm.kalman.recursions.sparse import advance, multiply, sandwich
from bayes_dlm.kalman.recursions.system import System, at, regime_at

_UNDETERMINED = 1e-13  # a pivot this small a share of its entry of B'Ω B belongs to a flat state that nothing has seen


class Twist(NamedTuple):
    """Each B_j, E and J is a padded row; step t has those from ``start[t]`` to ``start[t + 1]``."""

    work: Work
    start: Array  # (n + 1,) integers
    B: Array
    prior: Array  # the precision of each entry of u: 1, or 0 if it is flat
    E: Array
    J: Array
    z: Array


@part
def _first_columns(system: System, work: Work) -> Array:
    """Return B for the first step, (p, p): a root of the variance of θ_1, with a unit column for each flat state."""
    p = len(system.unit)
    r = regime_at(system, 0)
    copy(system.C0, work.C)
    sandwich(work.G, r, work.C, work.half)
    R = np.zeros((1, p, p))
    for i in range(p):
        for j in range(p):
            if system.origin[i] != s.FLAT and system.origin[j] != s.FLAT:
                R[0, i, j] = work.C[i, j] + system.W[r, i, j]
    root = roots(R)[0]
    for i in range(p):
        if system.origin[i] == s.FLAT:
            root[i, i] = 1 / system.unit[i]
    return root


@part
def blank_twist(system: System, n: int) -> Twist:
    """Return the twist of a system without discounts, with only B filled in."""
    p = len(system.unit)
    work = workspace(system.G)
    first = _first_columns(system, work)
    later = roots(system.W)
    start = np.zeros(n + 1, np.int64)
    for t in range(n):
        root = later[regime_at(system, t)] if t else first
        start[t + 1] = start[t]
        for j in range(p):
            start[t + 1] += root[j, j] > 0
    rows = start[n]
    B = np.zeros((rows, padded(p)))
    prior = np.ones(rows)
    row = 0
    for t in range(n):
        root = later[regime_at(system, t)] if t else first
        for j in range(p):
            if root[j, j] > 0:
                for i in range(j, p):
                    B[row, i] = root[i, j]
                prior[row] = t > 0 or system.origin[j] != s.FLAT
                row += 1
    return Twist(work, start, B, prior, np.zeros(B.shape), np.zeros(B.shape), np.zeros(rows))


@helper
def look_ahead(system: System, h: Array, b: Array, twist: Twist) -> float:
    """Fill in E, J and z for observations whose log densities in the signal are b s - h s² / 2.

    Returns their log-likelihood under a flat prior, up to a constant. It is a difference of large terms if h is large.
    """
    work, B, E, J = twist.work, twist.B, twist.E, twist.J
    p = len(system.unit)
    Omega, omega = work.C, work.errors[:p]
    clear_rows(Omega)
    clear(omega)
    clear_rows(work.pair)
    total = 0.0
    for t in range(len(h) - 1, -1, -1):
        r = regime_at(system, t)
        if h[t] > 0:
            F = system.F[at(system.F, t)]
            assign(F, work.pair[LEFT])
            add_outer(h[t], F, work.pair, LEFT, Omega)
            add(b[t], F, omega)
        if t == 0:
            copy(Omega, work.square)
        for row in range(twist.start[t + 1] - 1, twist.start[t] - 1, -1):
            column = B[row, :p]
            combine(column, Omega, J, row)
            pivot = twist.prior[row] + dot(column, J[row])
            if twist.prior[row] == 0:
                combine(column, work.square, work.pair, RIGHT)
                pivot *= pivot > _UNDETERMINED * dot(column, work.pair[RIGHT])
            scale = 1 / np.sqrt(pivot) if pivot > 0 else 0.0
            assign(column, E[row])
            scale_row(scale, E, row)
            scale_row(scale, J, row)
            twist.z[row] = scale * dot(column, omega)
            total += (twist.z[row] ** 2 - np.log(pivot)) / 2 if pivot > 0 else 0.0
            add_outer(-1.0, J[row, :p], J, row, Omega)
            add(-twist.z[row], J[row, :p], omega)
        if r > 0:
            combine(system.shift[r], Omega, work.pair, RIGHT)
            total += dot(system.shift[r], omega) - dot(system.shift[r], work.pair[RIGHT]) / 2
            add(-1.0, work.pair[RIGHT, :p], omega)
        if t % SYMMETRISE_EVERY == 0:
            symmetrise(Omega, p)
        advance(work.Gt, r, omega, work.spare)
        sandwich(work.Gt, r, Omega, work.half)
    combine(system.m0, Omega, work.pair, RIGHT)
    return total + dot(system.m0, omega) - dot(system.m0, work.pair[RIGHT]) / 2


@inline
def start_paths(system: System, X: Array) -> None:
    """Set each column of X (p, paths) to the mean of θ_0."""
    for i in range(len(X)):
        for j in range(X.shape[1]):
            X[i, j] = system.m0[i]


@helper
def extend_paths(system: System, twist: Twist, t: int, before: Array, X: Array, shocks: Array, scratch: Array) -> None:
    """Move the paths in the padded columns of ``before`` into step t, and into X. Leaves F'θ in ``scratch[0]``.

    ``shocks`` has a row of ε for each entry of u, and is left with the multiples of E that were added.
    """
    p, r = len(system.unit), regime_at(system, t)
    multiply(twist.work.G, r, before, X)
    for i in range(p if r > 0 else 0):
        for j in range(X.shape[1]):
            X[i, j] += system.shift[r, i]
    for row in range(twist.start[t], twist.start[t + 1]):
        k = row - twist.start[t]
        combine(twist.J[row, :p], X, scratch, 0)
        for j in range(X.shape[1]):
            shocks[k, j] += twist.z[row] - scratch[0, j]
        add_outer(1.0, twist.E[row, :p], shocks, k, X)
    combine(system.F[at(system.F, t)], X, scratch, 0)


@helper
def mean_signal(system: System, twist: Twist, signal: Array) -> None:
    """Set the posterior mean of F'θ at each step."""
    p = len(system.unit)
    mean = twist.work.errors[:p]
    assign(system.m0, mean)
    for t in range(len(signal)):
        r = regime_at(system, t)
        advance(twist.work.G, r, mean, twist.work.spare)
        if r > 0:
            add(1.0, system.shift[r], mean)
        for row in range(twist.start[t], twist.start[t + 1]):
            add(twist.z[row] - dot(mean, twist.J[row]), twist.E[row, :p], mean)
        signal[t] = dot(mean, system.F[at(system.F, t)])
