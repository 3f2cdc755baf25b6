"""Predictive scores from one fit: leaving one observation out, or leaving the future out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayes_dlm._support.arguments import choice, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm._support.progress import progress
from bayes_dlm.checks.criteria import check_same_data
from bayes_dlm.inference.compat import elpd_result, smooth_weights
from bayes_dlm.inference.posterior import Posterior, sample, scalar_draws
from bayes_dlm.inference.summaries import convergence
from bayes_dlm.kalman.recursions.design import leverage
from bayes_dlm.kalman.recursions.system import V_drifts, is_discounted
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.abilities import LeavesOneOut

GOOD_K = 0.7
# A forecast with this leverage rests on a flat direction that the earlier data have barely touched.
_AS_GOOD_AS_IMPROPER = 1e4


def standard_error(scores: Any) -> float:
    """Return the standard error of the sum of pointwise scores, from their sample variance as in ArviZ 1."""
    return float(np.sqrt(len(scores) * np.var(np.asarray(scores), ddof=1))) if len(scores) > 1 else 0.0


def efficiency(posterior: Posterior) -> float:
    """Return the share of the draws that are effective, which sets the tail that PSIS fits."""
    sizes = [convergence(draws)["ess_bulk"] for draws in scalar_draws(posterior.problem, posterior).values()]
    return float(np.clip(np.nanmin([*sizes, posterior.size]) / posterior.size, 0.05, 1))


def deletion_terms(posterior: Posterior) -> Array:
    """Return log p(y_t | every other observation, parameters), (draws, n); NaN where it is improper."""
    problem = posterior.problem
    terms = posterior.table("Leave-one-out", len(posterior.problem.y), copies=3)
    for rows, xs, ys in posterior.stacks("Leaving one out"):
        terms[rows] = LeavesOneOut.of(problem.solver, "loo").leave_one_out(xs, ys) + problem.log_jacobian
    return terms


def leave_one_out(posterior: Posterior, by_row: bool = False) -> Any:
    """Return arviz_stats' ELPD result over the observations that the others can forecast."""
    terms = deletion_terms(posterior)
    index = posterior.problem.data.timeline.index
    system = posterior.problem.packed.system(posterior.x[0])
    if is_discounted(system) or V_drifts(system):
        warn(
            "For a discount model, leave-one-out holds W_t fixed at what the whole series implies, though deleting "
            "a point would change it; a drifting V is estimated from earlier points alone. lfo needs neither."
            + ' An Intervention with units="y" is held fixed likewise.'
            * bool(len(system.unscaled))
        )
    kept = ~np.isnan(terms).any(axis=0)
    r_eff = efficiency(posterior)
    terms = terms[:, kept]
    weights, k = map(np.array, zip(*(smooth_weights(-column, r_eff) for column in terms.T), strict=True))
    scores = logsumexp(weights.T + terms, axis=0)
    good_k = min(1 - 1 / np.log10(max(posterior.size, 100)), GOOD_K)
    if (k > good_k).any():
        warn(
            f"Pareto k is above {good_k:.2g} at {show_all(index[kept][k > good_k])}: those points sway the fit, "
            "and their scores are unreliable."
        )
    coords = {"time": np.flatnonzero(kept) if by_row else index[kept].rename("time")}
    return elpd_result(
        kind="loo",
        elpd=float(scores.sum()),
        se=standard_error(scores),
        p=float((logsumexp(terms, axis=0, b=1 / len(terms)) - scores).sum()),
        n_samples=posterior.size,
        n_data_points=len(scores),
        scale="log",
        warning=bool((k > good_k).any()),
        good_k=good_k,
        elpd_i=xr.DataArray(scores, coords, name="elpd_i"),
        pareto_k=xr.DataArray(k, coords, name="pareto_k"),
        log_weights=xr.DataArray(
            weights.reshape(-1, *posterior.shape), coords, ("time", "chain", "draw"), "log_weights"
        ),
    )


def leave_future_out(
    posterior: Posterior, min_train: int | None, threshold: float, by_row: bool = False
) -> pd.DataFrame:
    """Return log p(y_t | earlier observations) for each step after the first ``min_train``.

    A fit to the first part is carried forwards by importance weights, and renewed when their Pareto k
    passes the threshold. Every fit has the priors of the whole one. ``by_row`` labels the steps by position.
    """
    posterior.check_refittable()
    problem = posterior.problem.with_priors_fixed()
    rows = {}
    n = len(problem.y)
    terms = None
    since = 0
    r_eff = 1.0
    first = (problem.first + n) // 2 if min_train is None else whole("min_train", min_train)
    if first >= n:
        raise ValueError(f"min_train is {first}, which leaves none of the {n} steps to score.")
    run = problem.run(posterior.centre())
    is_sampled = bool(problem.free or problem.latents)
    troubled = dict[int, str]()
    scored = run.scored & (leverage(run.system, run.y) < _AS_GOOD_AS_IMPROPER) & ~np.isnan(problem.log_jacobian)
    steps = first + np.flatnonzero(scored[first:])
    for t in progress(steps.tolist(), len(steps), "Leaving the future out", posterior.settings.progressbar):
        weights, k = (
            (np.zeros(0), np.nan) if terms is None else smooth_weights(np.nansum(terms[:, since:t], axis=1), r_eff)
        )
        if terms is None or (renewed := is_sampled and (k > threshold or bool(np.isnan(terms[:, t]).any()))):
            known = problem.as_known_at(t, keep_priors=True) if is_sampled else problem
            settings = posterior.settings.for_job(f"lfo{t}")
            past = sample(known.part(slice(t)), settings, allow_unseen=True) if is_sampled else posterior.thinned(1)
            terms = past.carried_through(known) if problem.latents else replace(past, problem=problem).terms()
            since = t
            r_eff = efficiency(past)
            renewed = is_sampled
            troubled |= {t: trouble} if is_sampled and (trouble := past.trouble()) else {}
            weights = np.full(past.size, -np.log(past.size))
        rows[t] = logsumexp(weights + terms[:, t]) + problem.log_jacobian[t], k, renewed
    if troubled:
        when = show_all(problem.data.timeline.index[list(troubled)])
        warn(f"Sampling had trouble in the refits before {when}. In the first: {next(iter(troubled.values()))}")
    table = pd.DataFrame(list(rows.values()), columns=["elpd", "pareto_k", "refit"])
    return table.set_axis(pd.Index(steps) if by_row else problem.data.timeline.index[steps].rename("time"))


def rank(posteriors: Mapping[str, Posterior], method: str, min_train: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return models ranked by their scores on the observations that all of them score, and those scores."""
    check_same_data({name: posterior.problem for name, posterior in posteriors.items()})
    if choice("method", method, ("loo", "lfo")) == "loo":
        scores = {
            name: leave_one_out(posterior, by_row=True).elpd_i.to_series() for name, posterior in posteriors.items()
        }
    else:
        scores = {
            name: leave_future_out(posterior, min_train, GOOD_K, by_row=True)["elpd"]
            for name, posterior in posteriors.items()
        }
    pointwise = pd.DataFrame(scores).dropna()  # by row, as a time may repeat
    pointwise.index = next(iter(posteriors.values())).problem.data.timeline.index[pointwise.index].rename("time")
    pointwise = pointwise[pointwise.sum().sort_values(ascending=False, kind="stable").index]
    behind = pointwise.sub(pointwise.iloc[:, 0], axis=0)
    columns = {
        "elpd": pointwise.sum(),
        "se": pointwise.apply(standard_error),
        "elpd_diff": behind.sum(),
        "dse": behind.apply(standard_error),
    }
    return pd.DataFrame(columns).assign(observations=len(pointwise)), pointwise
