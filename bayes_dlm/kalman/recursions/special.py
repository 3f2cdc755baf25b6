"""Log-gamma and its derivatives, for real arguments or ones with a tiny imaginary part.

Each climbs to an argument of at least 12 by its recurrence and then sums Stirling's series.
"""

from typing import Any

import numpy as np

from bayes_dlm.kalman.compiling.jit import helper

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B_2, B_4, ...


@helper
def polygamma(x: Any) -> tuple[Any, Any, Any]:
    """Return ψ(x), ψ'(x) and ψ''(x) for positive x."""
    first = second = third = 0.0 * x
    while 0 < x.real < 12:
        u = 1 / x
        first = first - u
        second = second + u * u
        third = third - 2 * u * u * u
        x = x + 1
    u = 1 / x
    first = first + np.log(x) - u / 2
    second = second + u + u * u / 2
    third = third - u * u * (1 + u)
    power = u * u
    for k, b in enumerate(_BERNOULLI):
        first -= b / (2 * k + 2) * power
        second += b * power * u
        third -= b * power * u * u * (2 * k + 3)
        power *= u * u
    return first, second, third


@helper
def log_rising(x: Any, k: float) -> Any:
    """Return log Γ(x + k) - log Γ(x), without the cancellation that a large x would cause."""
    total = 0.0 * x
    while 0 < x.real < 12:
        total += np.log(x / (x + k))
        x = x + 1
    total += (x - 0.5) * log1p(k / x) + k * (np.log(x + k) - 1)
    near, far = 1 / x, 1 / (x + k)
    near_square, far_square = near * near, far * far
    for j, b in enumerate(_BERNOULLI):
        total += b / ((2 * j + 1) * (2 * j + 2)) * (far - near)
        near = near * near_square
        far = far * far_square
    return total


@helper
def log1p(x: Any) -> Any:
    """Return log(1 + x), to first order in the imaginary part."""
    return np.log1p(x.real) + (x - x.real) / (1 + x.real)
