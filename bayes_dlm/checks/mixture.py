"""Posterior probabilities over a set of fixed models, updated as each observation arrives."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm.messages import listing, positive
from bayes_dlm.spec.problem import Problem


def weigh(problems: Mapping[str, Problem], prior: Mapping[str, float] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the probabilities after each step, and the mixture's one-step forecasts before it.

    Only the observations that every model scores count as evidence.
    """
    prior = dict.fromkeys(problems, 1.0) if prior is None else prior
    if set(prior) != set(problems):
        raise ValueError(f"prior must give a probability for each of: {listing(problems)}.")
    runs = [
        problem.check(estimating=True, waiting=True, run=problem.run(problem.fixed(f"Model {name!r}")))
        for name, problem in problems.items()
    ]
    terms = np.column_stack([run.terms for run in runs])
    shared = ~np.isnan(terms).any(axis=1, keepdims=True)
    evidence = np.cumsum(
        np.vstack(
            [np.log([positive(f"The prior of {name}", prior[name]) for name in problems]), np.where(shared, terms, 0)]
        ),
        axis=0,
    )
    weights = special.softmax(evidence, axis=1)
    means, variances, _ = np.transpose(
        [p.one_step(run).moments() for p, run in zip(problems.values(), runs, strict=True)], (1, 2, 0)
    )
    mean = (weights[:-1] * means).sum(axis=1)
    var = (weights[:-1] * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)
    score = np.where(shared[:, 0], np.diff(special.logsumexp(evidence, axis=1)), np.nan)
    index = next(iter(problems.values())).data.timeline.index.rename("time")
    return pd.DataFrame(weights[1:], index, list(problems)), pd.DataFrame(
        {"mean": mean, "var": var, "log_score": score}, index
    )
