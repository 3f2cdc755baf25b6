"""Checks of what a model predicts: replicated series, and the calibration of its one-step forecasts."""

from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import probability, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn_of
from bayes_dlm.checks.autocorrelation import autocorrelations
from bayes_dlm.inference.densities import checked_priors
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.limits import check_memory
from bayes_dlm.solvers.problem import Problem

# A wandering series has no level to compare, so these describe its changes.
_STATISTICS: dict[str, Callable[[Array], Array]] = {
    "sd of changes": lambda d: d.std(axis=-1),
    "largest rise": lambda d: d.max(axis=-1),
    "largest fall": lambda d: -d.min(axis=-1),
    "autocorrelation of changes": lambda d: autocorrelations(d, 1)[..., 0],
}


def draw_parameters(problem: Problem, draws: int, rng: np.random.Generator) -> dict[str, Array]:
    """Draw the free parameters from their priors."""
    if not problem.free:
        return {}
    from bayes_dlm.inference import priors

    problem.check_self_contained()
    found = checked_priors(problem)
    return {p.name: priors.draw(found[p.name], (draws, *p.shape), rng) for p in problem.free}


def prior_replicates(problem: Problem, draws: int, rng: np.random.Generator) -> Array:
    """Draw series from the priors, (draws, n); NaN for a draw so extreme that it has none."""
    check_memory("The prior predictive draws", whole("draws", draws) * len(problem.y), "Take fewer draws.")
    series = np.full((draws, len(problem.y)), np.nan)
    for k, x in enumerate(problem.unknowns(draw_parameters(problem, draws, rng), draws)):
        if (drawn := problem.solver.replicate(x, 1, rng)) is not None:
            series[k] = drawn[0]
    return problem.transform.inverse(series)


def posterior_replicates(posterior: Posterior, rng: np.random.Generator) -> Array:
    """Draw one series for each draw of the parameters, (draws, n)."""
    series = posterior.table("Replicated series", len(posterior.problem.y), copies=2)
    warn_of(*posterior.problem.solver.faults("replicates", posterior.centre()))
    for batch in posterior.batches("Replicating"):
        series[batch.rows] = posterior.problem.solver.replicate(batch.x, len(batch.rows), rng, given=batch.y)
    return posterior.problem.transform.inverse(series if posterior.mean is None else series + posterior.mean)


def compare_replicates(y: Array, replicates: Array) -> pd.DataFrame:
    """Return statistics of the series beside those of its replicates, with the share of these above it."""
    seen, rows = ~np.isnan(y), {}
    if seen.sum() < 4:
        raise ValueError("There are too few observations to check: at least 4 are needed.")
    for name, statistic in _STATISTICS.items():
        with np.errstate(invalid="ignore", over="ignore"):  # a series that never changes has no autocorrelation
            actual = statistic(np.diff(y[seen]))
            drawn = statistic(np.diff(replicates[:, seen]))
        drawn = drawn[~np.isnan(drawn)] if np.isfinite(drawn).any() else drawn
        above = np.mean(drawn > actual) + np.mean(drawn == actual) / 2 if np.isfinite(actual + drawn[0]) else np.nan
        rows[name] = (actual, *np.quantile(drawn, [0.05, 0.5, 0.95]), above)
    return pd.DataFrame(rows, ["observed", "lower", "median", "upper", "p_value"], dtype=float).T


def pit_of(posteriors: Sequence[Posterior], weights: Array, rng: np.random.Generator) -> Array:
    """Return the probability below each row under the pool of some fits' one-step forecasts; NaN if one has none."""
    return weights @ [one.one_step().pit(one.problem.y, deepcopy(rng)).mean(axis=0) for one in posteriors]


def coverage(pit: pd.Series, probs: Sequence[float]) -> pd.DataFrame:
    """Return how often the one-step intervals held their observation."""
    nominal = np.array([probability("prob", prob) for prob in probs])
    columns = {
        "coverage": [np.mean(np.abs(pit - 0.5) <= prob / 2) for prob in nominal],
        "se": np.sqrt(nominal * (1 - nominal) / len(pit)),
    }
    return pd.DataFrame(columns, pd.Index(nominal, name="nominal"))
