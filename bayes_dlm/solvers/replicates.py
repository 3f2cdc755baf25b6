"""Series drawn from the prior by a compiled likelihood's own engine."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.solvers.problem import Problem


def from_the_prior(problem: Problem, terms: Objective, x: Array, draws: int, rng: np.random.Generator) -> Array | None:
    """Draw series, (draws, n); None if x is so extreme that the problem's own series has no density."""
    if not np.isfinite(terms(problem.y, x)[0]).all():
        return None
    with problem.dated():
        return terms.engine.replicate(problem.y, x, terms.arrays, draws, rng) + problem.undefined
