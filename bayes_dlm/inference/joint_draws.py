"""The draws of a model of several series, under the names of those series."""

import numpy as np
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import LOADING, NOISE, SHARE, Parameter
from bayes_dlm.inference.names import variable_name
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.joint.covariances import LearntCovariance
from bayes_dlm.joint.view import Joint


def _entries(posterior: Posterior, p: Parameter, scale: str | None) -> dict[str, Array]:
    """Return the numbers that a vector or a matrix stands for: correlations in place of the partial ones."""
    if not isinstance(p.owner, LearntCovariance) or p.slot in ("sigma", "variance"):
        name = f"{p.stem}_{scale}" if scale and p.role is NOISE else p.name
        return {f"{name}[{entry}]": posterior[name][..., k] for k, entry in enumerate(p.entries)}
    series, stem = p.owner.series, p.owner.name
    size = f"{stem}_{scale or 'sigma'}"
    sigmas = {f"{size}[{name}]": posterior[size][..., k] for k, name in enumerate(series)}
    pairs = zip(*np.triu_indices(len(series), 1), strict=True)
    correlations = {f"{stem}_corr[{series[i]}, {series[j]}]": posterior[f"{stem}_corr"][..., i, j] for i, j in pairs}
    return correlations if p.role is SHARE else sigmas | correlations


def reported(posterior: Posterior, scale: str | None = None) -> dict[str, Array]:
    """Return what a summary of any fit lists, each (chain, draw)."""
    found = dict[str, Array]()
    for p in posterior.problem.free:
        found |= _entries(posterior, p, scale) if isinstance(p.owner, LearntCovariance) else {}
    found |= {name: posterior[name] for name in posterior.reported(scale)}
    for p in posterior.problem.free:
        found |= _entries(posterior, p, scale) if p.role is LOADING else {}
    return found


def labelled_groups(joint: Joint, posterior: Posterior) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups with the dims ``series`` and ``other_series``. Loadings include those that are fixed."""
    frame, draws = joint.frame, posterior.groups["posterior"]
    labels = frame.series.to_numpy()
    labels = labels if labels.dtype.kind in "iuf" else np.array([str(name) for name in labels])
    variables = {name: variable for name, variable in draws.variables.items() if name in draws and variable.ndim == 2}
    owners = dict.fromkeys(p.owner.name for p in posterior.problem.free if isinstance(p.owner, LearntCovariance))
    for name in (variable_name(f"{owner}_{end}") for owner in owners for end in ("sigma", "variance", "corr", "cov")):
        if name in draws:
            variables[name] = xr.Variable(
                ("chain", "draw", "series", "other_series")[: draws[name].ndim], draws[name].data
            )
    for part, fixed in zip(joint.model.shared or (), joint.loadings.T, strict=True):
        if np.isnan(fixed).any():
            every = np.tile(fixed, (*posterior.shape, 1))
            every[..., np.isnan(fixed)] = posterior[f"{part.name}_loading"]
            variables[variable_name(f"{part.name}_loading")] = xr.Variable(("chain", "draw", "series"), every)
    coords = {"chain": draws["chain"], "draw": draws["draw"], "series": labels, "other_series": labels}
    observed = xr.Dataset(
        {"y": (("time", "series"), frame.values)}, {"time": frame.steps.timeline.plain(), "series": labels}
    )
    return {**posterior.groups, "posterior": xr.Dataset(variables, coords), "observed_data": observed}
