"""The description of a model for counts or proportions."""

from typing import Any, Self

from bayes_dlm._support.arguments import choice, is_number, whole
from bayes_dlm.components.component import Components, pieces_of, with_distinct_names
from bayes_dlm.components.immutable import call_text, frozen_array
from bayes_dlm.components.labelled import ByTime, split_labels
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.observation import Dispersion
from bayes_dlm.components.parameters import filled
from bayes_dlm.components.specification import Specification, layout_of, with_default_start
from bayes_dlm.components.starts import DiffuseStart, NormalStart
from bayes_dlm.families.counts import Binomial, Counts, NegativeBinomial, Poisson
from bayes_dlm.solvers.count_starts import start_without_data
from bayes_dlm.solvers.laplace.solver import LaplaceSolver
from bayes_dlm.solvers.linear_bayes.solver import LinearBayesSolver
from bayes_dlm.solvers.solver import Solver

_FAMILIES: dict[str, type[Counts]] = {family.name: family for family in (Poisson, Binomial, NegativeBinomial)}


def _discounted_by_default(components: Components) -> Components:
    """Give ``discount="auto"`` to each component that would take the default noise."""
    parts = []
    for piece in pieces_of(components):
        chosen = piece.quiet or any(slot.endswith(("sigma", "variance")) for slot in piece.component.slots)
        parts.append(
            piece.component if chosen or any(piece.stationary_states) else filled(piece.component, {"discount": "auto"})
        )
    return Components(parts)


def _read_trials(trials: Any) -> Any:
    """Return None, a column of X, a number, or one for each step, with any labels of those steps."""
    if trials is None or isinstance(trials, str | ByTime):
        return trials
    if is_number(trials):
        return whole("trials", trials)
    values, axes = split_labels(trials)
    return ByTime.of("trials", frozen_array("trials", values), axes[0] if axes else None)


class CountSpecification(Specification):
    """A specification with a family and a link in place of an observation variance."""

    family: str
    link: str
    trials: Any
    fractional: bool
    method: str = "linear_bayes"
    exposure: str | None = None

    def __init__(
        self,
        components: Any,
        family: str,
        link: str | None,
        trials: Any,
        fractional: bool,
        start: Any,
        *options: Any,
        method: str | None = None,
        exposure: Any = None,
        dispersion: Any = None,
    ) -> None:
        links = list(_FAMILIES[choice("family", family, _FAMILIES)].kinds)
        link = choice(f"link for the {family} family:", link or links[0], links)
        if trials is not None and family != "binomial":
            raise ValueError("trials applies only to the binomial family.")
        self._set(family=family, link=link, trials=_read_trials(trials), fractional=bool(fractional))
        self._set_exposure(exposure)
        is_dispersed = family == "negative_binomial"
        if dispersion is not None and not is_dispersed:
            raise ValueError('dispersion applies only to family="negative_binomial".')
        methods = ["exact"] if is_dispersed else ["linear_bayes", "exact"]
        if choice(f"method for the {family} family:", methods[0] if method is None else method, methods) == "exact":
            self._set(method="exact")
            super().__init__(components, Dispersion(dispersion) if is_dispersed else None, start, *options)
        else:
            self._set(_start_is_default=start is None)
            components = _discounted_by_default(with_distinct_names(Components(components)))
            super().__init__(components, None, start or self._start_without_data(components), *options)

    def _set_exposure(self, exposure: Any) -> None:
        if exposure is None:
            return
        if not isinstance(exposure, str):
            raise TypeError('exposure names a column of X, as in exposure="population". Pass its values in X.')
        if self.link != "log":
            raise ValueError("exposure multiplies a rate, so it needs the log link. A binomial has trials instead.")
        self._set(exposure=exposure)

    def _family(self) -> Counts:
        inputs = {name: value for name in ("trials", "exposure") if (value := getattr(self, name)) is not None}
        return _FAMILIES[self.family](self.link, self.fractional, **inputs)

    def _solver(self) -> type[Solver]:
        return LaplaceSolver if self.method == "exact" else LinearBayesSolver

    def _start_without_data(self, components: Components) -> NormalStart:
        return start_without_data(pieces_of(components), self._family().start_scales())

    def _with(self, **changes: Any) -> Self:
        if self.method == "exact":
            return super()._with(**changes | ({"start": DiffuseStart()} if changes.get("start", 0) is None else {}))
        if "components" in changes:
            changes["components"] = _discounted_by_default(changes["components"])
        if "start" in changes:
            changes.setdefault("_start_is_default", changes["start"] is None)
            changes["start"] = changes["start"] or self._start_without_data(changes.get("components", self.components))
        return super()._with(**changes)

    def _check(self) -> None:
        super()._check()
        if any(slot.endswith("dof") for component in self.components for slot in component.slots):
            raise ValueError(
                "Student-t shocks work only in a DLM. Leave out dof, and mark a break with an Intervention."
            )
        nonlinear = sum(isinstance(component, NonLinear) for component in self.components)
        if self.method == "exact":
            self._check_no_discounts("An exact DGLM")
            if nonlinear or self.link == "identity":
                raise ValueError('A NonLinear component and the identity link need method="linear_bayes".')
        elif not isinstance(self.start, NormalStart):
            raise ValueError(
                f"Linear Bayes needs a proper start, not {self.start!r}. Give a NormalStart, leave the default, or "
                'take method="exact".'
            )
        if nonlinear and self._start_is_default:
            raise ValueError("A NonLinear component needs a NormalStart: there is no default place to linearise it.")
        if nonlinear > 1:
            raise ValueError("A DGLM takes one NonLinear component. Put all the non-linear states into it.")

    def _arguments(self) -> dict[str, Any]:
        own = {"family": self.family, "link": self.link, "trials": self.trials, "fractional": self.fractional or None}
        own |= {"method": self.method} if self.method == "exact" else {}
        own |= {} if self.exposure is None else {"exposure": self.exposure}
        return own | super()._arguments()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, CountSpecification) and self._start_is_default and layout_of(other).start_is_default:
            other = with_default_start(other, self.start)  # each may have followed other data
        return super().__eq__(other)

    __hash__ = Specification.__hash__

    def __repr__(self) -> str:
        arguments = self._arguments() | ({"start": None} if self._start_is_default else {})
        return call_text(type(self).__name__, self.components, **arguments)
