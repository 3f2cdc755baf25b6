"""The probability of a count given its signal s, with the derivatives that Laplace's method needs.

Under the log link the mean is μ = size · e^s and the variance μ + φ μ², so φ = 0 is the Poisson. Under the logit link
the count is binomial, and ``size`` is its trials. Other modules pass the link on, and ask here for what depends on it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, inline, kernel
from bayes_dlm.kalman.recursions.special import log_rising, polygamma

LOG_LINK, LOGIT_LINK = range(2)
_LARGEST_SIGNAL = 300.0  # its exponential can still be squared
_SMALL = 1e-4  # below this, a series takes the place of a difference that would cancel
_NEGLIGIBLE = 20.0  # in the log of an integrand, below its peak


class Counts(NamedTuple):
    """A series of counts. A step is missing if y is NaN."""

    link: int
    y: Array
    sizes: Array  # the exposure or the trials


@inline
def log_kernel(link: int, y: float, size: float, phi: float, s: float) -> float:
    """Return the part of log p(y | s) that depends on s."""
    if link == LOGIT_LINK:
        return y * s - size * (max(s, 0.0) + np.log1p(np.exp(-abs(s))))
    mean = size * np.exp(min(s, _LARGEST_SIGNAL))
    if phi * mean < 1e-200:
        return y * min(s, _LARGEST_SIGNAL) - mean
    return y * min(s, _LARGEST_SIGNAL) - (y + 1 / phi) * np.log1p(phi * mean)


@helper
def log_constant(link: int, y: float, size: float, phi: float) -> float:
    """Return the rest of it."""
    if link == LOGIT_LINK:
        return math.lgamma(size + 1) - math.lgamma(y + 1) - math.lgamma(size - y + 1)
    if y == 0:
        return 0.0
    poisson = y * np.log(size) - math.lgamma(y + 1)
    if y * phi < 1e-9:
        return poisson + phi * y * (y - 1) / 2
    rising = log_rising(1 / phi, y) if phi < _SMALL else math.lgamma(y + 1 / phi) - math.lgamma(1 / phi)
    return poisson + rising + y * np.log(phi)


@inline
def derivatives(link: int, y: float, size: float, phi: float, s: float) -> tuple[float, float, float]:
    """Return the slope of log p(y | s) in s; minus its curvature, h; and the slope of log h."""
    if link == LOGIT_LINK:
        odds = np.exp(-abs(s))
        rarer = odds / (1 + odds)
        slope = y - size * rarer if s < 0 else y - size + size * rarer
        return slope, size * rarer * (1 - rarer), np.sign(s) * (2 * rarer - 1)
    mean = size * np.exp(min(s, _LARGEST_SIGNAL))
    damping = 1 / (1 + phi * mean)
    return (y - mean) * damping, mean * damping * (1 + phi * y) * damping, 2 * damping - 1


@inline
def has_phi(link: int) -> bool:
    """Return whether the probability depends on φ."""
    return link == LOG_LINK


@helper
def derivatives_in_phi(y: float, size: float, phi: float, s: float) -> tuple[float, float, float]:
    """Return the derivatives in φ of log p(y | s), of its slope in s, and of log h, if it `has_phi`."""
    mean = size * np.exp(min(s, _LARGEST_SIGNAL))
    z = phi * mean
    pairs = y * (y - 1) / 2
    if y * phi < _SMALL:
        rising = pairs * (1 - phi * (2 * y - 1) / 3 + phi * phi * pairs)
    else:
        rising = (y - (polygamma(y + 1 / phi)[0] - polygamma(1 / phi)[0]) / phi) / phi
    bend = 1 / 2 - 2 * z / 3 + 3 * z * z / 4 if z < _SMALL else (np.log1p(z) - z / (1 + z)) / (z * z)
    damped = mean / (1 + z)
    return rising - y * damped + mean * mean * bend, (mean - y) * damped / (1 + z), y / (1 + phi * y) - 2 * damped


@inline
def first_guess(link: int, y: float, size: float) -> float:
    """Return a signal near the one that this count alone suggests."""
    return np.log((y + 0.5) / (size - y + 0.5 if link == LOGIT_LINK else size))


@helper
def peak(link: int, y: float, size: float, phi: float, f: float, q: float) -> tuple[float, float]:
    """Return the mode of p(y | s) N(s; f, q) for q > 0, and the sd of the normal approximation there."""
    own = first_guess(link, y, size)
    h = derivatives(link, y, size, phi, own)[1]
    s = (f + q * h * own) / (1 + q * h)
    longest = 2.0
    previous = 0.0
    for _ in range(200):
        slope, h, _ = derivatives(link, y, size, phi, s)
        step = (slope - (s - f) / q) / (h + 1 / q)
        longest *= 0.5 if step * previous < 0 else 1.2  # so that it cannot swing from side to side for ever
        previous = min(max(step, -longest), longest)
        s += previous
        if step * step * (h + 1 / q) < 1e-4:
            break
    return s, 1 / np.sqrt(h + 1 / q)


@helper
def _log_average(link: int, y: float, size: float, phi: float, f: float, q: float) -> float:
    """Return the log of the mean of exp(``log_kernel``) over s ~ N(f, q), by the trapezoidal rule."""
    mode, sd = peak(link, y, size, phi, f, q)
    spacing = min(0.8 * sd, 0.6)  # a count of 0 makes a wall about this wide, however large q is
    top = log_kernel(link, y, size, phi, mode) - (mode - f) ** 2 / (2 * q)
    total = 1.0
    for side in (-spacing, spacing):
        for node in range(1, 100_000):
            s = mode + node * side
            drop = log_kernel(link, y, size, phi, s) - (s - f) ** 2 / (2 * q) - top
            if not drop > -_NEGLIGIBLE:
                break
            total += np.exp(drop)
    return top + np.log(total * spacing / np.sqrt(2 * np.pi * q))


@kernel
def _fill_log_probabilities(link: int, y: Array, sizes: Array, phi: Array, f: Array, q: Array, out: Array) -> None:
    for k in range(len(out)):
        if not np.isfinite(y[k] + sizes[k] + f[k] + q[k]):
            out[k] = np.nan
        elif q[k] > 1e-20:
            out[k] = _log_average(link, y[k], sizes[k], phi[k], f[k], q[k])
        else:
            out[k] = log_kernel(link, y[k], sizes[k], phi[k], f[k])
        out[k] += log_constant(link, y[k], sizes[k], phi[k])


def log_probabilities(link: int, y: Array, sizes: Array, phi: Array, f: Array, q: Array) -> Array:
    """Return the log probabilities of counts whose signals are N(f, q). The arrays broadcast together."""
    arrays = np.broadcast_arrays(y, sizes, phi, f, q)
    y, sizes, phi, f, q = (np.array(array, float).ravel() for array in arrays)
    out = np.empty(len(y))
    _fill_log_probabilities(link, y, sizes, phi, f, q, out)
    return out.reshape(arrays[0].shape)


def largest_counts(link: int, sizes: Array) -> Array:
    """Return the largest count that each step can have: its trials, or infinity."""
    return sizes if link == LOGIT_LINK else np.broadcast_to(np.inf, sizes.shape)


def log_odds(link: int, sizes: Array, phi: Array, signal: Array) -> Array:
    """Return the o for which the slope of log h is -tanh(o / 2), under either link."""
    return signal if link == LOGIT_LINK else signal + np.log(phi * sizes + 1e-300)


def draw_counts(link: int, sizes: Array, phi: Array | float, signal: Array, rng: np.random.Generator) -> Array:
    """Draw a count for each signal; NaN where that or its size is unknown."""
    known = ~np.isnan(signal + sizes)
    signal, sizes = np.where(known, signal, 0.0).clip(-_LARGEST_SIGNAL, _LARGEST_SIGNAL), np.where(known, sizes, 0.0)
    if link == LOGIT_LINK:
        return np.where(known, rng.binomial(sizes.astype(np.int64), 1 / (1 + np.exp(-signal))), np.nan)
    shape = 1 / np.maximum(phi, 1e-30)
    mean = sizes * np.exp(signal) * rng.standard_gamma(shape, signal.shape) / shape
    vast = mean > 1e15  # NumPy refuses these, and their noise is lost in rounding
    return np.where(known, np.where(vast, mean.round(), rng.poisson(mean * ~vast)), np.nan)
