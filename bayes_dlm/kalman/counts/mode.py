"""The mode of the signal given the counts, by iterated smoothing; and the normal model that matches it there.

About a signal s, log p(y | ·) is taken to second order. That is the log density of a pseudo-observation s + slope / h
with the variance 1 / h, so smoothing those is one step of Newton's method.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import apart, helper
from bayes_dlm.kalman.counts.count_density import Counts, derivatives, first_guess, log_constant, log_kernel
from bayes_dlm.kalman.counts.twist import Twist, blank_twist, look_ahead, mean_signal
from bayes_dlm.kalman.recursions.system import System

LEAST_CURVATURE = 1e-8  # the pseudo-observations' variances must stay within the filter's digits
_TIGHT = 1e-7  # in the signal. The likelihood of Laplace's method needs this
_NEAR = 0.05  # a bound on the variance that stopping early adds to the log of a particle's weight
_MOST_STEPS = 200


class Expansion(NamedTuple):
    """The signal about which each step was expanded, with the slope and h there; all zero where y is missing."""

    signal: Array
    slope: Array
    h: Array
    twist: Twist
    converged: bool
    quick_loglik: float  # Laplace's less the counts' log probabilities at the signal, up to a constant


@helper
def _expand(counts: Counts, phi: float, signal: Array, slope: Array, h: Array, b: Array) -> None:
    for t in range(len(signal)):
        if not np.isnan(counts.y[t]):
            slope[t], curvature, _ = derivatives(counts.link, counts.y[t], counts.sizes[t], phi, signal[t])
            h[t] = max(curvature, LEAST_CURVATURE)
            b[t] = slope[t] + h[t] * signal[t]


@helper
def _gain(counts: Counts, phi: float, signal: Array, step: Array, pull: Array, new_pull: Array, length: float) -> float:
    """Return the rise in the log posterior along a step. A ``pull`` is minus the slope of the log prior."""
    total = 0.0
    for t in range(len(signal)):
        y = counts.y[t]
        if not np.isnan(y):
            total += log_kernel(counts.link, y, counts.sizes[t], phi, signal[t] + length * step[t])
            total -= log_kernel(counts.link, y, counts.sizes[t], phi, signal[t])
            total -= length * step[t] * (pull[t] + length / 2 * (new_pull[t] - pull[t]))
    return total


@helper
def _start(counts: Counts, guess: Array, signal: Array) -> None:
    for t in range(len(signal)):
        if not np.isnan(counts.y[t]):
            signal[t] = guess[t] if len(guess) else first_guess(counts.link, counts.y[t], counts.sizes[t])


@apart
def find_mode(system: System, counts: Counts, phi: float, guess: Array) -> Expansion:
    """Climb by Newton's method, halving any long step that would go downhill.

    A ``guess`` that has entries is the mode at some other parameters. It then stops as soon as it is near, since
    particles correct any normal model.
    """
    n = len(counts.y)
    twist = blank_twist(system, n)
    room = np.zeros((7, n))
    signal, slope, h, b, step, pull, new_pull = room[0], room[1], room[2], room[3], room[4], room[5], room[6]
    _start(counts, guess, signal)

    previous, loglik = np.inf, 0.0
    converged, is_path = False, False  # a start is no path of the model, so it has no posterior density to compare
    for number in range(_MOST_STEPS):
        _expand(counts, phi, signal, slope, h, b)
        loglik = look_ahead(system, h, b, twist)
        mean_signal(system, twist, step)
        longest = variance = 0.0
        for t in range(n):
            step[t] = step[t] - signal[t] if h[t] > 0 else 0.0
            new_pull[t] = slope[t] - h[t] * step[t]
            longest = max(longest, abs(step[t])) if np.isfinite(step[t]) else np.inf
            variance += h[t] * step[t] ** 4 / 4
        is_rounding = previous <= longest < 1e-4
        converged = longest < _TIGHT or is_rounding or (len(guess) > 0 and longest < 0.5 and variance < _NEAR)
        if number == 0 and len(guess) and longest > 1:
            _start(counts, guess[:0], signal)
            continue
        if converged or longest == np.inf or number == _MOST_STEPS - 1:
            converged |= longest < 0.05
            break
        previous, length = longest, 1.0
        while is_path and length * longest > 0.5 and not _gain(counts, phi, signal, step, pull, new_pull, length) > 0:
            length /= 2
        for t in range(n):
            signal[t] += length * step[t]
            pull[t] += length * (new_pull[t] - pull[t])
        is_path = True
    for t in range(n):
        loglik -= signal[t] * (slope[t] + h[t] * signal[t] / 2)
    return Expansion(signal, slope, h, twist, converged, loglik)


@helper
def pseudo_observations(counts: Counts, phi: float, about: Expansion, y: Array, V: Array, rests: Array) -> float:
    """Set the normal model's y and V, and the ``rests``: each count's log probability less the log density of y.

    Returns the sum of those log probabilities.
    """
    total = 0.0
    for t in range(len(y)):
        count, size = counts.y[t], counts.sizes[t]
        y[t], V[t], rests[t] = np.nan, 1.0, 0.0
        if not np.isnan(count):
            V[t] = 1 / about.h[t]
            y[t] = about.signal[t] + about.slope[t] * V[t]
            own = log_kernel(counts.link, count, size, phi, about.signal[t]) + log_constant(
                counts.link, count, size, phi
            )
            rests[t] = own + 0.5 * (np.log(2 * np.pi * V[t]) + about.slope[t] ** 2 * V[t])
            total += own
    return total
