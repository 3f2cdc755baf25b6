"""Where the rate of a series of counts changes many times over, as when a product is launched or withdrawn.

The log of the rate is a random walk, and one that can make such a jump has a large sigma at every step. The mean of its
forecast then grows as exp(h sigma² / 2). A `Step` takes the jump, and leaves sigma to describe the rest.
"""

import numpy as np
from scipy import special

from bayes_dlm.kalman.jit import Array

_SHORTEST = 3  # observations between breaks
_PENALTY = 3.0  # for a break, in log-likelihood, times the log of the number of observations
_LARGE = 4.0  # the least ratio of the rates on the two sides
_FLOOR = 0.05  # the least rate that the effects may explain, as a share of the mean
_MOST = 12  # breaks; with more, jumps are how the series usually moves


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
