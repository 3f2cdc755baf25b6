"""Forecasts in O(np) for a model that can be differenced. Only ``GaussianSolver._is_differenced`` allows this route."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.recursions.packed import Packed
from bayes_dlm.kalman.routes.differenced_smoothing import DifferencedSmoother
from bayes_dlm.solvers.problem import Problem

_MANY_STATES = 20  # with fewer, the filter in lanes is as quick as differencing
_EIGEN_COST = 3  # for the cube of the horizon, where a step of the filter costs the square of the states


def forecast(
    arrays: Packed, xs: Array, ys: Array, future: Problem, rng: np.random.Generator
) -> tuple[Predictive, Array] | None:
    """Return the forecasts of a differenced model with a path for each; None if filtering is quicker, or surer."""
    steps, states = len(future.y), len(future.sizes)
    is_plain = len(future.packed.known().G) == 1
    if not is_plain or states < _MANY_STATES or _EIGEN_COST * steps**3 > ys.shape[1] * states**2:
        return None
    if (found := DifferencedSmoother(arrays, ys.shape[1] + steps).forecast(xs, ys)) is None:
        return None
    mean, root, V = found
    spread = np.einsum("cik,cik->ci", root, root)
    paths = mean + np.einsum("cik,ck->ci", root, rng.standard_normal(mean.shape))
    return Predictive(mean, spread, np.maximum(spread - V[:, None], 0), np.full(mean.shape, np.inf)), paths
