"""Simulation-based calibration.

Draw parameters from their priors, then states and a series; fit; rank the truth among the posterior's
draws. If every step from the priors to FFBS is right, the ranks are uniform.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.jobs import run_all
from bayes_dlm.checks.predictive import draw_parameters
from bayes_dlm.inference.posterior import sample
from bayes_dlm.inference.settings import Settings
from bayes_dlm.kalman.recursions.filter import usual_W
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.problem import Problem

KEPT = 99  # draws, thinned so that they are nearly independent
BINS = 10
_ROUNDING = 1e-6  # as a share of the states' noise. It is the root of what rounding leaves in a variance


def _simulates_states(problem: Problem) -> bool:
    """Return whether the true states are drawn first. Only in a filter can their noise depend on the series."""
    return not isinstance(problem.solver, Filter) or problem.solver.simulates_states


def _rank(problem: Problem, settings: Settings) -> dict[str, float]:
    rng = np.random.default_rng(settings.seed)
    truth = {name: values[0] for name, values in draw_parameters(problem, 1, rng).items()}
    y, states = problem.solver.simulate(problem.unknowns(truth), rng)
    posterior = sample(problem.with_rows(problem.transform.inverse(y)), settings).thinned(KEPT)
    ranks: dict[str, float] = {  # of a vector, the first entry
        name: int((posterior[name].reshape(posterior.size, -1)[:KEPT, 0] < np.ravel(value)[0]).sum())
        for name, value in truth.items()
    }
    if not _simulates_states(problem):  # the true states would come from the sampler under test
        return ranks
    view = posterior.problem.view
    paths = np.concatenate([p for _, p in posterior.paths(None, "ffbs")])[:KEPT]
    system = posterior.problem.packed.system(posterior.x[0])
    paths[:, np.ptp(paths, axis=0) * system.unit <= _ROUNDING * usual_W(system) ** 0.5] = np.nan  # known, so unranked
    paths, states = view.states(paths), view.states(states)
    for piece, column in product(view.layout.pieces, range(view.width)):
        i, name = piece.states[0], view.name_of(piece.component.states[0], column)
        for label, t in (("first", 0), ("middle", problem.length // 2), ("last", problem.length - 1)):
            row = t * view.width + column
            drawn = paths[:, row, i]
            ranks[f"{name}, {label}"] = np.nan if np.isnan(drawn).any() else int((drawn < states[row, i]).sum())
    return ranks


def simulate_ranks(
    problem: Problem, simulations: int, settings: Settings, workers: int | None, client: Any
) -> pd.DataFrame:
    """Return the rank of the truth, from 0 to 99, for each simulation (rows) and quantity."""
    if settings.chains * settings.draws < KEPT:
        raise ValueError(f"Calibration needs at least {KEPT} draws in all.")
    if not problem.free and not _simulates_states(problem):
        raise ValueError(
            "There is nothing to calibrate: every parameter is fixed, and a DGLM with a discount or a NonLinear has "
            "no true states apart from those that its own sampler draws. Free a parameter, or use sigmas."
        )
    jobs = {k: (problem, settings.for_job(k)) for k in range(whole("simulations", simulations, BINS))}
    ranks = run_all(_rank, jobs, "Calibrating", settings.progressbar, workers or (None if problem.free else 1), client)
    table = pd.DataFrame(list(ranks.values())).dropna(axis=1)
    if table.empty:
        raise ValueError("There is nothing to calibrate: every parameter is fixed, and the series gives the states.")
    return table.astype(int).rename_axis("simulation")


def uniformity(ranks: pd.DataFrame) -> pd.DataFrame:
    """Return the count of ranks in each tenth, and the p-value of a chi-square test that they are equal."""
    counts = np.array([np.bincount(column * BINS // (KEPT + 1), minlength=BINS) for _, column in ranks.items()])
    statistic = ((counts - len(ranks) / BINS) ** 2).sum(axis=1) / (len(ranks) / BINS)
    return pd.DataFrame(counts, ranks.columns, range(1, BINS + 1)).assign(p_value=special.chdtrc(BINS - 1, statistic))
