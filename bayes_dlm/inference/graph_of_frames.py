"""Writing several series into a PyMC model as one observed variable, (time, series)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import complete
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Expression, side_by_side
from bayes_dlm.families.transforms import Transform
from bayes_dlm.inference import priors
from bayes_dlm.inference.densities import checked_priors
from bayes_dlm.inference.graph import (
    Observed,
    add_derived,
    add_observed,
    add_parameters,
    check_lined_up,
    open_model,
    unknowns_of,
    watch_anchors,
)
from bayes_dlm.inference.names import variable_name
from bayes_dlm.joint.independent import Independent
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.kalman.entries import side_by_side as kernel
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.series import Timeline


class ObservedJoint(NamedTuple):
    """What ``MDLM.observe`` leaves on its variable."""

    problem: StackedProblem
    values: dict[str, Any]
    mean: None = None

    @property
    def y(self) -> Array:
        """The frame's values."""
        return self.problem.view.frame.values


class ObservedColumns(NamedTuple):
    """What ``DLM.observe`` leaves on the variable of a frame."""

    columns: Independent
    values: dict[str, Any]  # each a scalar, or a vector over the series
    mean: Any  # (n, k), or None
    y: Array

    def of(self, number: int) -> Observed:
        """Return what it would have left for one series."""
        problem = self.columns.problems[number]
        values = {name: value[number] if value.ndim else value for name, value in self.values.items()}
        mean = None if self.mean is None else self.mean[:, number]
        return Observed(problem, values, mean, None)


def _add_dims(prefix: str, timeline: Timeline, series: pd.Index) -> tuple[str, str]:
    time, columns = (variable_name(prefix + dim) for dim in ("time", "series"))
    open_model().add_coord(time, timeline.plain())
    open_model().add_coord(columns, [name if isinstance(name, int) else str(name) for name in series])
    return time, columns


def _add_frame(
    name: str,
    dims: tuple[str, str],
    y: Array,
    objective: Objective,
    x: Any,
    transform: Transform,
    mean: Any,
    carried: Iterable[Any],
) -> Any:
    name = variable_name(name)
    data = pytensor.shared(y.copy(), f"{name}_data")
    return add_observed(name, data, objective, x, transform, mean, dims, carried).variable


def observe_joint(problem: StackedProblem, name: str, prefix: str) -> Any:
    """Add an MDLM's parameters and series to the open model."""
    frame = problem.view.frame
    values = add_parameters(problem, lambda parameter: variable_name(prefix + parameter))
    own = [values[p.name] for p in problem.free if not isinstance(p.value, Expression)]
    add_derived(problem.parameters, values, own, prefix)
    dims = _add_dims(prefix, frame.steps.timeline, frame.series)
    undefined, scaled = problem.view.by_series(problem.undefined * np.ones(len(problem.y))), problem.transform
    x = unknowns_of(problem, values)
    variable = _add_frame(name, dims, frame.values, problem.solver.objective, x, scaled, undefined, values.values())
    watch_anchors(variable, problem)
    variable.owner.op.observed = ObservedJoint(problem, values)
    return variable


def _checked_mean(mean: Any, columns: Independent) -> Any:
    """Return a user's mean as (time, series)."""
    if isinstance(mean, xr.DataArray) and mean.ndim == 2 and mean.indexes:
        mean = mean.transpose("time", ..., missing_dims="ignore").to_pandas()
    if isinstance(mean, pd.DataFrame):
        if columns.rows is not None and not mean.index.equals(columns.rows):
            raise ValueError("A frame given as mean must have the index of y.")
        mean = mean[columns.series].to_numpy(float)
    mean, data = pt.as_tensor(mean), columns.problems[0].data
    n, count = len(data.y), len(columns.series)
    if (shape := Expression(mean).shape) not in ((), (n, count), (n, 1), (1, count)):
        raise ValueError(f"mean has shape {shape}, but must be a scalar, or {(n, count)}, {(n, 1)} or {(1, count)}.")
    if shape:
        check_lined_up(data)
    return pt.broadcast_to(pt.specify_shape(mean, shape), (n, count))


def observe_columns(columns: Independent, name: str, mean: Any) -> Any:
    """Add independent series to the open model. A slot with a prior becomes a vector, with an entry for each."""
    problems, prefix, count = columns.problems, f"{name}_", len(columns.series)
    first, given = problems[0], {p.name: p.value for p in columns.parameters}
    mean = None if mean is None else _checked_mean(mean, columns)
    dims = _add_dims(prefix, first.data.timeline, columns.series)
    each, values, own = list(map(checked_priors, problems)), {}, []
    for key, prior in each[0].items():
        if isinstance(prior, Expression):
            values[key] = given[key].variable
        else:
            prior = side_by_side([found[key] for found in each])
            values[key] = priors.family(prior)(variable_name(prefix + key), **priors.arguments(prior), dims=dims[1])
            own.append(values[key])
    fixed = {key: value.over(key, columns.series) for key, value in given.items() if isinstance(value, PerSeries)}
    add_derived(columns.parameters, fixed | values, own, prefix, dims[1])
    every = complete(columns.parameters, fixed | values)
    parts = [pt.zeros(count, "float64") + f.function(pt, *(every[need] for need in f.needs)) for f in first.formulas]
    x = pt.stack(parts, axis=1).ravel() if parts else pt.zeros(0, "float64")
    y = np.column_stack([problem.measured for problem in problems])
    offset = np.column_stack([problem.undefined * np.ones(len(y)) for problem in problems])
    objective = kernel.side_by_side([problem.solver.objective for problem in problems])
    offset = offset if mean is None else mean + offset
    variable = _add_frame(name, dims, y, objective, x, first.transform, offset, [*values.values(), mean])
    watch_anchors(variable, first)
    variable.owner.op.observed = ObservedColumns(columns, values, mean, y)
    return variable
