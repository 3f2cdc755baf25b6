"""How much the answer owes to the priors: by scaling them, by reweighting to others, and by refitting."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.jobs import run_all
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.checks import hidden_priors
from bayes_dlm.checks.crossval import GOOD_K, efficiency
from bayes_dlm.components.parameters import NOISE, Parameter
from bayes_dlm.components.priors import Prior, entry_of
from bayes_dlm.components.starts import DiffuseStart
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.inference.compat import array_stats
from bayes_dlm.inference.densities import checked_priors
from bayes_dlm.inference.independence.weights import smooth_weights
from bayes_dlm.inference.joint_draws import reported
from bayes_dlm.inference.posterior import Posterior, sample, static_coefficients
from bayes_dlm.inference.settings import Settings
from bayes_dlm.series.labels import show
from bayes_dlm.solvers.problem import Problem

_POWERS = (0.99, 1.01)


class _Ahead(NamedTuple):
    """The forecast of the last step that was asked for, with a member and a value for each draw."""

    future: Problem
    members: Predictive
    values: Array  # in the units of y
    column: int

    @classmethod
    def of(cls, posterior: Posterior, future: Problem | None) -> list["_Ahead"]:
        """Return that of each series, if there is a future."""
        if future is None:
            return []
        (members, paths), width = posterior.forecast(future, None), future.view.width
        values, last = future.transform.to_average(paths, members)[:, -width:], members.at(slice(-width, None))
        return [cls(future, last, values[:, column], column) for column in range(width)]

    def _widths(self, weights: Array | None) -> Array:
        """Return a number for each draw, whose mean under these weights is the width of the 90% interval."""
        members, size = self.members, len(self.values)
        if not members.rests_on_paths:
            lower, upper = (self.future.transform.inverse(members.member_quantiles(prob)) for prob in (0.05, 0.95))
            return np.resize((upper - lower)[:, self.column], size)
        # A member lacks most of the spread, which only the mixture can show. Other weights make another mixture.
        if weights is not None:
            members = members.picked(np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size))
        predictive = self.future.transform.in_units(members)
        lower, median, upper = (predictive.quantile(prob)[self.column] for prob in (0.05, 0.5, 0.95))
        distances = np.abs(self.values.clip(lower, upper) - median)
        return (upper - lower) * distances / (np.average(distances, weights=weights) or 1.0)

    def quantities(self, weights: Array | None = None) -> dict[str, Array]:
        """Return draws of the forecast and of its interval's width, to be averaged under these weights."""
        view, found = self.future.view, {"forecast": self.values, "interval width": self._widths(weights)}
        return {f"{view.name_of(what, self.column)} for {show(view.times[-1])}": found[what] for what in found}


def _forecasts(aheads: list[_Ahead], weights: Array | None = None) -> dict[str, Array]:
    return {name: values for ahead in aheads for name, values in ahead.quantities(weights).items()}


def quantities(posterior: Posterior, scale: str | None = None, last_states: Array | None = None) -> dict[str, Array]:
    """Return draws of what users care about besides the forecast: the parameters and the first state.

    ``last_states`` (draws, p), if given, is filled with the last state of the paths that they come from.
    """
    problem, view = posterior.problem, posterior.problem.view
    found = {name: draws.ravel() for name, draws in reported(posterior, scale).items()}
    places = list(product([(problem.extent[0] + problem.length) // 2, problem.length - 1], range(view.width)))
    levels = posterior.table("The level", len(places))
    for draws, paths in posterior.paths(None, None):
        levels[draws] = view.states(paths)[:, [t * view.width + column for t, column in places], 0]
        if last_states is not None:
            last_states[draws] = paths[:, -1]
    if last_states is not None:
        found |= {problem.spec.states[i]: last_states[:, i] for i in static_coefficients(problem)}
    names = (f"{view.name_of(view.spec.states[0], column)} at {show(view.times[t])}" for t, column in places)
    return found | {name: level for name, level in zip(names, levels.T, strict=True) if not np.isnan(level).any()}


def _log_prior(posterior: Posterior, name: str, prior: Prior) -> Array:
    """Return a prior's log density at each draw of a parameter, summed over the entries of a vector."""
    from bayes_dlm.inference.priors import log_density

    return log_density(prior, posterior[name].reshape(posterior.size, -1)).sum(axis=1)


def _log_priors(posterior: Posterior) -> dict[str, Array]:
    if posterior.own_model:
        return {str(name): values.to_numpy().ravel() for name, values in posterior.groups["log_prior"].items()}
    return {name: _log_prior(posterior, name, prior) for name, prior in posterior.problem.priors().items()}


def _log_likelihood(posterior: Posterior) -> Array:
    total = hidden_priors.variance_term(posterior)
    objective = posterior.problem.solver.objective
    if posterior.mean is None:
        for rows, xs, (y,) in posterior.stacks("Scoring"):
            total[rows] += objective.values(y, xs)
    else:
        for rows, x, y in posterior.batches("Scoring"):
            total[rows] += objective.values(y, x[None])
    return total


def power_scale(posterior: Posterior, future: Problem | None) -> pd.DataFrame:
    """Return how far each quantity (rows) moves when each prior, or the likelihood, is raised to a power.

    The measure is arviz_stats': the cumulative Jensen–Shannon distance for each doubling of the power.
    """
    problem = posterior.problem
    has_priors = problem.free or problem.layout.conjugate or hidden_priors.wider_coefficients(problem)
    if not has_priors and isinstance(problem.spec.start, DiffuseStart):
        raise ValueError("Every parameter is fixed, so there is no prior to be sensitive to.")
    last_states = posterior.table("The last states", len(problem.sizes))
    found = quantities(posterior, last_states=last_states)
    found |= _forecasts(_Ahead.of(posterior, future))
    draws = {name: (values - values.mean()) / (np.ptp(values) or np.inf) for name, values in found.items()}
    densities = _log_priors(posterior) | hidden_priors.log_densities(posterior, last_states)
    densities["likelihood"] = _log_likelihood(posterior)
    table = pd.DataFrame(0.0, list(draws), list(densities))
    for source, density in densities.items():
        weights = [np.exp(smooth_weights((power - 1) * density)[0])[None] for power in _POWERS]
        for name, values in draws.items():
            if values.any() and np.ptp(density) > 1e-7:
                table.loc[name, source] = float(array_stats().power_scale_sense(values[None], *weights, *_POWERS))
    for state in hidden_priors.pinned(posterior, last_states):  # no power widens a point, and the data cannot move it
        rows = [name for name in table.index if name == state or name.startswith(f"{state} at ")] or [state]
        table = table.reindex(table.index.union(rows, sort=False), fill_value=0.0)
        table.loc[rows, "start"] = np.inf
    return table


def _describe(draws: Mapping[str, Array], ahead: list[_Ahead], weights: Array | None = None) -> pd.DataFrame:
    rows = {}
    for name, values in {**draws, **_forecasts(ahead, weights)}.items():
        mean = np.average(values, weights=weights)
        ends = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
        rows[name] = mean, np.sqrt(np.average((values - mean) ** 2, weights=weights)), *ends
    return pd.DataFrame(rows, ["mean", "sd", "lower", "upper"]).T


def _density(posterior: Posterior, parameter: Parameter, prior: Prior) -> tuple[Array, Array]:
    """Return a prior's log density at the draws and its support; for a noise, both on the sigma scale."""
    from bayes_dlm.inference.priors import support

    heights = _log_prior(posterior, parameter.name, prior)
    ends = np.transpose([support(parameter.name, entry_of(prior, k)) for k in range((*parameter.shape, 1)[0])])
    if parameter.role is NOISE and parameter.power == 1:
        return heights + np.log(4 * posterior[parameter.name]).reshape(posterior.size, -1).sum(axis=1) / 2, np.sqrt(
            ends
        )
    return heights, ends


def _log_ratios(posterior: Posterior, other: Problem, changed: Mapping[str, Any]) -> Array | None:
    """Return the log of the other priors over the fit's, or None if the draws cannot stand in for that model."""
    mine, theirs = (
        {p.stem if p.role is NOISE else p.name: p for p in problem.free} for problem in (posterior.problem, other)
    )
    if mine.keys() != theirs.keys() or not {
        name.removesuffix("_sigma").removesuffix("_variance") for name in changed
    } <= {*mine, "lkj"}:
        return None
    old = posterior.problem.priors()
    new = checked_priors(other)
    total = np.zeros(posterior.size)
    for key, before in mine.items():
        if (before.name, old[before.name]) != (theirs[key].name, new[theirs[key].name]):
            down, covered = _density(posterior, before, old[before.name])
            up, needed = _density(posterior, theirs[key], new[theirs[key].name])
            if (needed[0] < covered[0]).any() or (needed[1] > covered[1]).any():
                return None
            total += up - down
    return total if np.isfinite(total).any() else None


def _refit(problem: Problem, future: Problem | None, settings: Settings) -> tuple[pd.DataFrame, str]:
    posterior = sample(problem, settings)
    ahead = _Ahead.of(posterior, future and future.after(problem))
    return _describe(quantities(posterior, "sigma"), ahead), posterior.trouble()


def try_priors(
    posterior: Posterior,
    alternatives: Mapping[str, Mapping[str, Any]],
    future: Problem | None,
    method: str,
    workers: int | None,
    client: Any,
) -> pd.DataFrame:
    """Return the quantities under the fit's own priors and under each alternative, with how each was found."""
    posterior.check_refittable()
    choice("method", method, ("auto", "refit"))
    problems = {label: posterior.problem.replace(**changes) for label, changes in alternatives.items()}
    draws, ahead = quantities(posterior, "sigma"), _Ahead.of(posterior, future)
    jobs = {}
    ks = {}
    tables = {"as fitted": _describe(draws, ahead).assign(method="fit", pareto_k=np.nan)}
    for label, problem in problems.items():
        ratios = _log_ratios(posterior, problem, alternatives[label]) if method == "auto" else None
        weights, ks[label] = (np.zeros(0), np.nan) if ratios is None else smooth_weights(ratios, efficiency(posterior))
        if ks[label] <= GOOD_K:
            tables[label] = _describe(draws, ahead, np.exp(weights)).assign(method="reweighted", pareto_k=ks[label])
        else:
            jobs[label] = problem, future, posterior.settings.for_job(label)
    results = run_all(_refit, jobs, "Refitting", posterior.settings.progressbar, workers, client)
    tables |= {label: table.assign(method="refit", pareto_k=ks[label]) for label, (table, _) in results.items()}
    if troubled := [label for label, (_, trouble) in results.items() if trouble]:
        warn(f"Sampling had trouble under {listing(troubled, 6)}. Under the first: {results[troubled[0]][1]}")
    return pd.concat({label: tables[label] for label in ("as fitted", *alternatives)}, names=["priors", "quantity"])
