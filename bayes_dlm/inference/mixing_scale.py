"""A scale on which a mixing variable is nearly standard normal, whatever its degrees of freedom.

Given many mixing variables, the degrees of freedom are almost fixed. Given them on this scale, they can move.
"""

from typing import Any

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array


def log_moments(dof: Any) -> tuple[Any, Any]:
    """Return about the mean and sd of log m."""
    return 1 / dof, (2 / dof + 2 / dof**2) ** 0.5


def log_prior(dof: Array, misfit: Array, count: int) -> Array:
    """Return the log density of so many log m, from the sum of their ``misfits``."""
    half = dof / 2
    stirling = np.log(half / (2 * np.pi)) / 2 - 1 / (12 * half)
    return count * np.where(half > 1e3, stirling, half * np.log(half) - half - special.gammaln(half)) - half * misfit


def misfits(log_m: Array) -> Array:
    """Return log m + 1 / m - 1."""
    return log_m + np.expm1(-log_m)
