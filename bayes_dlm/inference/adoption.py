"""A posterior from draws that the user sampled in a PyMC model of their own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn_of, without_repeats
from bayes_dlm.components.priors import Expression
from bayes_dlm.inference.compat import groups_of
from bayes_dlm.inference.correction import needs_correction, picked, picked_group, resample, weigh
from bayes_dlm.inference.distribution import SeriesRV, carried_by
from bayes_dlm.inference.graph import Observed
from bayes_dlm.inference.graph_of_frames import ObservedColumns, ObservedJoint
from bayes_dlm.inference.names import variable_name
from bayes_dlm.inference.posterior import Posterior, assemble_posterior
from bayes_dlm.inference.priors import UNCOMPILED
from bayes_dlm.inference.settings import Settings
from bayes_dlm.inference.traces import Trace
from bayes_dlm.solvers.laplace.solver import LAST_STATE
from bayes_dlm.solvers.problem import Problem


def _bounds(variable: Any, model: pm.Model) -> dict[str, float]:
    """Return the ends of a scalar's prior, where it has an interval transform and they are constants."""
    find_ends = getattr(model.rvs_to_transforms.get(variable), "args_fn", None)
    if find_ends is None or variable.ndim:
        return {}
    ends = dict(zip(("lower", "upper"), find_ends(*variable.owner.inputs), strict=True))
    ends = {side: pt.as_tensor(end) for side, end in ends.items() if end is not None}
    fixed = {side: end for side, end in ends.items() if not set(ancestors([end])) & set(model.free_RVs)}
    return {side: float(end.eval(mode=UNCOMPILED)) for side, end in fixed.items()}


def _variables_of(model: pm.Model) -> dict[str, Any]:
    """Return the variables that ``observe`` made, by name."""
    return {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, SeriesRV)}


def _in_its_model(variable: Any) -> Any:
    """Return what ``observe`` left on a variable, with the variables of its own model, which may be a copy."""
    observed, carried = variable.owner.op.observed, iter(carried_by(variable))
    values = dict(zip(observed.values, carried, strict=False))
    return observed._replace(values=values, mean=next(carried, None))


def _problem_of(problem: Problem, y: Array, name: str) -> Problem:
    """Return the problem in which draws stand for the expressions. The data may have been set anew since observe."""
    spec = problem.spec.replace(
        **{p.name: Expression(shape=p.shape) for p in problem.free if isinstance(p.value, Expression)}
    )
    if y.shape != problem.y.shape:
        raise ValueError(f"The data of {name} have changed in length since observe. Build the model again.")
    is_same = np.array_equal(y, problem.measured, equal_nan=True)
    return Problem(
        spec, problem.data if is_same else problem.family.read(replace(problem.data, y=y.astype(float)), None)
    )


def _corrected(
    trace: Trace, groups: dict[str, xr.Dataset], seed: int
) -> tuple[dict[str, xr.Dataset], dict[str, Array]]:
    """Resample the draws by the corrections of all the exact DGLMs, which may share parameters with any series.

    Also return the last states of each of those.
    """
    series = {variable: _in_its_model(variable) for variable in _variables_of(trace.model).values()}
    counts = {rv: one for rv, one in series.items() if isinstance(one, Observed) and needs_correction(one.problem)}
    if not counts:
        return groups, {}
    posterior, rng = groups["posterior"], np.random.default_rng([seed, *b"correction"])
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    weighed = {}
    for variable, observed in counts.items():
        problem = _problem_of(observed.problem, trace.data_of(variable), variable.name)
        weighed[variable.name] = weigh(problem, trace.parameters(observed.values, posterior), shape, rng, len(counts))
    picks, quality = resample(list(weighed.values()), rng)
    groups = {name: picked_group(group, picks) for name, group in groups.items()}
    groups["sample_stats"] = groups.get("sample_stats", xr.Dataset()).assign_attrs(quality)
    warn_of(quality.get("poor_correction", ""))
    return groups, {name: picked(each.lasts, picks) for name, each in weighed.items()}


def _given_or_open(model: pm.Model | None) -> pm.Model:
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ValueError("Call Fit.from_pymc inside the `with pm.Model()` block, or pass it model=.")
    return model


def _trace_and_groups(idata: Any, model: pm.Model) -> tuple[Trace, dict[str, xr.Dataset]]:
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError("idata has no posterior group. Pass the result of pm.sample.")
    kept = {key: group.copy(deep=True) for key, group in groups.items() if key in ("posterior", "sample_stats")}
    return Trace(model.root, groups), kept  # a submodel may use its parent's variables


def _variable_named(name: str, model: pm.Model) -> Any:
    """Return a series by its full name, or by its name within the model. "::" may follow the name of a submodel."""
    known, parts = _variables_of(model), name.split("::")
    spellings = ["::".join([*parts[:k], variable_name("::".join(parts[k:]))]) for k in range(len(parts))]
    found = (full for spelling in spellings for full in (spelling, model.name_for(spelling)) if full in known)
    return known[choice("observed DLM", next(found, name), known)]


def _one_column(observed: ObservedColumns, name: str, column: Any) -> Observed:
    labels = observed.columns.series
    if column is None or column not in labels:
        raise ValueError(f"{name} holds several series. Choose one with series=, from {listing(labels)}.")
    return observed.of(labels.get_loc(column))


@without_repeats()
def adopt(idata: Any, name: str, model: pm.Model | None, seed: int, column: Any) -> Posterior:
    """Return the posterior of what was observed under ``name``, or of one column."""
    model = _given_or_open(model)
    trace, groups = _trace_and_groups(idata, model)
    variable = _variable_named(name, model)
    name, observed, y = variable.name, _in_its_model(variable), trace.data_of(variable)
    if not isinstance(observed, Observed) and not np.array_equal(y, observed.y, equal_nan=True):
        # The gaps, scales and default priors of a frame came from the old values.
        raise ValueError(f"The data of {name} have changed since observe. Build the model again.")
    if isinstance(observed, ObservedColumns):
        observed = _one_column(observed, name, column)
        y = observed.problem.measured
    elif column is not None:
        raise ValueError(f"series= picks a column of a frame that a DLM observed, and {name} is not one.")
    groups, lasts = _corrected(trace, groups, seed)
    posterior = groups.pop("posterior")
    settings = Settings(seed, draws=posterior.sizes["draw"], chains=posterior.sizes["chain"])
    drawn = trace.parameters(observed.values, posterior)
    if isinstance(observed, ObservedJoint):
        return assemble_posterior(observed.problem, drawn, settings, groups, name)
    drawn |= {LAST_STATE: lasts[name]} if name in lasts else {}
    groups = {"posterior": posterior, **groups, **_own_groups(observed, trace, posterior)}
    problem = _problem_of(observed.problem, y, name)
    return assemble_posterior(problem, drawn, settings, groups, f"{name}/{column}")


def _own_groups(observed: Observed, trace: Trace, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the log density of each of the user's priors that a series depends on, and any mean of their own."""
    model, mean = trace.model, [] if observed.mean is None else [observed.mean]
    mixing = [observed.values[key] for key in observed.values.keys() & observed.problem.latents]
    upstream = set(ancestors([*observed.values.values(), *mean], blockers=model.observed_RVs)) - set(mixing)
    sources = [rv for rv in model.free_RVs if rv in upstream]
    densities = trace.evaluate({rv.name: pm.logp(rv, rv, warn_rvs=False).sum() for rv in sources}, posterior)
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    log_prior = {rv.name: (("chain", "draw"), densities[rv.name], _bounds(rv, model)) for rv in sources}
    groups = {"log_prior": xr.Dataset(log_prior, coords)}
    if mean:
        values = trace.evaluate({"mean": observed.mean}, posterior)["mean"]
        groups["own_mean"] = xr.Dataset({"mean": (("chain", "draw", "time"), values)}, coords)
    return groups
