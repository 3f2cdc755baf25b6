"""The effects of a fit's regressors on one scale."""

from itertools import product

import numpy as np
import pandas as pd

from bayes_dlm.components.regressions import Regression
from bayes_dlm.inference.posterior import Posterior, static_coefficients
from bayes_dlm.inference.summaries import central
from bayes_dlm.kalman.recursions.run import per_step


def standardised_effects(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Return the effect of one sd of each column that has a static coefficient, the largest first."""
    problem, view = posterior.problem, posterior.problem.view
    static = {problem.spec.states[i] for i in static_coefficients(problem)}
    spreads = {}
    for piece in (piece for piece in view.layout.pieces if isinstance(piece.component, Regression)):
        design = per_step(np.atleast_2d(piece.block(view.steps).F), problem.length)
        for (state, values), column in product(zip(piece.component.states, design.T, strict=True), range(view.width)):
            spreads[view.name_of(state, column)] = values[problem.observed[view.rows_of(column)]].std()
            spreads[state] = values[problem.active].std()  # that of one series, or of one that several share
    if not (names := [name for name in spreads if name in static]):
        raise ValueError("relevance needs a Regression with static coefficients. For those that drift, use states.")
    effects = np.column_stack([posterior[name].ravel() * spreads[name] for name in names])
    positive = (effects > 0).mean(axis=0)
    table = central(effects, prob, pd.Index(names, name="column"))
    table = table.assign(sign_probability=np.maximum(positive, 1 - positive))
    return table.sort_values("mean", key=np.abs, ascending=False, kind="stable")
