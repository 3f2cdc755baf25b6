"""What several series settle in their model: their scales, the default priors, and where shared states start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import Parameter
from bayes_dlm.components.priors import Prior, side_by_side
from bayes_dlm.families.normal import Normal
from bayes_dlm.joint.frame import Frame, naming
from bayes_dlm.kalman.recursions.design import flat_design, flat_states
from bayes_dlm.solvers.problem import Problem

_IN_THE_SPAN = 1e-7
_LOADING_SD = 3.0  # as a multiple of the ratio of the series' sizes


def scales_of(frame: Frame) -> Array:
    """Return the size of each series' changes; or of its values, or 1, if it has no changes."""
    sizes = []
    for y in frame.values.T:
        seen = y[~np.isnan(y)]
        sizes.append(Normal().scale(y, False) if len(set(seen)) > 1 else np.abs(seen).max(initial=0) or 1.0)
    return np.array(sizes)


def _check_has_data(frame: Frame, what: str) -> None:
    if np.isnan(frame.values).all():
        raise ValueError(f"The default prior of {what} depends on data, and there are none here. Give it a value.")


def _prior_alone(template: Problem, frame: Frame, parameter: Parameter, number: int, loading: float = 1.0) -> Prior:
    """Return the default prior that a parameter has in a DLM of one series, divided by its loading."""
    _check_has_data(frame, parameter.name)
    data = frame.column(number)
    with naming(frame.series[number]):
        return Problem(template.spec, replace(data, y=data.y / loading)).default_prior(parameter)


def own_prior(template: Problem, frame: Frame, parameter: Parameter) -> Prior:
    """Return the default prior of a noise's sigmas: for each series, what it would be alone."""
    return side_by_side([_prior_alone(template, frame, parameter, j) for j in range(len(frame.series))])


def shared_prior(template: Problem, frame: Frame, parameter: Parameter, loadings: Array) -> Prior:
    """Return that of a shared sigma, whose scale is the geometric mean of what the series with fixed loadings give."""
    fixed = np.flatnonzero(np.nan_to_num(loadings))
    if not len(fixed):
        raise ValueError(f"With loadings of your own, {parameter.name} has no default prior. Fix it, or give it one.")
    priors = [_prior_alone(template, frame, parameter, j, loadings[j]) for j in fixed.tolist()]
    return Prior("HalfNormal", sigma=np.exp(np.mean([np.log(prior.params["sigma"]) for prior in priors])))


def loading_prior(frame: Frame, loadings: Array, carries_the_mean: bool) -> Prior:
    """Return the default prior of the loadings that are NaN. It is wide for the sizes of their series."""
    _check_has_data(frame, "a loading")
    fixed = np.flatnonzero(np.nan_to_num(loadings))
    sizes = [scales_of(frame), *[np.sqrt(np.nanmean(frame.values**2, axis=0))] * carries_the_mean]
    ratios = [size / np.exp(np.log(size[fixed] / np.abs(loadings[fixed])).mean()) for size in sizes if size.all()]
    return Prior("Normal", mu=0, sigma=_LOADING_SD * np.max(ratios, axis=0)[np.isnan(loadings)])


def stood_in_for(template: Problem, own: Sequence[int]) -> Array:
    """Return whether each state is shared and flat, with a start whose effect some start of these states has too."""
    system = template.packed.system(template.unknowns(template.typical_values()))
    flat = flat_states(system)
    is_own = np.isin(flat, own)
    found = np.zeros(len(system.unit), bool)
    if is_own.any() and not is_own.all():
        design = flat_design(system, len(template.y))[template.observed]
        sizes = np.abs(design).max(axis=0)
        design = design / np.where(sizes > 0, sizes, 1.0)
        fitted = design[:, is_own] @ np.linalg.lstsq(design[:, is_own], design, rcond=None)[0]
        found[flat] = ~is_own & (sizes > 0) & (np.abs(design - fitted).max(axis=0) < _IN_THE_SPAN)
    return found
