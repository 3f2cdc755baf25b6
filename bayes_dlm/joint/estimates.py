"""A point estimate for several series: under the names of those series, and as a model takes it."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import listing
from bayes_dlm.components.parameters import LOADING, NOISE, SHARE
from bayes_dlm.joint.blocks import Shared
from bayes_dlm.joint.frame import naming
from bayes_dlm.joint.problem import StackedProblem

_ROUNDING = 1e-13  # in a correlation
_DEPENDENT = 1e-9  # the least singular value of the series' changes, over the greatest
_ALL_BUT_ZERO = 1e-100


def check_bounded(problem: StackedProblem) -> None:
    """Refuse a series that has no noise, or follows exactly from the others. All the noises must be free to vanish."""
    joint = problem.view
    for name, values in () if joint.shared else zip(joint.series, joint.modelled.values.T, strict=True):
        alone = joint.template.with_rows(values)
        run = alone.run(alone.unknowns(alone.typical_values()))
        if run.scored.any():
            with naming(name):
                alone.check_noise(run)
    changes = np.diff(problem.view.by_series(problem.y), axis=0)
    changes = changes[~np.isnan(changes).any(axis=1)]
    changes = changes[changes.any(axis=1)]
    if len(changes) > 2 * problem.view.width and any(p.role is SHARE for p in problem.free):
        _, sizes, axes = np.linalg.svd(changes, full_matrices=False)
        if sizes[-1] < _DEPENDENT * sizes[0]:
            tied = problem.view.series[np.abs(axes[-1]) > 1e-6]
            raise ValueError(
                f"The series {listing(tied)} are tied exactly, as a total is to its parts, so the likelihood has no "
                "maximum. Leave one out."
            )


def entries_of(problem: StackedProblem, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of the vectors and matrices among completed values, named as in a fit's summary."""
    series, found = problem.view.series, dict[str, Any]()
    for p in problem.free:
        if p.role is SHARE:
            pairs, corr = combinations(range(len(series)), 2), values[f"{p.stem}_corr"]
            found |= {f"{p.stem}_corr[{series[i]}, {series[j]}]": corr[..., i, j] for i, j in pairs}
        elif p.shape:
            for name in [f"{p.stem}_sigma", f"{p.stem}_variance"] if p.role is NOISE else [p.name]:
                found |= {f"{name}[{entry}]": values[name][..., k] for k, entry in enumerate(p.entries)}
    return found


def on_the_boundary(problem: StackedProblem, params: Mapping[str, float], stem: str) -> dict[str, float]:
    """Return the entries of a singular covariance that are at an end of their range, with their exact values."""
    series = problem.view.series
    sigmas = (f"{stem}_sigma[{name}]" for name in series)
    correlations = (f"{stem}_corr[{one}, {other}]" for one, other in combinations(series, 2))
    zeros = {name: 0.0 for name in sigmas if params[name] == 0}
    return zeros | {name: float(np.sign(params[name])) for name in correlations if abs(params[name]) > 1 - _ROUNDING}


def as_arguments(problem: StackedProblem, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return what ``model.replace`` takes to fix the free parameters at the values of a `JointSurface`."""
    series, found = problem.view.series, dict[str, Any]()
    for p in problem.free:
        if p.role is SHARE:
            found[f"{p.stem}_variance"] = pd.DataFrame(values[f"{p.stem}_cov"], series, series)
        elif p.role is not LOADING and p.name in values:
            found[p.name] = pd.Series(values[p.name], series) if p.shape else float(values[p.name])
    shared = [part for part in problem.spec.components if isinstance(part, Shared)]
    loadings = {part.name: part.loadings.copy() for part in shared}
    for part in shared:
        loadings[part.name][np.isnan(part.loadings)] = values.get(f"{part.name}_loading", [])
        if len(part.from_zero) == len(part.states):  # without any noise it would be nothing, which a model refuses
            noises = [p.name for p in problem.free if p.role is NOISE and p.owner.name == part.name]
            found |= {name: found[name] or _ALL_BUT_ZERO for name in noises}
    if any(p.role is LOADING for p in problem.free):
        found["loadings"] = pd.DataFrame(loadings, series)
    return found
