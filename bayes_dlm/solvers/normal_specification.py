"""The description of a normal model."""

from typing import Any, Self

from bayes_dlm.components.component import check_continuous
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.components.starts import ConsistentStart
from bayes_dlm.families.family import Family
from bayes_dlm.families.normal import Normal, Weighted
from bayes_dlm.families.transforms import Logit, read_transform
from bayes_dlm.series.time_units import read_time_unit
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.scale_mixture.solver import ScaleMixtureSolver
from bayes_dlm.solvers.solver import Solver


class NormalSpecification(Specification):
    """A specification with normal observations, which the Kalman filter solves."""

    time_unit: float | str | None = None
    weights: str | None = None
    known_sigma: str | None = None
    transform: str | float | Logit | None = None
    _options = ("start", "interventions", "discounting", "transform")

    def __init__(
        self, *shared: Any, time_unit: Any = None, weights: Any = None, known_sigma: Any = None, transform: Any = None
    ) -> None:
        for option, column in {"weights": weights, "known_sigma": known_sigma}.items():
            if isinstance(column, str):
                self._set(**{option: column})
            elif column is not None:
                raise TypeError(f'{option} names a column of X, as in {option}="n". Pass its values in X.')
        if time_unit is not None:
            self._set(time_unit=read_time_unit(time_unit))
        if transform is not None:
            self._set(transform=read_transform(transform))
        super().__init__(*shared)

    def _with(self, **changes: Any) -> Self:
        copy = super()._with(**changes)
        if (transform := vars(copy).pop("transform", None)) is not None:  # one without it equals a new one without it
            vars(copy)["transform"] = read_transform(transform)
        return copy

    def _family(self) -> Family:
        return (
            Normal() if self.weights is None and self.known_sigma is None else Weighted(self.weights, self.known_sigma)
        )

    def _solver(self) -> type[Solver]:
        return ScaleMixtureSolver if self._has_dof() else GaussianSolver

    def _arguments(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("time_unit", "weights", "known_sigma", "transform")}
        return super()._arguments() | {name: value for name, value in own.items() if value is not None}

    def _check(self) -> None:
        super()._check()
        if any(isinstance(component, NonLinear) for component in self.components):
            raise ValueError("A NonLinear component works only in a DGLM.")
        if self.known_sigma is not None and layout_of(self).conjugate:
            raise ValueError("Conjugate scales every variance with V, so none can be known. Give obs_sigma a prior.")
        if self.time_unit is not None:
            self._check_continuous()
        if any(slot.endswith("dof") for part in self._parts() for slot in part.slots):
            self._check_student()

    def _check_student(self) -> None:
        self._check_no_discounts("A model with Student-t noise")
        layout = layout_of(self)
        if layout.conjugate:
            raise ValueError("Conjugate needs normal noise. With a dof, give obs_sigma a prior.")
        if self.time_unit is not None and any(p.owner is not layout.observation for p in layout.dofs):
            raise ValueError(
                "Student-t shocks do not add up over a gap as normal ones do, so under time_unit only obs_dof may be "
                "given. Or put y on a regular index."
            )
        if self.known_sigma is not None and "obs_dof" in layout.arguments and not self._has_obs_dof():
            raise ValueError(
                "obs_dof needs an obs_sigma above 0. To let known_sigma alone set the scale, give a tiny one."
            )

    def _has_obs_dof(self) -> bool:
        return any(parameter.name == "obs_dof" for parameter in self._parameters())

    def _check_continuous(self) -> None:
        check_continuous(self.components)
        if isinstance(self.start, ConsistentStart):
            raise ValueError("ConsistentStart counts steps. Under time_unit, use DiffuseStart or NormalStart.")
        if (conjugate := layout_of(self).conjugate) and conjugate.discount != 1:
            raise ValueError(
                "A variance discount counts steps. Under time_unit, give Conjugate no discount, or describe how V "
                "changes with weights."
            )
