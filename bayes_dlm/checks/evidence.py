"""Likelihoods that can be compared between models whose flat states differ.

Each is that of all the observations, at the best value of the flat states. Models whose flat states have the same
design need no such term to be compared, as one flat prior serves them all. So they share one: the mean of their
own, weighted by their likelihoods. Their likelihood ratios then stay exact.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions.design import leverage
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.solvers.abilities import Approximate
from bayes_dlm.solvers.flat_start import missing_term
from bayes_dlm.solvers.problem import Problem


class Evidence(NamedTuple):
    """Each array has a row for the data up to each step, and a column for each model."""

    loglik: Array
    flat: Array  # the flat directions that those data have met
    observed: Array


def _on_common_ground(cases: Sequence[tuple[Problem, Array]]) -> tuple[Sequence[tuple[Problem, Array]], list[Pass]]:
    """Return the cases and their passes, without any observation that one model ignores and is a flat step of another.

    The missing term would give it a density in that other model alone, and a density has the units of y.
    """
    while True:
        runs = [problem.run(x) for problem, x in cases]
        ignored = np.any([np.isnan(run.y) for run in runs], axis=0)
        disputed = ignored & np.any([~np.isnan(run.y) & ~run.scored for run in runs], axis=0)
        if not disputed.any():
            return cases, runs
        # The flat step moves to a later observation, which may be ignored too.
        cases = [
            (Problem(old.spec, replace(old.data, y=np.where(disputed, np.nan, old.data.y)), old.sizes), x)
            for old, x in cases
        ]


def evidence(cases: Sequence[tuple[Problem, Array]]) -> Evidence:
    """Return the evidence for each problem at its x. An observation that one model ignores counts for none.

    Laplace's approximation is not built up step by step, so it has only the last row.
    """
    cases, runs = _on_common_ground(cases)
    seen = ~np.isnan(np.column_stack([run.y for run in runs]))
    scored = np.column_stack([run.scored for run in runs])
    for problem, _ in cases:
        problem.check_densities("This comparison")
    jacobians = np.column_stack([problem.log_jacobian for problem, _ in cases])
    terms = np.column_stack([run.terms for run in runs]) + jacobians
    logliks = np.cumsum(np.where(scored & seen.all(axis=1, keepdims=True), terms, 0), axis=0)
    for k, (problem, x) in enumerate(cases):
        if isinstance(problem.solver, Approximate):
            logliks[:-1, k], logliks[-1, k] = np.nan, problem.solver.approximate_loglik(x)

    own = np.column_stack([missing_term(problem, x) for problem, x in cases])
    own += np.cumsum(jacobians * ~scored, axis=0)
    designs = np.column_stack([leverage(run.system, run.y) for run in runs])
    shared = np.empty(own.shape)
    for k in range(len(runs)):
        differs = ~np.isclose(designs, designs[:, [k]], rtol=1e-6, atol=0) & (seen | seen[:, [k]])
        alike = ~np.logical_or.accumulate(differs, axis=0)
        shared[:, k] = (special.softmax(np.where(alike, logliks, -np.inf), axis=1) * own).sum(axis=1)
    return Evidence(logliks + shared, np.cumsum(seen & ~scored, axis=0), np.cumsum(seen, axis=0))
