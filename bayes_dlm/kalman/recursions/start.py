"""The covariance that a state gathers from m past steps, Σ_(k<m) G^k W G'^k, by doubling.

That is Steyn's start, and the stationary covariance when m is unbounded. A stretch of steps is the pair
(G^m, its sum), and two stretches join as (A, S) then (B, T) = (A B, S + A T A').
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, kernel
from bayes_dlm.kalman.recursions.system import SETTLED, System

FOREVER = 2**48


@helper
def _add_product(scale: float, A: Array, turn_A: bool, B: Array, turn_B: bool, out: Array) -> None:
    for i in range(len(out)):
        for k in range(len(out)):
            a = scale * (A[k, i] if turn_A else A[i, k])
            for j in range(len(out) if a != 0 else 0):
                out[i, j] += a * (B[j, k] if turn_B else B[k, j])


@kernel
def settle(system: System, steps: int, bar: System, reverse: bool) -> bool:
    """Set C0 for the states that start from past noise; return whether it is finite.

    With ``reverse``, instead pass the gradient in C0 on to G and W within ``bar``.
    """
    states = np.zeros(len(system.origin), np.int64)
    size = 0
    digits = 0
    for i in range(len(states)):
        states[size] = i
        size += system.origin[i] == SETTLED
    while steps >> digits > 1:
        digits += 1
    room = np.zeros((6, 2 * digits + 1, size, size))
    A = room[0]
    S = room[1]
    AT = room[2]
    A_bar = room[3]
    S_bar = room[4]
    SA = room[5]
    left = np.zeros(2 * digits + 1, np.int64)
    last = 0
    yes = size >= 0
    no = size < 0
    for i in range(size):
        for j in range(size):
            A[0, i, j] = system.G[0, states[i], states[j]]
            S[0, i, j] = system.W[0, states[i], states[j]]

    # Stretch k joins stretch left[k] to stretch k - 1: itself to double it, or the first to add a step.
    faded = False
    for digit in range(digits - 1, -1, -1):
        for extra in range(1 + (steps >> digit & 1)):
            k = left[last + 1] = 0 if extra else last
            _add_product(1.0, A[k], no, A[last], no, A[last + 1])
            _add_product(1.0, A[k], no, S[last], no, AT[last + 1])
            last += 1
            _add_product(1.0, AT[last], no, A[k], yes, S[last])
            faded = True
            for i in range(size):
                for j in range(size):
                    S[last, i, j] += S[k, i, j]
                    faded &= abs(A[last, i, j]) < 1e-20
        if faded:
            break

    for i in range(size):
        for j in range(size):
            system.C0[states[i], states[j]] = S[last, i, j]
            S_bar[last, i, j] = 0.5 * (bar.C0[states[i], states[j]] + bar.C0[states[j], states[i]])
    if reverse:
        for joined in range(last, 0, -1):
            k, right = left[joined], joined - 1
            _add_product(1.0, A_bar[joined], no, A[right], yes, A_bar[k])
            _add_product(2.0, S_bar[joined], no, AT[joined], no, A_bar[k])
            _add_product(1.0, A[k], yes, A_bar[joined], no, A_bar[right])
            _add_product(1.0, S_bar[joined], no, A[k], no, SA[joined])
            _add_product(1.0, A[k], yes, SA[joined], no, S_bar[right])
            for i in range(size):
                for j in range(size):
                    S_bar[k, i, j] += S_bar[joined, i, j]
        for i in range(size):
            for j in range(size):
                bar.G[0, states[i], states[j]] += A_bar[0, i, j]
                bar.W[0, states[i], states[j]] += S_bar[0, i, j]
    return faded or steps < FOREVER
