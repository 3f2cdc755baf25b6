"""One conjugate step for each family and link.

The linear predictor has prior mean f and variance q. These fix a Gamma or Beta prior for the rate or
the proportion, which gives the forecast and is updated exactly by the observation. Arguments are
complex, so that a tiny imaginary part carries a derivative through every line.
"""

import math
from typing import Any

import numpy as np

from bayes_dlm.kalman.compiling.jit import helper, inline, kernel
from bayes_dlm.kalman.recursions.special import log1p, log_rising, polygamma

POISSON_LOG, POISSON_IDENTITY, BINOMIAL_LOGIT, BINOMIAL_IDENTITY = range(4)
_TINY = 1e-13  # a relative variance below this is a known predictor
_NEWTON_STEPS = 100
_LARGEST_RATE = 1e15


@inline
def is_identity(kind: int) -> bool:
    """Return whether the predictor is the rate or the proportion itself."""
    return kind in (POISSON_IDENTITY, BINOMIAL_IDENTITY)


@helper
def _softplus(x: Any) -> Any:
    return x + log1p(np.exp(-x)) if x.real > 0 else log1p(np.exp(x))


@helper
def _inverse_trigamma(q: Any) -> Any:
    alpha = (1 + np.sqrt(1 + 4 * q)) / (2 * q)
    for _ in range(_NEWTON_STEPS):
        _, value, slope = polygamma(alpha)
        step = np.log(q / value) * value / (slope * alpha)
        alpha *= np.exp(step)
        if abs(step) < 1e-12:
            break
    return alpha


@helper
def _match_beta(f: Any, q: Any) -> tuple:
    """Solve ψ(a) - ψ(b) = f and ψ'(a) + ψ'(b) = q, for f ≤ 0, by Newton's method on log a and log b."""
    a = _inverse_trigamma(q / (1 + np.exp(f / (1 + np.sqrt(q)))))
    b = a + np.exp(polygamma(a)[0] - f) - np.exp(polygamma(a)[0])
    for _ in range(_NEWTON_STEPS):
        (a0, a1, a2) = polygamma(a)
        (b0, b1, b2) = polygamma(b)
        first = f - a0 + b0
        second = (a1 + b1) * np.log(q / (a1 + b1))
        determinant = a * a1 * b * b2 + b * b1 * a * a2
        up = (first * b * b2 + second * b * b1) / determinant
        over = (second * a * a1 - first * a * a2) / determinant
        length = max(abs(up), abs(over))
        a = a * np.exp(up / max(length, 1.0))
        b = b * np.exp(over / max(length, 1.0))
        if length < 1e-11:
            break
    return a, b


@helper
def match(kind: int, f: Any, q: Any, exposure: float) -> tuple:
    """Return whether a prior has these moments, and its parameters: (shape, log rate), or (a, b).

    The Gamma prior is that of the expected count. Only the log link has an exposure.
    """
    floor = _TINY * (f * f if is_identity(kind) else 1.0 + 0 * f)
    q = q if q.real > floor.real else floor
    if not np.isfinite(f.real + q.real):
        return False, f, q
    if kind == POISSON_LOG:
        alpha = _inverse_trigamma(q)
        return True, alpha, polygamma(alpha)[0] - f - np.log(exposure)
    if kind == POISSON_IDENTITY:
        return f.real > 0, f * f / q, np.log(f / q)
    if kind == BINOMIAL_LOGIT:
        low, edge = -f if f.real > 0 else f, -200 - np.sqrt(q)  # further out, b would overflow
        a, b = _match_beta(low if low.real > edge.real else edge, q)
        return (True, b, a) if f.real > 0 else (True, a, b)
    size = f * (1 - f) / q - 1
    return 0 < f.real < 1 and size.real > 0, f * size, (1 - f) * size


@helper
def observe(kind: int, a: Any, b: Any, y: float, n: float) -> tuple:
    """Return the log probability of y, the change in the predictor's mean, and its new variance."""
    if kind < BINOMIAL_LOGIT:
        term = log_rising(a, y) - math.lgamma(y + 1) - a * _softplus(-b) - y * _softplus(b)
        if kind == POISSON_IDENTITY:
            shrink = np.exp(-_softplus(b))
            return term, (a + y) * shrink - a * np.exp(-b), (a + y) * shrink**2
        after = polygamma(a + y)
        return term, after[0] - polygamma(a)[0] - _softplus(-b), after[1]
    ways = math.lgamma(n + 1) - math.lgamma(y + 1) - math.lgamma(n - y + 1)
    term = ways + log_rising(a, y) + log_rising(b, n - y) - log_rising(a + b, n)
    if kind == BINOMIAL_IDENTITY:
        mean = (a + y) / (a + b + n)
        return term, mean - a / (a + b), mean * (1 - mean) / (a + b + n + 1)
    hits, misses = polygamma(a + y), polygamma(b + n - y)
    return term, hits[0] - polygamma(a)[0] - misses[0] + polygamma(b)[0], hits[1] + misses[1]


@kernel
def draw(kind: int, a: float, b: float, trials: float) -> float:
    """Draw a count from the forecast that those parameters give, with numba's generator."""
    if np.isnan(trials):
        return np.nan
    if kind < BINOMIAL_LOGIT:
        return float(np.random.poisson(min(np.exp(np.log(np.random.gamma(a, 1.0)) - b), _LARGEST_RATE)))  # noqa: NPY002
    share = np.random.beta(a, b)  # noqa: NPY002
    return float(np.random.binomial(int(trials), share if share >= 0 else 1.0 * (np.random.random() < a / (a + b))))  # noqa: NPY002
