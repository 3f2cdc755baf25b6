"""Where a series that is never negative changes many times over, as when a product is launched or withdrawn.

The log of a rate is a random walk, and one that can make such a jump has a large sigma at every step. The mean of its
forecast then grows as exp(h sigma² / 2). A `Step` takes the jump, and leaves sigma to describe the rest. A trend on
any other scale takes the jump for drift and noise, and forecasts more of both.
"""

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array

_SHORTEST = 3  # observations between breaks
_PENALTY = 3.0  # for a break, in log-likelihood, times the log of the number of observations
_LARGE = 4.0  # the least ratio of the rates on the two sides
_FLOOR = 0.05  # the least rate that the effects may explain, as a share of the mean
_MOST = 12  # breaks; with more, jumps are how the series usually moves
_LONG_WAIT, _SHARE_WAITING = 12, 0.1  # the zeros before a launch are so many, or such a share of the series
_DOMINANT = 0.85  # the share of the variance of the square roots that one jump must explain
_ABRUPT = 0.75  # the share of the gap between its two sides that it must cross in one step
_NOTABLE = 4.0  # its least size, as a multiple of the root mean square of the other changes


def _stretches(y: Array, exposure: Array, penalty: float) -> list[int]:
    """Return the edges of the stretches of constant rate that have the best penalised Poisson likelihood."""
    counts, sizes = np.r_[0, y.cumsum()], np.r_[0, exposure.cumsum()]
    best, previous = np.r_[0, np.full(len(y), -np.inf)], np.zeros(len(y) + 1, int)
    for end in range(_SHORTEST, len(y) + 1):
        starts = slice(end - _SHORTEST + 1)
        total = counts[end] - counts[starts]
        scores = best[starts] + special.xlogy(total, total / (sizes[end] - sizes[starts])) - penalty
        best[end], previous[end] = scores.max(), scores.argmax()
    edges = [len(y)]
    while edges[0]:
        edges.insert(0, int(previous[edges[0]]))
    return edges


def positions(y: Array, effects: Array) -> list[int]:
    """Return the first observation after each large break that the columns of ``effects`` do not explain."""
    if len(y) < 2 * _SHORTEST:
        return []
    columns = effects - effects.mean(axis=0)
    explained = y.mean() + columns @ np.linalg.lstsq(columns, y - y.mean(), rcond=None)[0]
    exposure = np.maximum(explained / y.mean(), _FLOOR)
    dispersion = max(np.mean(np.diff(y - explained) ** 2) / 2 / y.mean(), 1)
    edges = _stretches(y, exposure, _PENALTY * np.log(len(y)) * dispersion)
    log_rates = np.log((np.add.reduceat(y, edges[:-1]) + 0.5) / np.add.reduceat(exposure, edges[:-1]))
    found = [edge for edge, change in zip(edges[1:-1], np.diff(log_rates), strict=True) if abs(change) > np.log(_LARGE)]
    return found if len(found) <= _MOST else []


def zeros_before_launch(y: Array) -> int:
    """Return the length of a leading run of zeros that is unlike the rest of the series; 0 if there is none."""
    active = np.flatnonzero(y)
    if len(active) < 2 or (y < 0).any():
        return 0
    wait, longest_pause = int(active[0]), np.diff(active, append=len(y)).max() - 1
    is_long = wait >= max(_SHORTEST, min(_LONG_WAIT, _SHARE_WAITING * len(y)))
    return wait if is_long and wait > 2 * longest_pause and 2 * len(active) > len(y) - wait else 0


def dominant_jump(y: Array) -> list[int]:
    """Return the first observation after an abrupt and lasting change that is most of what the series does, if any."""
    if len(y) < 2 * _SHORTEST or (y < 0).any() or not np.ptp(y):
        return []
    z, count = np.sqrt(y / y.max()), len(y)
    splits = np.arange(_SHORTEST, count - _SHORTEST + 1)
    explained = (z - z.mean()).cumsum()[splits - 1] ** 2 / (splits * (count - splits))
    at = int(splits[explained.argmax()])
    before, after, changes = z[:at].mean(), z[at:].mean(), np.abs(np.diff(z))
    is_dominant = explained.max() > _DOMINANT * z.var() and max(before, after) ** 2 > _LARGE * min(before, after) ** 2
    least = max(_ABRUPT * abs(after - before), _NOTABLE * np.sqrt(np.mean(np.delete(changes, at - 1) ** 2)))
    return [at] if is_dominant and changes[at - 1] > least else []
