"""How components evolve in continuous time, as the curves of kalman/recursions/continuous.py."""

from math import comb
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm.components.parameters import Formula
from bayes_dlm.kalman.recursions.continuous import COSINE, IN_G, IN_W, SINE


class Multiple(NamedTuple):
    """A number times a formula, or the number alone."""

    factor: float
    formula: Formula = Formula((), lambda xp: 1.0)


class Curve(NamedTuple):
    """One part of an entry of G or W, as a function of the time Δ into a step. G is the identity elsewhere."""

    matrix: int
    row: int
    column: int
    shape: int
    amplitude: Multiple
    rate: Multiple = Multiple(0.0)
    frequency: Multiple = Multiple(0.0)


def _log_of(damping: str) -> Formula:
    return Formula((damping,), lambda xp, value: xp.log(value))


def random_walk(states: Any, variance: Formula) -> list[Curve]:
    """Return W = w Δ for each of the states."""
    return [Curve(IN_W, i, i, 1, Multiple(1.0, variance)) for i in np.atleast_1d(states)]


def polynomial(variances: list[Formula]) -> list[Curve]:
    """Return the curves of a trend, in which each state is the integral of the next plus a random walk of its own.

    G_ij = Δ^(j-i) / (j-i)!, and the noise of state m gives W_ij the integral of G_im G_jm.
    """
    order = len(variances)
    curves = [Curve(IN_G, i, j, j - i, Multiple(1.0)) for j in range(order) for i in range(j)]
    for m, variance in enumerate(variances):
        for i, j in np.ndindex(m + 1, m + 1):
            power = 2 * m - i - j
            curves.append(Curve(IN_W, i, j, power + 1, Multiple(comb(power, m - i), variance)))
    return curves


def damped_trend(level: Formula, slope: Formula, damping: str) -> list[Curve]:
    """Return the curves of a level that integrates a slope, which decays at the rate b = log(damping).

    With I_k(b) = Δ^k φ_k(bΔ), the slope's noise gives W = w [[4 I_3(2b) - 2 I_3(b), ·], [2 I_2(2b) - I_2(b), I_1(2b)]].
    """
    rate = _log_of(damping)
    b, twice = Multiple(1.0, rate), Multiple(2.0, rate)
    parts = [(0, 0, 3, 4, twice), (0, 0, 3, -2, b), (1, 1, 1, 1, twice)]
    parts += [(i, 1 - i, 2, factor, speed) for i in (0, 1) for factor, speed in ((2, twice), (-1, b))]
    return [
        Curve(IN_G, 0, 1, 1, Multiple(1.0), b),
        Curve(IN_G, 1, 1, COSINE, Multiple(1.0), b),
        *random_walk(0, level),
        *(Curve(IN_W, i, j, k, Multiple(factor, slope), speed) for i, j, k, factor, speed in parts),
    ]


def rotation(first: int, size: int, frequency: Multiple, rate: Multiple = Multiple(0.0)) -> list[Curve]:  # noqa: B008
    """Return the G of a pair of states that turns and decays. Of ``size`` 1, it is the first of the pair alone."""
    entries = [(0, 0, COSINE, 1.0), (1, 1, COSINE, 1.0), (0, 1, SINE, 1.0), (1, 0, SINE, -1.0)][: size**2]
    return [Curve(IN_G, first + i, first + j, shape, Multiple(sign), rate, frequency) for i, j, shape, sign in entries]


def damped_cycle(variance: Formula, frequency: Multiple, damping: str) -> list[Curve]:
    """Return the curves of a cycle with W = w (1 - ρ^(2Δ)) / (1 - ρ²), which is w over one unit of time."""
    rate = _log_of(damping)
    intensity = Formula((*variance.needs, damping), lambda xp, w, rho: w * 2 * xp.log(rho) / xp.expm1(2 * xp.log(rho)))
    noises = [Curve(IN_W, i, i, 1, Multiple(1.0, intensity), Multiple(2.0, rate)) for i in (0, 1)]
    return [*rotation(0, 2, frequency, Multiple(1.0, rate)), *noises]
