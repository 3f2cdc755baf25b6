"""Choosing the factors of the likelihood that estimates F or G under a flat start."""

import numpy as np

from bayes_dlm.kalman.entries import flat_prior
from bayes_dlm.kalman.entries.engine import FLAT_PRIOR_ENGINE, Objective
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.solvers.problem import Problem


def corrected(problem: Problem) -> Objective | None:
    """Return the likelihood of flat_prior.py, or None where it equals the product of the one-step densities."""
    flat = flat_states(problem.packed.known())
    pieces = [piece for piece in problem.layout.pieces if piece.states[0] in flat]
    growths = [flat_prior.Growth(piece.states, piece.growth == "signal") for piece in pieces if piece.growth]
    opening = problem.y[problem.first :][: len(flat)]
    alone = len(pieces) == len(growths) == 1 and growths[0].observable and not np.isnan(opening).any()
    if alone or not pieces:
        return None
    return Objective(FLAT_PRIOR_ENGINE, flat_prior.join(problem.packed, growths, len(problem.y)))
