"""Posterior probabilities over a set of fixed models, updated as each observation arrives.

Each flat direction has the prior that holds as much information as one observation, as in Schwarz's criterion.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arguments import positive
from bayes_dlm._support.messages import listing
from bayes_dlm.checks.evidence import evidence
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem


def weigh(problems: Mapping[str, Problem], prior: Mapping[str, float] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the probabilities after each step, and the mixture's one-step forecasts before it."""
    prior = dict.fromkeys(problems, 1.0) if prior is None else prior
    if not isinstance(prior, Mapping | pd.Series) or set(prior.keys()) != set(problems):
        raise ValueError(f"prior must be a dict with a probability for each of: {listing(problems)}.")
    filters = [Filter.of(problem.solver, "model_probabilities") for problem in problems.values()]
    log_prior = np.log([positive(f"The prior of {name}", prior[name]) for name in problems])
    runs = [
        problem.check(estimating=True, allow_unseen=True, run=problem.run(problem.fixed(f"Model {name!r}")))
        for name, problem in problems.items()
    ]
    found = evidence([(problem, NO_UNKNOWNS) for problem in problems.values()])
    log_marginals = found.loglik - found.flat * np.log(np.maximum(found.observed, 1)) / 2
    log_weights = special.log_softmax(log_prior + np.pad(log_marginals, ((1, 0), (0, 0))), axis=1)
    before, after = np.exp(log_weights[:-1]), np.exp(log_weights[1:])

    cases = list(zip(problems.values(), runs, strict=True))
    predictives = [p.transform.in_units(f.one_step(run)) for f, (p, run) in zip(filters, cases, strict=True)]
    means, variances, _ = np.transpose([predictive.moments() for predictive in predictives], (1, 2, 0))
    mean = (before * means).sum(axis=1)
    var = (before * (variances + (means - mean[:, None]) ** 2)).sum(axis=1)
    terms = np.column_stack([problem.log_scores(run) for problem, run in cases])
    score = special.logsumexp(log_weights[:-1] + terms, axis=1)
    index = next(iter(problems.values())).data.timeline.index.rename("time")
    one_step = pd.DataFrame({"mean": mean, "var": var, "log_score": score}, index)
    return pd.DataFrame(after, index, list(problems)), one_step
