"""One model on each column of a frame, with no link between the series but their parameters."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_dlm._support.messages import listing, without_repeats
from bayes_dlm.components.immutable import changed
from bayes_dlm.components.parameters import Parameter
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Expression, Prior, check_order, entry_of, shapes_of
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.series.frames import Columns, names_of
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.problem import Problem


def _each_of(parameter: Parameter, series: pd.Index) -> list[Any]:
    """Return what a slot that varies holds for each series. A blank expression stands for an entry of a vector."""
    value = parameter.value
    if isinstance(value, PerSeries) and value.values.ndim == 1:
        return value.over(parameter.name, series).tolist()
    if isinstance(value, Prior):
        check_order(parameter.name, value, series)
    shapes = shapes_of(value) if isinstance(value, Prior) else [getattr(value, "values", value).shape]
    if set(shapes) != {(len(series),)}:
        raise ValueError(
            f"{parameter.name} has shape {shapes[0]}, and must be a scalar or have one value for each of the "
            f"{len(series)} columns. For a covariance between them, use an MDLM."
        )
    return [entry_of(value, j) if isinstance(value, Prior) else Expression() for j in range(len(series))]


@dataclass(frozen=True, eq=False)
class Independent:
    """A problem for each series, all with the same unknowns."""

    parameters: list[Parameter]  # as they were given
    problems: list[Problem]
    series: pd.Index
    rows: pd.Index | None  # the labels as they were given

    @classmethod
    def read(cls, spec: Specification, columns: Columns, X: Any) -> "Independent":
        """Join a model to each column. X is common to them."""
        layout, series = layout_of(spec), names_of(columns)
        if layout.solver is not GaussianSolver or any(p.shape and not p.varies for p in layout.parameters):
            raise ValueError(
                "Counts, Student-t noise, a horseshoe and unknown matrices need observe to be called on each series."
            )
        varying = {p.name: _each_of(p, series) for p in layout.parameters if p.varies or _is_vector(p.value)}
        problems = []
        with without_repeats():
            for j, (name, y) in enumerate(columns.items()):
                own = {key: values[j] for key, values in varying.items()}
                if layout.conjugate and "obs_variance" in own:
                    own["obs_variance"] = changed(layout.conjugate, s0=own["obs_variance"])
                try:
                    problems.append(problem := Problem.read(spec.replace(**own), y, X))
                    problem.check(estimating=bool(problem.free))
                    problem.priors()
                except ValueError as error:
                    raise type(error)(f"In the series {name!r}: {error}") from None
        forms = [([(f.needs, f.size) for f in p.formulas], [free.name for free in p.free]) for p in problems]
        if odd := [name for name, form in zip(series, forms, strict=True) if form != forms[0]]:
            raise ValueError(
                f"The model has other unknowns for {listing(odd)} than for {series[0]!r}. Observe those apart."
            )
        return cls(layout.parameters, problems, series, getattr(y, "index", None))


def _is_vector(value: Any) -> bool:
    return isinstance(value, Prior) and bool(shapes_of(value))
