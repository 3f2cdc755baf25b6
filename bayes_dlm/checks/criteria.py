"""Information criteria that can be compared between any models of the same data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.checks.evidence import evidence
from bayes_dlm.solvers.abilities import Approximate
from bayes_dlm.solvers.coordinates import Coordinates
from bayes_dlm.solvers.problem import Problem


def check_same_data(problems: Mapping[str, Problem]) -> None:
    """Refuse to compare fewer than two models, or models of different data."""
    if len(problems) < 2:
        raise ValueError("compare needs a dictionary of at least two fits.")
    (first, reference), *others = problems.items()
    for name, other in others:
        a, b = reference.data, other.data
        if not (reference.view.index.equals(other.view.index) and np.array_equal(a.y, b.y, equal_nan=True)):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data, so their scores cannot be compared."
            )
        if reference.family.measure != other.family.measure:
            raise ValueError(
                f"One of {first!r} and {name!r} gives densities and the other probabilities, which cannot be compared."
            )


def rank(estimates: Mapping[str, tuple[Problem, Array]]) -> pd.DataFrame:
    """Return AIC and BIC for each problem at its estimate x, the least AIC first."""
    problems = {name: problem for name, (problem, _) in estimates.items()}
    check_same_data(problems)
    if len({np.isnan(problem.y).tobytes() for problem in problems.values()}) > 1:
        raise ValueError("The models ignore different observations. Give them the same ones, or use a Pulse for each.")
    if len({isinstance(problem.solver, Approximate) for problem in problems.values()}) > 1:
        raise ValueError(
            "Linear Bayes and the exact method approximate the likelihood in different ways, so their estimates cannot "
            "be ranked together. Give the models one method, or compare their fits."
        )
    loglik, flat, observed = (values[-1] for values in evidence(list(estimates.values())))
    parameters = np.array([len(Coordinates(problem.free)) for problem in problems.values()])
    columns = {
        "aic": 2 * (parameters + flat) - 2 * loglik,
        "bic": np.log(observed) * (parameters + flat) - 2 * loglik,
        "loglik": loglik,
        "parameters": parameters,
        "flat_states": flat,
        "observations": observed,
    }
    table = pd.DataFrame(columns, list(estimates)).sort_values("aic", kind="stable")
    table.insert(1, "aic_diff", table["aic"] - table["aic"].min())
    table.insert(3, "bic_diff", table["bic"] - table["bic"].min())
    return table
