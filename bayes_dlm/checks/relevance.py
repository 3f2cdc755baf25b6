"""The effects of a fit's regressors on one scale."""

import numpy as np
import pandas as pd

from bayes_dlm.components.regressions import Regression
from bayes_dlm.inference.posterior import Posterior, static_coefficients
from bayes_dlm.inference.summaries import central


def standardised_effects(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Return the effect of one sd of each column that has a static coefficient, the largest first."""
    problem = posterior.problem
    pieces, spreads = problem.layout.pieces, problem.observed_design().std(axis=0)
    states = [
        i for i in static_coefficients(problem) if isinstance(pieces[problem.layout.block[i]].component, Regression)
    ]
    if not states:
        raise ValueError("relevance needs a Regression with static coefficients. For those that drift, use states.")
    names = pd.Index([problem.spec.states[i] for i in states], name="column")
    effects = np.column_stack([posterior[name].ravel() for name in names]) * spreads[states]
    positive = (effects > 0).mean(axis=0)
    table = central(effects, prob, names).assign(sign_probability=np.maximum(positive, 1 - positive))
    return table.sort_values("mean", key=np.abs, ascending=False, kind="stable")
