"""Whittaker's smoother as a DLM.

The trend x that minimises Σ (y - x)² + Σ (Δ^order x)² / ratio is the diffuse smoother's mean for a
polynomial trend whose last state has ``ratio`` times the observation variance. So it takes O(n) work.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm.classical.mle import maximise
from bayes_dlm.components.observation import Observation
from bayes_dlm.components.priors import Ratio
from bayes_dlm.components.seasons import Seasonal
from bayes_dlm.components.specification import Specification
from bayes_dlm.components.trends import Trend
from bayes_dlm.kalman.smoothing.smoother import Smooth
from bayes_dlm.solvers.abilities import LinearNormal
from bayes_dlm.solvers.normal_specification import NormalSpecification
from bayes_dlm.solvers.problem import Problem


class Graduation(NamedTuple):
    """The smoothed states, with covariances that are to be multiplied by ``scale``."""

    problem: Problem
    smooth: Smooth
    scale: float
    variances: list[float]  # of the observation, the trend and any seasonal


def graduate(y: Any, order: int, ratio: float | None, period: int | None, seasonal_ratio: float | None) -> Graduation:
    """Smooth y, estimating by maximum likelihood the observation variance and any ratio that is None."""
    if period is None and seasonal_ratio is not None:
        raise ValueError("seasonal_ratio needs a period.")
    ratios = [ratio] if period is None else [ratio, seasonal_ratio]
    for value in ratios:
        if value is not None and not (is_number(value) and 0 <= value < np.inf):
            raise ValueError(f"A ratio must be zero or positive, or None to estimate it, not {value!r}.")

    def build(V: Any, noises: list[Any]) -> Specification:
        trend = Trend(order, variance=[0.0] * (whole("order", order) - 1) + noises[:1])
        return NormalSpecification(
            [trend] if period is None else [trend, Seasonal(period, variance=noises[1])], Observation(variance=V)
        )

    if None in ratios:
        free = Problem.read(build(None, [value and Ratio(value) for value in ratios]), y)
        found = maximise(free, 4).params
        names = [f"{free.spec.states[order - 1]}_variance", "seasonal_variance"]
        variances = [found["obs_variance"], *(found.get(name, 0.0) for name in names[: len(ratios)])]
        problem = Problem(build(variances[0], variances[1:]), free.data)
        scale = 1.0
    else:
        problem = Problem.read(build(1.0, ratios), y)
        scale = float(np.nanmean(problem.check(estimating=True).residuals ** 2))
        variances = [scale, *(scale * float(value or 0) for value in ratios)]
    smooth = LinearNormal.of(problem.solver, "whittaker").smooth(problem.fixed("whittaker"))
    return Graduation(problem, smooth, scale, variances)
