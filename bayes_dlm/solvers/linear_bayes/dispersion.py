"""Detecting counts that vary more than their family allows.

A model without a place for that variation puts it into the evolution: the discount falls, the residuals look
fine, and the forecasts explode. So the test is a likelihood ratio against the same model with independent
noise on the linear predictor.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.specification import Specification, with_observation_noise
from bayes_dlm.families.counts import Counts
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.modes import find_peaks
from bayes_dlm.solvers.overdispersion import LEAST_GAIN, LEAST_RATIO, overdispersion_message
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.surface import Surface

_MOST_PERSISTENCE = 0.5  # an autocorrelation about zero


def _with_a_free_level(problem: Problem) -> Specification:
    """Return the model with a noise on its level, so that a fast level is not taken for independent noise."""
    levels = [piece.component.states[0] for piece in problem.layout.pieces if piece.is_level]
    return problem.spec.replace(**{f"{name}_sigma": "auto" for name in levels[:1]})


def _errors_persist(surface: Surface, z: Array) -> bool:
    """Return whether successive errors are alike, so that the noise stands in for a wrong mean."""
    run = surface.problem.run(surface.problem.unknowns(surface.values(z)))
    errors = Filter.of(surface.problem.solver, "fit").one_step(run).standardised(run.y)[0, run.scored]
    return bool(errors[1:] @ errors[:-1] > _MOST_PERSISTENCE * errors @ errors)


def overdispersion(problem: Problem, family: Counts, x: Array) -> str:
    """Return a message if the counts are over-dispersed, or nothing. x has the estimates."""
    if any(p.shape for p in problem.free):
        return ""
    scored = int((~np.isnan(problem.y)).sum())
    plain = problem.likelihood(x)[0].sum()
    spec = _with_a_free_level(problem)
    if spec.free_parameters:
        plain = max(plain, find_peaks(Surface(problem.under(spec), scored), 2)[0].height)
    surface = Surface(problem.under(with_observation_noise(spec)), scored)
    best = find_peaks(surface, 2)[0]
    sigma = surface.values(best.z)["obs_sigma"]
    ratio = 1 + sigma**2 * family.information(problem.y, problem.data)
    if best.height - plain < LEAST_GAIN or ratio < LEAST_RATIO or _errors_persist(surface, best.z):
        return ""
    return overdispersion_message(family, f'ARMA(0, sigma=Prior("HalfNormal", sigma={sigma:.2g}))')
