"""The constant DLM {F, G, V, W} as West and Harrison write it: plain NumPy, and one line for each equation.

Section numbers are those of West and Harrison (1997).
This file is for reading. The compiled kernel is tested against it, and adds the flat start and the speed.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array


class Step(NamedTuple):
    """The analysis at one time."""

    a: Array  # the prior for the state, (θ_t | D_(t-1)) ~ [a, R]
    R: Array
    f: float  # the forecast, (y_t | D_(t-1)) ~ [f, Q]
    Q: float
    m: Array  # the posterior, (θ_t | D_t) ~ [m, C]
    C: Array
    n: float  # the degrees of freedom of S, the estimate of V
    S: float


def forward_filter(
    y: Array,
    F: Array,
    G: Array,
    V: float,
    W: Array,
    m: Array,
    C: Array,
    *,
    delta: Array | float = 1.0,
    n: float = np.inf,
    beta: float = 1.0,
) -> list[Step]:
    """Filter y from (θ_0 | D_0) ~ [m, C]. NaN is a missing value.

    ``delta`` is one discount, or a matrix with each component's discount in its own block and 1 elsewhere.
    A finite ``n`` learns the variance from the prior estimate V, and ``beta`` is its discount.
    """
    steps = []
    S = V
    after_gap = False
    for y_t in y:
        # Evolution (4.3), with discounting (6.3). After a missing value, the discount's share is held.
        a = G @ m
        P = G @ C @ G.T
        if not after_gap:
            W_discount = P * (1 - delta) / delta
        R = P + W_discount + W * S / V
        n = beta * n  # variance discounting (10.8)

        # One-step forecast (4.3).
        f = F @ a
        Q = F @ R @ F + S

        # Updating (4.3), and learning V (4.5). A missing value teaches nothing.
        after_gap = np.isnan(y_t)
        if after_gap:
            m = a
            C = R
        else:
            e = y_t - f
            A = R @ F / Q
            n = n + 1
            change = 1 + (e**2 / Q - 1) / n  # S_t / S_(t-1)
            S = S * change
            m = a + A * e
            C = (R - np.outer(A, A) * Q) * change
        steps.append(Step(a, R, f, Q, m, C, n, S))
    return steps


def smooth(steps: list[Step], G: Array) -> tuple[Array, Array]:
    """Return the means and variances of (θ_t | D_T), for a V that does not drift (4.7)."""
    means = [steps[-1].m]
    variances = [steps[-1].C]
    for now, later in zip(steps[-2::-1], steps[:0:-1], strict=True):
        rescale = steps[-1].S / now.S  # to the last estimate of V
        B = now.C @ G.T @ np.linalg.inv(later.R)
        means.append(now.m + B @ (means[-1] - later.a))
        variances.append(rescale * now.C + B @ (variances[-1] - rescale * later.R) @ B.T)
    return np.array(means[::-1]), np.array(variances[::-1])


def backward_sample(steps: list[Step], G: Array, rng: np.random.Generator) -> Array:
    """Draw a path of the states given D_T and a known V: forward filtering, backward sampling (15.2)."""
    path = [rng.multivariate_normal(steps[-1].m, steps[-1].C)]
    for now, later in zip(steps[-2::-1], steps[:0:-1], strict=True):
        B = now.C @ G.T @ np.linalg.inv(later.R)
        h = now.m + B @ (path[-1] - later.a)
        H = now.C - B @ later.R @ B.T
        path.append(rng.multivariate_normal(h, H))
    return np.array(path[::-1])
