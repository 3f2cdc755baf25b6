"""Predictive scores from one fit: leaving one observation out, or leaving the future out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayes_dlm._support.arguments import choice, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm._support.progress import progress
from bayes_dlm.checks.criteria import check_same_data
from bayes_dlm.inference.compat import elpd_result
from bayes_dlm.inference.independence.weights import smooth_weights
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


class _Deleted(NamedTuple):
    """What one fit gives for each row when that is left out; NaN where the others cannot forecast it."""

    scores: Array
    fitted: Array  # the log density when it is left in
    k: Array
    weights: Array  # (rows, draws)


def _deleted(posterior: Posterior) -> _Deleted:
    terms = deletion_terms(posterior)
    system = posterior.problem.packed.system(posterior.x[0])
    if is_discounted(system) or V_drifts(system):
        warn(
            "For a discount model, leave-one-out holds W_t fixed at what the whole series implies, though deleting "
            "a point would change it; a drifting V is estimated from earlier points alone. lfo needs neither."
            + ' An Intervention with units="y" is held fixed likewise.'
            * bool(len(system.unscaled))
        )
    weights, k, r_eff = np.full(terms.T.shape, np.nan), np.full(terms.shape[1], np.nan), efficiency(posterior)
    for row in np.flatnonzero(~np.isnan(terms).any(axis=0)):
        weights[row], k[row] = smooth_weights(-terms[:, row], r_eff)
    return _Deleted(logsumexp(weights.T + terms, axis=0), logsumexp(terms, axis=0, b=1 / len(terms)), k, weights)


def _pooled(scores: Sequence[Any], weights: Array) -> Array:
    return logsumexp(np.transpose(scores) + np.log(weights), axis=1)


def leave_one_out(posteriors: Sequence[Posterior], weights: Array, by_row: bool = False) -> Any:
    """Return arviz_stats' ELPD result for the pool of some fits, over the observations that the others can forecast."""
    found, first = [_deleted(posterior) for posterior in posteriors], posteriors[0]
    scores, k = _pooled([one.scores for one in found], weights), np.max([one.k for one in found], axis=0)
    kept = ~np.isnan(scores)
    scores, k, labels = scores[kept], k[kept], first.problem.view.index[kept]
    good_k = min(1 - 1 / np.log10(max(min(posterior.size for posterior in posteriors), 100)), GOOD_K)
    if (k > good_k).any():
        warn(
            f"Pareto k is above {good_k:.2g} at {show_all(labels[k > good_k])}: those points sway the fit, "
            "and their scores are unreliable."
        )
    dim = "observation" if labels.nlevels > 1 and not by_row else "time"
    coords: Any = {dim: np.flatnonzero(kept) if by_row else labels}
    coords = xr.Coordinates.from_pandas_multiindex(labels, dim) if dim == "observation" else coords
    log_weights = found[0].weights[kept].reshape(-1, *first.shape)
    return elpd_result(
        kind="loo",
        elpd=float(scores.sum()),
        se=standard_error(scores),
        p=float((_pooled([one.fitted for one in found], weights)[kept] - scores).sum()),
        n_samples=sum(posterior.size for posterior in posteriors),
        n_data_points=len(scores),
        scale="log",
        warning=bool((k > good_k).any()),
        good_k=good_k,
        elpd_i=xr.DataArray(scores, coords, dim, "elpd_i"),
        pareto_k=xr.DataArray(k, coords, dim, "pareto_k"),
        log_weights=None if found[1:] else xr.DataArray(log_weights, coords, (dim, "chain", "draw"), "log_weights"),
    )


def _carried_forwards(posterior: Posterior, first: int, threshold: float) -> pd.DataFrame:
    """Return log p(y | earlier rows) for each row from the step ``first`` on, by its position.

    A fit to the first part is carried forwards by importance weights, and renewed between two steps when their Pareto
    k passes the threshold. Every fit has the priors of the whole one.
    """
    posterior.check_refittable()
    problem = posterior.problem.with_priors_fixed()
    width, run = problem.view.width, problem.run(posterior.centre())
    is_sampled = bool(problem.free or problem.latents)
    has_density = ~np.isnan(problem.log_jacobian).reshape(-1, width).any(axis=1)  # a step is scored as a whole
    scored = run.scored & (leverage(run.system, run.y) < _AS_GOOD_AS_IMPROPER) & has_density.repeat(width)
    steps = first + np.flatnonzero(scored.reshape(-1, width)[first:].any(axis=1))
    found, troubled, terms, since, r_eff = dict[int, tuple](), dict[int, str](), np.zeros((0, 0)), 0, 1.0
    for t in progress(steps.tolist(), len(steps), "Leaving the future out", posterior.settings.progressbar):
        rows = t * width + np.flatnonzero(scored[t * width : (t + 1) * width])
        weights, k = smooth_weights(np.nansum(terms[:, since : rows[0]], axis=1), r_eff) if found else (terms, np.nan)
        if renewed := not found or (is_sampled and (k > threshold or bool(np.isnan(terms[:, rows]).any()))):
            known = problem.as_known_at(t, keep_priors=True) if is_sampled else problem
            settings = posterior.settings.for_job(f"lfo{t}")
            past = sample(known.part(slice(t)), settings, allow_unseen=True) if is_sampled else posterior.thinned(1)
            terms = past.carried_through(known) if problem.latents else replace(past, problem=problem).terms()
            since, r_eff = t * width, efficiency(past)
            troubled |= {t: trouble} if is_sampled and (trouble := past.trouble()) else {}
            weights = np.nansum(terms[:, since : rows[0]], axis=1)
        for row in rows.tolist():
            score = logsumexp(weights + terms[:, row]) - logsumexp(weights) + problem.log_jacobian[row]
            found[row] = score, k, renewed and is_sampled
            weights = weights + terms[:, row]
    if troubled:
        when = show_all(problem.view.times[list(troubled)])
        warn(f"Sampling had trouble in the refits before {when}. In the first: {next(iter(troubled.values()))}")
    return pd.DataFrame(list(found.values()), list(found), ["elpd", "pareto_k", "refit"])


def leave_future_out(
    posteriors: Sequence[Posterior], weights: Array, min_train: int | None, threshold: float, by_row: bool = False
) -> pd.DataFrame:
    """Return log p(y_t | earlier steps) under the pool of some fits, for each step after the first ``min_train``.

    With ``by_row`` there is a score for each observation, given the earlier rows, and its label is its position.
    """
    problem = posteriors[0].problem
    begins = max(posterior.problem.extent[0] for posterior in posteriors)
    first = (begins + problem.length) // 2 if min_train is None else whole("min_train", min_train)
    if first >= problem.length:
        raise ValueError(f"min_train is {first}, which leaves none of the {problem.length} steps to score.")
    tables = pd.concat(
        [_carried_forwards(posterior, first, threshold) for posterior in posteriors], axis=1, join="inner"
    )
    table = pd.DataFrame(index=tables.index.astype(int)).assign(
        elpd=_pooled(tables[["elpd"]].to_numpy(float).T, weights),
        pareto_k=tables[["pareto_k"]].max(axis=1),
        refit=tables[["refit"]].any(axis=1),
    )
    if by_row:
        return table
    table = table.groupby(table.index // problem.view.width).agg({"elpd": "sum", "pareto_k": "max", "refit": "any"})
    return table.set_axis(problem.view.times[table.index])


def rank(
    pools: Mapping[str, tuple[Sequence[Posterior], Array]], method: str, min_train: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return models ranked by their scores on the observations that all of them score, and those scores."""
    check_same_data(problems := {name: posteriors[0].problem for name, (posteriors, _) in pools.items()})
    if choice("method", method, ("loo", "lfo")) == "loo":
        scores = {name: leave_one_out(*pool, by_row=True).elpd_i.to_series() for name, pool in pools.items()}
    else:
        scores = {name: leave_future_out(*pool, min_train, GOOD_K, by_row=True)["elpd"] for name, pool in pools.items()}
    pointwise, view = pd.DataFrame(scores), next(iter(problems.values())).view  # by row, as a time may repeat
    is_common = pointwise.notna().all(axis=1)
    if method == "lfo":  # a row is scored given the earlier ones of its step, so part of a step depends on their order
        is_common = is_common.groupby(pointwise.index // view.width).transform("all")
    pointwise = pointwise[is_common]
    count = len(pointwise)
    pointwise = pointwise.groupby(pointwise.index // view.width).sum()  # the scores of one step are not independent
    pointwise.index = view.times[pointwise.index]
    pointwise = pointwise[pointwise.sum().sort_values(ascending=False, kind="stable").index]
    behind = pointwise.sub(pointwise.iloc[:, 0], axis=0)
    columns = {
        "elpd": pointwise.sum(),
        "se": pointwise.apply(standard_error),
        "elpd_diff": behind.sum(),
        "dse": behind.apply(standard_error),
    }
    return pd.DataFrame(columns).assign(observations=count), pointwise
