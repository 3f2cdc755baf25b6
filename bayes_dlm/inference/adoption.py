"""A posterior from draws that the user sampled in a PyMC model of their own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.messages import listing, warn_of
from bayes_dlm.components.priors import Expression
from bayes_dlm.inference.compat import groups_of
from bayes_dlm.inference.correction import needs_correction, picked, picked_group, resample, weigh
from bayes_dlm.inference.graph import Observed, evaluate
from bayes_dlm.inference.graph_of_frames import ObservedColumns, ObservedJoint, check_unchanged
from bayes_dlm.inference.names import variable_name
from bayes_dlm.inference.posterior import Posterior, assemble_posterior
from bayes_dlm.inference.priors import UNCOMPILED
from bayes_dlm.inference.settings import Settings
from bayes_dlm.joint.stacking import Joint
from bayes_dlm.kalman.jit import Array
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


def _problem_of(observed: Observed, name: str) -> Problem:
    """Return the problem in which draws stand for the expressions. The data may have been set anew since observe."""
    problem = observed.problem
    spec = problem.spec.replace(
        **{p.name: Expression(shape=p.shape) for p in problem.free if isinstance(p.value, Expression)}
    )
    y = observed.data.get_value()
    if y.shape != problem.y.shape:
        raise ValueError(f"The data of {name} have changed in length since observe. Build the model again.")
    is_same = np.array_equal(y, problem.measured, equal_nan=True)
    return Problem(
        spec, problem.data if is_same else problem.family.read(replace(problem.data, y=y.astype(float)), None)
    )


def _corrected(
    series: dict[str, Observed], model: pm.Model, groups: dict[str, xr.Dataset], seed: int
) -> tuple[dict[str, xr.Dataset], dict[str, Array]]:
    """Resample the draws by the corrections of all the exact DGLMs, which may share parameters with any series.

    Also return the last states of each of those.
    """
    counts = {name: observed for name, observed in series.items() if needs_correction(observed.problem)}
    if not counts:
        return groups, {}
    posterior, rng = groups["posterior"], np.random.default_rng([seed, *b"correction"])
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    weighed = {}
    for name, observed in counts.items():
        values = dict(zip(observed.values, evaluate(list(observed.values.values()), model, posterior), strict=True))
        weighed[name] = weigh(_problem_of(observed, name), values, shape, rng, len(counts))
    picks, quality = resample(list(weighed.values()), rng)
    groups = {name: picked_group(group, picks) for name, group in groups.items()}
    groups["sample_stats"] = groups.get("sample_stats", xr.Dataset()).assign_attrs(quality)
    warn_of(quality.get("poor_correction", ""))
    return groups, {name: picked(each.lasts, picks) for name, each in weighed.items()}


def _model_and_groups(idata: Any, model: pm.Model | None) -> tuple[pm.Model, dict[str, xr.Dataset]]:
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ValueError("Call Fit.from_pymc inside the `with pm.Model()` block, or pass it model=.")
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError("idata has no posterior group. Pass the result of pm.sample.")
    return model, {key: groups[key].copy(deep=True) for key in ("posterior", "sample_stats") if key in groups}


def _one_column(observed: ObservedColumns, name: str, column: Any) -> Observed:
    labels = observed.columns.series
    if column is None or column not in labels:
        raise ValueError(f"{name} holds several series. Choose one with series=, from {listing(labels)}.")
    return observed.of(labels.get_loc(column))


def adopt(idata: Any, name: str, model: pm.Model | None, seed: int, column: Any) -> tuple[Posterior, Joint | None]:
    """Return the posterior of what was observed under ``name``, or of one column; and the MDLM, if it is one."""
    model, groups = _model_and_groups(idata, model)
    series = {rv.name: rv.tag.bayes_dlm for rv in model.observed_RVs if hasattr(rv.tag, "bayes_dlm")}
    frames = {rv.name: rv.tag.bayes_dlm_frame for rv in model.observed_RVs if hasattr(rv.tag, "bayes_dlm_frame")}
    name, known = variable_name(name), series | frames
    name = choice("observed DLM", name if name in known else model.name_for(name), known)
    observed = known[name]
    if isinstance(observed, ObservedColumns):
        observed = _one_column(observed, name, column)
    elif column is not None:
        raise ValueError(f"series= picks a column of a frame that a DLM observed, and {name} is not one.")
    if name in frames:
        check_unchanged(model, name)
    kept, lasts = _corrected(series, model, groups, seed)
    sizes = kept["posterior"].sizes
    settings = Settings(seed, draws=sizes["draw"], chains=sizes["chain"])
    if not isinstance(observed, ObservedJoint):
        return _posterior_of(observed, name, model, kept, lasts, settings), None
    drawn = dict(zip(observed.values, evaluate(list(observed.values.values()), model, kept["posterior"]), strict=True))
    stats = {key: group for key, group in kept.items() if key != "posterior"}
    return assemble_posterior(observed.joint.problem, drawn, settings, stats, True), observed.joint


def _posterior_of(
    observed: Observed,
    name: str,
    model: pm.Model,
    kept: dict[str, xr.Dataset],
    lasts: dict[str, Array],
    settings: Settings,
) -> Posterior:
    """Return the posterior of one series."""
    posterior = kept["posterior"]

    wanted = [*observed.values.values(), *([] if observed.mean is None else [observed.mean])]
    mixing = [observed.values[key] for key in observed.values.keys() & observed.problem.latents]
    sources = [rv for rv in model.free_RVs if rv in set(ancestors(wanted)) - set(mixing)]
    densities = [pm.logp(rv, rv, warn_rvs=False).sum() for rv in sources]
    values = evaluate(wanted + densities, model, posterior)
    coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    log_prior = {
        rv.name: (("chain", "draw"), value, _bounds(rv, model))
        for rv, value in zip(sources, values[len(wanted) :], strict=True)
    }
    kept["log_prior"] = xr.Dataset(log_prior, coords)
    if observed.mean is not None:
        kept["own_mean"] = xr.Dataset({"mean": (("chain", "draw", "time"), values[len(wanted) - 1])}, coords)

    drawn = dict(zip(observed.values, values, strict=False)) | ({LAST_STATE: lasts[name]} if name in lasts else {})
    return assemble_posterior(_problem_of(observed, name), drawn, settings, kept, True)
