"""Whether the holidays of a series fit better if its labels are at the other end of their steps.

The check must be cheap, and must not depend on the model's parameters. So it takes a small model of its own: a local
level, annual harmonics, the regressors, and normal holiday effects. The cosine transform makes that level's covariance
diagonal, which leaves a ridge regression.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.series import Data
from bayes_dlm.series.calendar import DAY, YEAR, local_times, step_length

_RATIOS = (1e-3, 0.03, 0.3, 3.0, 100.0)  # of the level's variance to the observation's
_SCALES = np.r_[0, np.geomspace(0.1, 1e6, 15)]  # the same for the holidays' effects, at a share of 1
_HARMONICS = 6
_FEWEST, _MOST = 20, 500  # observations in a half of the series
_LEAST_DOF = 8
_IN_EACH_HALF, _IN_ALL = 3.0, 10.0  # the gains in the log-likelihood that count


def _background(data: Data, rows: Array) -> Array:
    """Return the columns that explain a series without its holidays."""
    days, step = local_times(data.timeline.index)[rows] // DAY, step_length(data.timeline)
    harmonics = np.arange(1, min(_HARMONICS, YEAR // step // 2) + 1)
    angles = 2 * np.pi * np.outer(days * (DAY / YEAR), harmonics)
    weekdays = days[:, None] % 7 == np.unique(days % 7)[1:]
    regressors = [np.nan_to_num(x[rows]) for x in data.X.values()]
    varying = [(x - x.mean()) / np.ptp(x) for x in regressors if np.ptp(x)]
    return np.column_stack([np.cos(angles), np.sin(angles), weekdays, *varying])


def _gain(y: Array, background: Array, taken: Array, other: Array) -> float:
    """Return how much higher the log-likelihood is with the other shares, each at its best variances."""
    from scipy.fft import dct
    from scipy.linalg import orth

    if not np.ptp(y):
        return 0.0
    columns = [(y[:, None] - y.mean()) / np.ptp(y), background, *(x[:, x.any(axis=0)] for x in (taken, other))]
    columns = [dct(x, axis=0, norm="ortho")[1:] if x.size else x[1:] for x in columns]
    walk = 1 / (2 - 2 * np.cos(np.pi * np.arange(1, len(y)) / len(y)))
    span = orth(columns[1], 1e-6)
    best = np.full(2, -np.inf)
    for ratio in _RATIOS:
        sd = np.sqrt(1 + ratio * walk)[:, None]
        basis = np.linalg.qr(span / sd)[0]
        z, *readings = (x / sd - basis @ (basis.T @ (x / sd)) for x in (columns[0], *columns[2:]))
        dof, total = len(z) - basis.shape[1], float((z**2).sum())
        if dof < _LEAST_DOF or total < 1e-20:
            return 0.0
        volume = np.log(sd).sum() + np.linalg.slogdet(basis.T @ (span / sd))[1]
        for k, shares in enumerate(readings):
            sizes, axes = np.linalg.eigh(shares.T @ shares)
            spread = 1 + _SCALES[:, None] * sizes.clip(0)
            explained = _SCALES * ((axes.T @ shares.T @ z)[:, 0] ** 2 / spread).sum(axis=1)
            left = np.maximum(total - explained, 1e-9 * total)
            best[k] = max(best[k], (-dof / 2 * np.log(left) - np.log(spread).sum(axis=1) / 2 - volume).max())
    return float(best[1] - best[0])


def gain_from_other_reading(data: Data, taken: Array, other: Array) -> float:
    """Return the gain in the log-likelihood from other shares of the holidays, (n, effects), if it is large; else 0.

    Each half of the series must show it, so that an outlier next to a holiday is not enough.
    """
    rows = np.flatnonzero(~np.isnan(data.y))[-2 * _MOST :]
    if len(rows) < 2 * _FEWEST:
        return 0.0
    gains = []
    for half in np.array_split(rows, 2):
        gains.append(_gain(data.y[half], _background(data, half), taken[half], other[half]))
        if gains[-1] < _IN_EACH_HALF:
            return 0.0
    return sum(gains) if sum(gains) > _IN_ALL else 0.0
