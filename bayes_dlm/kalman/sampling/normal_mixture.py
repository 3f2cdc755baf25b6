"""The CDF of a mixture of normals and its derivatives, from which a forecast's quantiles follow.

A first forecast waits for this to compile, so it is one small loop.
"""

import math

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import inline, loop

ORDER = 6  # the highest derivative
_PEAK = 1 / math.sqrt(2 * math.pi)


@inline
def _tail_over_bell(z: float) -> float:
    """Return Φ(-z) / exp(-z² / 2) for z ≥ 0, by Hart's rational function. That gives Φ to within 1e-15."""
    above = ((0.0352624965998911 * z + 0.700383064443688) * z + 6.37396220353165) * z + 33.912866078383
    above = ((above * z + 112.079291497871) * z + 221.213596169931) * z + 220.206867912376
    below = ((0.0883883476483184 * z + 1.75566716318264) * z + 16.064177579207) * z + 86.7807322029461
    below = (((below * z + 296.564248779674) * z + 637.333633378831) * z + 793.826512519948) * z + 440.413735824752
    return above / below


@loop
def add_derivatives(y: Array, mean: Array, inverse_sd: Array, counts: Array, sums: Array) -> None:
    """Add the members' CDFs at y and their derivatives to ``sums`` (steps, ORDER + 1), each ``counts`` times.

    ``mean`` and ``inverse_sd`` are (members, steps). The k-th derivative of Φ is φ times Hermite's polynomial k - 1
    at -z.
    """
    for member in range(len(mean)):
        for t in range(len(y)):
            u = inverse_sd[member, t]
            w = (mean[member, t] - y[t]) * u  # -z
            square = w * w
            bell = counts[member] * math.exp(-0.5 * square)
            tail = bell * _tail_over_bell(abs(w))
            sums[t, 0] += tail if w > 0 else counts[member] - tail
            density = _PEAK * bell * u
            u2 = u * u
            sums[t, 1] += density
            sums[t, 2] += density * u * w
            sums[t, 3] += density * u2 * (square - 1)
            sums[t, 4] += density * u2 * u * w * (square - 3)
            sums[t, 5] += density * u2 * u2 * ((square - 6) * square + 3)
            sums[t, 6] += density * u2 * u2 * u * w * ((square - 10) * square + 15)
