"""One step of the Kalman filter, in West and Harrison's symbols.

    evolve      a = G m + shift    P = G C G'      R = P + W
    forecast    f = F'a            Q = F'R F + V
    update      A = R F / Q        m = a + A e     C = R - A A' Q      with e = y - f

Each part works in place: a takes the room of m, and P and then R take that of C. Matrices are padded.
The loop in filter.py adds W, whose form depends on the model.
textbook.py has the same equations without those economies, and adjoint.py has their reverse.
"""

import math

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.linalg import add, add_outer, combine, dot, scale_row
from bayes_dlm.kalman.recursions.scratch import Work
from bayes_dlm.kalman.recursions.sparse import advance_both
from bayes_dlm.kalman.recursions.system import System, is_discounted, is_timed


@helper
def resting_regime(system: System) -> int:
    """Return the last regime if it leaves the state as it is, and otherwise -1.

    Several series have one between the observations of a step, where evolving would be wasted work.
    """
    r = len(system.G) - 1
    if r == 0 or is_discounted(system) or is_timed(system):
        return -1
    for i in range(len(system.unit)):
        for j in range(len(system.unit)):
            if system.G[r, i, j] != (i == j) or system.W[r, i, j] != 0 or system.shift[r, j] != 0:
                return -1
    return r


@inline
def evolve(system: System, r: int, m: Array, C: Array, work: Work) -> None:
    """Turn m into a = G m + shift, and C into P = G C G', for the regime r."""
    advance_both(work.G, r, m, C, work.half, work.spare)
    if r > 0:
        add(1.0, system.shift[r], m)


@inline
def forecast(F: Array, V: float, a: Array, R: Array, gains: Array, t: int) -> tuple[float, float]:
    """Return f = F'a and Q = F'R F + V. Leaves R F in ``gains[t]``."""
    combine(F, R, gains, t)
    f = dot(F, a)
    Q = dot(F, gains[t]) + V
    return f, Q


@inline
def update(e: float, Q: float, a: Array, R: Array, gains: Array, t: int) -> None:
    """Turn R into C = R - A A' Q, the R F in ``gains[t]`` into A = R F / Q, and a into m = a + A e."""
    precision = 1 / Q
    A = gains[t, : len(a)]
    add_outer(-precision, A, gains, t, R)
    scale_row(precision, gains, t)
    add(e, A, a)


@inline
def normal_log_density(e: float, Q: float) -> float:
    """Return the log density of the error e under a known V."""
    return -0.5 * (np.log(2 * np.pi * Q) + e * e / Q)


@helper
def learn_variance(e: float, Q: float, counts: Array) -> float:
    """Return the Student-t log density of the error e, and then add it to the estimate of V.

    With S = squares / n, that is n <- n + 1 and n S <- n S + e² / Q, where Q is on the scale of System.V.
    """
    n = counts[s.DOF]
    squares = counts[s.SQUARES]
    square = e * e / Q
    counts[s.DOF] = n + 1
    counts[s.SQUARES] = squares + square
    constant = math.lgamma((n + 1) / 2) - math.lgamma(n / 2)
    return constant - 0.5 * (np.log(np.pi * squares * Q) + (n + 1) * np.log1p(square / squares))
