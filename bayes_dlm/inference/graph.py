"""Writing a problem into a PyMC model."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from bayes_dlm.components.labelled import rows_for, split_labels
from bayes_dlm.components.parameters import LOADING, NOISE, Parameter, complete
from bayes_dlm.components.priors import Expression, is_symbolic
from bayes_dlm.components.symbolic import using_pytensor
from bayes_dlm.families.transforms import Transform
from bayes_dlm.inference import priors
from bayes_dlm.inference.anchoring import Anchoring
from bayes_dlm.inference.densities import checked_priors
from bayes_dlm.inference.distribution import series_variable
from bayes_dlm.inference.names import variable_name
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.series import Data
from bayes_dlm.solvers.problem import Problem


class Observed(NamedTuple):
    """What ``observe`` leaves on its variable for ``Fit.from_pymc``.

    A copy of the model has other variables than these, and finds its own among those that the series carries.
    """

    problem: Problem
    values: dict[str, Any]  # the free parameters, and any mixing variables
    mean: Any  # or None
    data: Any  # the shared variable that holds y


class Series(NamedTuple):
    """An observed variable, and the shared variables that hold its packed model."""

    variable: Any
    floats: Any
    ints: Any


def open_model() -> pm.Model:
    """Return the PyMC model that is open."""
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("No PyMC model is open. Call this inside `with pm.Model():`.")
    return model


def add_parameters(
    problem: Problem, rename: Callable[[str], str], constant: Callable[[Any], Any] = np.float64, signed: bool = False
) -> dict[str, Any]:
    """Add a variable to the open model for each parameter that has a prior; return all the free ones."""
    values = {}
    for parameter, (name, prior) in zip(problem.free, checked_priors(problem).items(), strict=True):
        if isinstance(prior, Expression):
            values[name] = prior.variable
            continue
        even = signed and name.endswith("_sigma") and parameter.role is NOISE and prior.distribution in priors.EVEN
        options: dict[str, Any] = {"default_transform": priors.Signed()} if even else {}
        if signed and parameter.role is LOADING and prior.distribution == "Normal":
            options["default_transform"] = priors.InUnits()
        options |= {"shape": parameter.shape} if parameter.shape else {}
        values[name] = priors.family(prior)(rename(name), **priors.arguments(prior, constant), **options)
    return values


def add_derived(
    parameters: list[Parameter], values: dict[str, Any], own: list[Any], prefix: str, dim: str | None = None
) -> None:
    """Add a deterministic for whatever follows from the variables that were made for the parameters."""
    for key, value in complete(parameters, values).items():
        if key not in values and is_symbolic(value) and any(source in own for source in ancestors([value])):
            pm.Deterministic(variable_name(prefix + key), value, dims=dim)


@using_pytensor()
def unknowns_of(problem: Problem, values: dict[str, Any]) -> Any:
    """Return x as an expression in the free parameters."""
    every = complete(problem.parameters, problem.latents | values)
    parts = [
        pt.cast(pt.as_tensor(f.function(pt, *(every[need] for need in f.needs))), "float64") for f in problem.formulas
    ]
    if parts and all(part.ndim == 0 for part in parts):
        return pt.stack(parts)
    return pt.concatenate([pt.zeros(0), *(part.ravel() for part in parts)])


@using_pytensor()  # or PyMC would round y to the user's floatX
def add_observed(
    name: str,
    data: Any,
    objective: Objective,
    x: Any,
    transform: Transform,
    mean: Any,
    dims: tuple[str, ...] | None,
    carried: Iterable[Any] = (),
) -> Series:
    """Add an observed variable to the open model. ``data`` is a shared variable, which lets NaN through."""
    floats, ints = (pytensor.shared(array, f"{name}_{label}") for label, array in objective.arrays._asdict().items())
    carried = [variable for variable in carried if variable is not None]
    variable = series_variable(objective.engine, transform, data, x, floats, ints, pt.as_tensor(mean), carried)
    return Series(open_model().register_rv(variable, name, observed=data, dims=dims), floats, ints)


def watch_anchors(variable: Any, problem: Problem) -> None:
    """Have an observed variable refuse predictive draws under a changed model, if they would be biased."""
    if len(flat_states(problem.packed.known())):
        _, anchors, x, _, _, mean, *_ = variable.owner.inputs
        variable.owner.op.anchoring = Anchoring(open_model(), anchors, x, mean)


def add_series(
    problem: Problem,
    values: dict[str, Any],
    name: str,
    data: Any,
    transform: Transform,
    mean: Any = None,
    dim: str | None = None,
    carried: Iterable[Any] = (),
) -> Series:
    """Do that for one problem, given its free parameters."""
    x, mean = unknowns_of(problem, values), np.zeros(1) if mean is None else mean
    return add_observed(name, data, problem.solver.objective, x, transform, mean, (dim,) if dim else None, carried)


def observe(problem: Problem, name: str, prefix: str, mean: Any = None, data: Any = None) -> Any:
    """Add a problem's parameters and series to the open model, with ``prefix`` before the names it makes."""
    model = open_model()
    values = add_parameters(problem, lambda parameter: variable_name(prefix + parameter))
    own = [value for key, value in values.items() if not isinstance(problem.priors()[key], Expression)]
    add_derived(problem.parameters, values, own, prefix)
    dim = variable_name(prefix + "time") if prefix else "time"
    name = variable_name(name)
    model.add_coord(dim, problem.data.timeline.plain())
    for dof in problem.layout.dofs:
        half = complete(problem.parameters, values)[dof.name] / np.float64(2)
        label = variable_name(f"{prefix}{dof.stem}_mixing")
        values[f"{dof.stem}_mixing"] = pm.InverseGamma(
            label, half, half, dims=dim, default_transform=priors.Standardised()
        )
    unknown = problem.undefined
    if data is None:
        data = pytensor.shared(problem.measured.copy(), f"{name}_data")
    else:  # the user's data keep the values that interventions ignore, and a mean of NaN leaves those out
        unknown = unknown + np.where(np.isnan(problem.measured) & ~np.isnan(problem.data.y), np.nan, 0.0)
    offset = (
        None if mean is None and not np.isnan(unknown).any() else pt.atleast_1d(unknown + (0 if mean is None else mean))
    )
    variable = add_series(
        problem, values, name, data, problem.transform, offset, dim, [*values.values(), mean]
    ).variable
    watch_anchors(variable, problem)
    variable.tag.bayes_dlm = variable.owner.op.observed = Observed(problem, values, mean, data)
    return variable


def split_symbolic(y: Any, transformed: bool) -> tuple[np.ndarray, Any, Any]:
    """Return data, a mean and the shared variable if there is one, such that y = data - mean.

    The data are y with the model's variables at zero, which recovers them from ``data - mean``.
    """
    if y.ndim != 1:
        raise ValueError(f"y must be one series, but the expression has {y.ndim} dimensions.")
    if isinstance(y, SharedVariable):
        return y.get_value(), None, y
    if transformed:
        raise ValueError(
            "Under a transform, y cannot be an expression. Pass the data as y, and your own mean as mean=."
        )
    model = open_model()
    sources = [source for source in ancestors([y], blockers=model.free_RVs) if source in model.free_RVs]
    with np.errstate(all="ignore"):
        drawn, *points = (
            pm.draw([y, *sources], random_seed=0, mode="FAST_COMPILE") if sources else [y.eval(mode="FAST_COMPILE")]
        )
        data = y.eval(
            {source: 0 * point for source, point in zip(sources, points, strict=True)}, mode=priors.UNCOMPILED
        )
    data = data if np.array_equal(np.isfinite(data), np.isfinite(drawn)) else drawn
    return data, pt.switch(np.isnan(data), 0.0, data - y), None


def check_lined_up(data: Data) -> None:
    """Refuse data whose rows were moved, since a user's mean would not have moved with them."""
    if data.positions is not None and not np.array_equal(data.positions, np.arange(len(data.y))):
        raise ValueError(
            "With a mean of your own, y must be sorted and have a row for every step, so that the two line up."
        )


def checked_mean(mean: Any, problem: Problem) -> Any:
    """Return a user's mean as a vector over the steps."""
    data, n = problem.data, len(problem.y)
    values, axes = (mean, []) if is_symbolic(mean) else split_labels(mean)
    if len(axes) == 1 and axes[0] is not None:
        rows = rows_for("mean", axes[0], data.timeline, problem.observed, data.positions)
        return pt.as_tensor(np.r_[np.asarray(values, float), 0.0][rows])
    mean = pt.as_tensor(values)
    shape = Expression(mean).shape
    if shape not in ((), (n,)):
        raise ValueError(f"mean has shape {shape}, but must be a scalar or have one value for each of the {n} steps.")
    if shape:
        check_lined_up(problem.data)
    return pt.broadcast_to(mean, (n,))
