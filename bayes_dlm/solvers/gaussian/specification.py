"""The description of a normal model."""

from typing import Any

from bayes_dlm.components.component import check_continuous
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.components.starts import ConsistentStart
from bayes_dlm.families.family import Family
from bayes_dlm.families.normal import Normal, Weighted
from bayes_dlm.series.time_units import read_time_unit
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.solver import Solver


class NormalSpecification(Specification):
    """A specification with normal observations, which the Kalman filter solves."""

    time_unit: float | str | None = None
    weights: str | None = None
    known_sigma: str | None = None

    def __init__(self, *shared: Any, time_unit: Any = None, weights: Any = None, known_sigma: Any = None) -> None:
        for option, column in {"weights": weights, "known_sigma": known_sigma}.items():
            if isinstance(column, str):
                self._set(**{option: column})
            elif column is not None:
                raise TypeError(f'{option} names a column of X, as in {option}="n". Pass its values in X.')
        if time_unit is not None:
            self._set(time_unit=read_time_unit(time_unit))
        super().__init__(*shared)

    def _family(self) -> Family:
        return (
            Normal() if self.weights is None and self.known_sigma is None else Weighted(self.weights, self.known_sigma)
        )

    def _solver(self) -> type[Solver]:
        return GaussianSolver

    def _arguments(self) -> dict[str, Any]:
        own = {"time_unit": self.time_unit, "weights": self.weights, "known_sigma": self.known_sigma}
        return super()._arguments() | {name: value for name, value in own.items() if value is not None}

    def _check(self) -> None:
        super()._check()
        if any(isinstance(component, NonLinear) for component in self.components):
            raise ValueError("A NonLinear component works only in a DGLM.")
        if self.known_sigma is not None and layout_of(self).conjugate:
            raise ValueError("Conjugate scales every variance with V, so none can be known. Give obs_sigma a prior.")
        if self.time_unit is not None:
            self._check_continuous()

    def _check_continuous(self) -> None:
        check_continuous(self.components)
        if isinstance(self.start, ConsistentStart):
            raise ValueError("ConsistentStart counts steps. Under time_unit, use DiffuseStart or NormalStart.")
        if (conjugate := layout_of(self).conjugate) and conjugate.discount != 1:
            raise ValueError(
                "A variance discount counts steps. Under time_unit, give Conjugate no discount, or describe how V "
                "changes with weights."
            )
