"""Whether a series has a cycle: swings that return at a rough period, which is none of the calendar's.

A trend takes every swing for a lasting change, so its forecasts of such a series spread without limit.
"""

from collections.abc import Iterable

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.harmonics import Cycle
from bayes_dlm.components.priors import Prior

_SHORTEST = 3.0  # steps
_FEWEST_CYCLES = 5  # a random walk often seems to have fewer
_CLEAR = 0.7  # the least rise in the autocorrelation from half a period to a whole one,
_BEYOND_CHANCE = 6.5  # and the same in units of its standard error under white noise
_HARMONICS = np.arange(1, 7)  # of a season, which its changes of shape leave in the residuals
_SAME = 0.15  # periods that differ by this share are taken for one,
_RESOLVED = 2.0  # unless the series holds this many more cycles of the shorter
_LEEWAY = 4 / 3  # the factor by which the prior lets the period differ from the one found


def period_of(z: Array, steps: Array, effects: Array, seasonal: Iterable[float]) -> float | None:
    """Return the period of a clear cycle in what a line and the effects leave of z, unless a season explains it."""
    if len(z) < _FEWEST_CYCLES * _SHORTEST:
        return None
    columns = np.column_stack([steps, effects])
    columns = columns - columns.mean(axis=0)
    columns /= np.abs(columns).max(axis=0).clip(min=np.finfo(float).tiny)
    scaled = (z - z.mean()) / np.ptp(z)
    residuals = np.zeros(np.ptp(steps) + 1)
    residuals[steps - steps[0]] = scaled - columns @ np.linalg.lstsq(columns, scaled, rcond=None)[0]

    size = 8 * len(residuals)
    power, frequencies = np.abs(np.fft.rfft(residuals, size)) ** 2, np.fft.rfftfreq(size)
    allowed = (frequencies >= _FEWEST_CYCLES / len(residuals)) & (frequencies <= 1 / _SHORTEST)
    period = float(1 / frequencies[allowed][power[allowed].argmax()])
    apart = min(_SAME / period, _RESOLVED / len(residuals))
    if any((np.abs(_HARMONICS / season - 1 / period) < apart).any() for season in seasonal):
        return None
    covariances = np.fft.irfft(power)
    rise = (covariances[round(period)] - covariances[round(period / 2)]) / covariances[0]
    return period if rise > max(_CLEAR, _BEYOND_CHANCE / np.sqrt(len(z))) else None


def component(period: float) -> Cycle:
    """Return a stationary cycle of about that period."""
    return Cycle(Prior("Uniform", lower=round(period / _LEEWAY, 1), upper=round(period * _LEEWAY, 1)))
