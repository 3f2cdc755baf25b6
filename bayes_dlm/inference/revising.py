"""A posterior on more data than it was sampled from, or with its states filtered over less."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_dlm.inference.convergence import convergence
from bayes_dlm.inference.correction import needs_correction, picked, picked_group, systematic_picks, weigh
from bayes_dlm.inference.independence.weights import pareto_k
from bayes_dlm.inference.posterior import Posterior, assemble_posterior, check_estimable, sample, scalar_draws
from bayes_dlm.solvers.laplace.solver import LAST_STATE
from bayes_dlm.solvers.problem import Problem

_LEAST_SHARE = 0.5  # of the effective draws that the sampler gave


def _least_ess(problem: Problem, values: Any) -> float:
    sizes = [convergence(draws)["ess_bulk"] for draws in scalar_draws(problem, values).values()]
    return float(np.nanmin([np.inf, *sizes]))


def _reweighted(posterior: Posterior, whole: Problem, threshold: float) -> tuple[Posterior | None, float]:
    """Return the draws resampled by the likelihood of the new data, unless too few would be left; and Pareto k."""
    problem, stats = posterior.problem, posterior.groups["sample_stats"]
    values = {p.name: posterior[p.name] for p in problem.free}
    xs = whole.unknowns({name: np.concatenate(draws) for name, draws in values.items()}, posterior.size)
    log_weights = whole.solver.objective.values(whole.y, xs) - problem.solver.objective.values(problem.y, posterior.x)
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf).reshape(posterior.shape)
    if posterior.size < 100 or np.isinf(log_weights).all(axis=1).any():
        return None, np.nan
    k = pareto_k(log_weights.ravel()) if np.ptp(log_weights) > 1e-9 else -np.inf
    picks = systematic_picks(log_weights, posterior.rng(None, 7 + len(whole.y)))
    kept = {name: picked(draws, picks) for name, draws in values.items()}

    # Each resampling repeats some draws, so a run of updates wears them out even if every k is small.
    first_ess = stats.attrs.get("ess_when_sampled") or _least_ess(problem, values)
    if k > threshold or _least_ess(problem, kept) < _LEAST_SHARE * first_ess:
        return None, k
    stats = picked_group(stats, picks).assign_attrs(ess_when_sampled=first_ess)
    return assemble_posterior(whole, kept, posterior.settings, {"sample_stats": stats}), k


def updated(posterior: Posterior, y: Any, X: Any, trials: Any, threshold: float) -> Posterior:
    """Return the posterior given further observations, under the same priors."""
    posterior.check_refittable()
    problem, (whole, is_outgrown) = posterior.problem, posterior.problem.extended(y, X, trials)
    if whole.length == problem.length:
        return posterior
    found, k = None, np.nan
    if problem.free and not problem.latents and not is_outgrown:
        check_estimable(whole)
        found, k = _reweighted(posterior, whole, threshold)
    method = "refit" if found is None else "reweighted"
    found = found or sample(whole, posterior.settings)
    stats = found.groups.get("sample_stats", xr.Dataset()).assign_attrs(update=method, update_pareto_k=float(k))
    return replace(found, groups={**found.groups, "sample_stats": stats})


def as_of(posterior: Posterior, steps: int) -> Posterior:
    """Return the same draws of the parameters, with only the first steps of the series."""
    problem = posterior.problem
    if steps == problem.length:
        return posterior
    if problem.layout.dofs:
        raise ValueError(
            "With Student-t noise, the draws know from later data which points were outliers, so they cannot go back "
            "to an origin. Fit the data up to it, or use backtest."
        )
    past, groups = problem.as_known_at(steps, keep_priors=True).part(slice(steps)), dict(posterior.groups)
    past.check(estimating=False, allow_unseen=True)
    if "own_mean" in groups:
        groups["own_mean"] = groups["own_mean"].isel(time=slice(steps))
    if needs_correction(problem):
        values = {p.name: posterior[p.name] for p in problem.free}
        lasts = weigh(past, values, posterior.shape, posterior.rng(None, 7)).lasts
        groups["latent"] = groups["latent"].copy(data={LAST_STATE: lasts})
    return replace(posterior, problem=past, groups=groups)
