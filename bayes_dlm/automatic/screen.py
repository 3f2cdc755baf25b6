"""A quick regression that ranks seasons and transforms before anything is sampled.

The series is a random walk with drift, plus noise, plus fixed effects. So its changes are a regression whose errors
have a tridiagonal covariance, however the gaps fall, and all but the ratio of the two variances has a closed form. That
still holds if the noise is an AR(1), once each value has lost the share of the last that the noise would carry over.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_dlm._support.arrays import Array

_RATIOS = (1e4, 1.6, 0.27, 0.05, 0.0026)  # of the walk's variance to the noise's: MA coefficients from 0 to 0.95
_OF_SHORT_STEPS = [(ratio, phi) for phi in (0.5, 0.8, 0.93) for ratio in (0.05, 0.005, 0.0005)]
_ROUNDING = 1e-12  # of a value, as a share of its size
_ALIKE = 1e-7  # columns that differ by this share of their spread cannot be told apart
_SPARE = 3  # the fewest changes that a regression must leave unexplained, to be judged


class Screened(NamedTuple):
    """How well the regression fits."""

    loglik: float
    aicc: float  # inf if there are too few observations to say, or the effects cannot be told apart
    is_exact: bool


def independent(columns: Array, *given: Array) -> Array:
    """Return the columns, without any that the given ones and those before it make up."""
    basis, kept = np.linalg.qr(np.column_stack(given))[0], []
    for k, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        if np.linalg.norm(rest) > _ROUNDING * np.linalg.norm(column) + _ALIKE * np.linalg.norm(column - column.mean()):
            basis = np.linalg.qr(np.column_stack([basis, rest]))[0]
            kept.append(k)
    return columns[:, kept]


def _whitened(columns: Array, gaps: Array, ratio: float, phi: float) -> tuple[Array, float]:
    """Return the columns' changes with independent errors, and the log determinant of their covariance."""
    carried = np.r_[0, phi**gaps]
    stretch, walk, noise = 1 / (1 - carried), np.r_[0, ratio * gaps], 1 - carried**2
    values = stretch[:, None] * (columns - carried[:, None] * np.roll(columns, 1, axis=0))
    own = stretch**2 * (walk + noise)  # the variance of what a step's shocks add to its change,
    passed = (1 - stretch) ** 2 * walk + stretch**2 * noise  # and to the next
    between = stretch * (1 - stretch) * walk - stretch**2 * noise
    root = linalg.cholesky_banded([own[1:] + passed[:-1], between[1:]], lower=True)
    return linalg.solve_banded((1, 0), root, np.diff(values, axis=0)), 2 * np.log(root[0] / stretch[1:]).sum()


def screen(z: Array, steps: Array, effects: Array, persistent: bool = False) -> Screened:
    """Regress the values z, which were seen at these steps, on a drift and the columns of ``effects``.

    The noise of short steps may be ``persistent``. A walk that had to follow it would hide a slow pattern.
    """
    count, coefficients = len(z) - 1, effects.shape[1] + 1
    if count - coefficients < _SPARE:
        return Screened(-np.inf, np.inf, False)
    columns = np.column_stack([steps, effects - effects.mean(axis=0), z])  # an offset would make its changes look nil
    sizes = np.abs(columns).max(axis=0).clip(min=np.finfo(float).tiny)
    changes = np.diff(columns / sizes, axis=0)
    loglik, variance = -np.inf, np.inf
    for ratio, phi in [(ratio, 0.0) for ratio in _RATIOS] + _OF_SHORT_STEPS * persistent:
        white, log_determinant = _whitened(columns / sizes, np.diff(steps), ratio, phi)
        slopes, _, rank, _ = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=_ALIKE)
        if rank < coefficients:
            return Screened(-np.inf, np.inf, False)
        # Rounding is all that an exact fit leaves. It is the same for every such fit, so the smallest wins.
        is_exact = bool(np.abs(changes[:, -1] - changes[:, :-1] @ slopes).max() < _ROUNDING)
        variance = _ROUNDING**2 if is_exact else float(np.mean((white[:, -1] - white[:, :-1] @ slopes) ** 2))
        loglik = max(loglik, -(count * np.log(variance) + log_determinant) / 2 - count * np.log(sizes[-1]))
    parameters = coefficients + 1
    return Screened(loglik, -2 * loglik + 2 * parameters * count / (count - parameters - 1), is_exact)
