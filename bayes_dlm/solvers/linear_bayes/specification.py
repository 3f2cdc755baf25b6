"""The description of a model for counts or proportions."""

from typing import Any, Self

from bayes_dlm._support.arguments import choice, is_number, whole
from bayes_dlm.components.component import Components, pieces_of, with_distinct_names
from bayes_dlm.components.immutable import call_text, frozen_array
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.parameters import filled
from bayes_dlm.components.specification import Specification, layout_of, with_default_start
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.families.counts import Binomial, Counts, Poisson
from bayes_dlm.solvers.linear_bayes.solver import LinearBayesSolver
from bayes_dlm.solvers.linear_bayes.starts import start_without_data
from bayes_dlm.solvers.solver import Solver

_FAMILIES: dict[str, type[Counts]] = {"poisson": Poisson, "binomial": Binomial}


def _discounted_by_default(components: Components) -> Components:
    """Give ``discount="auto"`` to each component that would take the default noise."""
    parts = []
    for piece in pieces_of(components):
        chosen = piece.quiet or any(slot.endswith(("sigma", "variance")) for slot in piece.component.slots)
        parts.append(piece.component if chosen or piece.stationary else filled(piece.component, {"discount": "auto"}))
    return Components(parts)


class CountSpecification(Specification):
    """A specification with a family and a link in place of an observation variance, which linear Bayes solves."""

    family: str
    link: str
    trials: Any
    fractional: bool

    def __init__(
        self, components: Any, family: str, link: str | None, trials: Any, fractional: bool, start: Any, *options: Any
    ) -> None:
        links = list(_FAMILIES[choice("family", family, _FAMILIES)].kinds)
        link = choice(f"link for the {family} family:", link or links[0], links)
        if trials is not None and family != "binomial":
            raise ValueError("trials applies only to the binomial family.")
        if trials is not None and not isinstance(trials, str):
            trials = whole("trials", trials) if is_number(trials) else frozen_array("trials", trials)
        self._set(family=family, link=link, trials=trials, fractional=bool(fractional), _start_is_default=start is None)
        components = _discounted_by_default(with_distinct_names(Components(components)))
        super().__init__(components, None, start or self._start_without_data(components), *options)

    def _family(self) -> Counts:
        inputs = {} if self.trials is None else {"trials": self.trials}
        return _FAMILIES[self.family](self.link, self.fractional, **inputs)

    def _solver(self) -> type[Solver]:
        return LinearBayesSolver

    def _start_without_data(self, components: Components) -> NormalStart:
        return start_without_data(pieces_of(components), self._family().start_scales())

    def _with(self, **changes: Any) -> Self:
        if "components" in changes:
            changes["components"] = _discounted_by_default(changes["components"])
        if "start" in changes:
            changes.setdefault("_start_is_default", changes["start"] is None)
            changes["start"] = changes["start"] or self._start_without_data(changes.get("components", self.components))
        return super()._with(**changes)

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.start, NormalStart):
            raise ValueError(
                f"A DGLM needs a proper start, not {self.start!r}. Give a NormalStart, or leave the default."
            )
        nonlinear = sum(isinstance(component, NonLinear) for component in self.components)
        if nonlinear and self._start_is_default:
            raise ValueError("A NonLinear component needs a NormalStart: there is no default place to linearise it.")
        if nonlinear > 1:
            raise ValueError("A DGLM takes one NonLinear component. Put all the non-linear states into it.")

    def _arguments(self) -> dict[str, Any]:
        own = {"family": self.family, "link": self.link, "trials": self.trials, "fractional": self.fractional or None}
        return own | super()._arguments()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, CountSpecification) and self._start_is_default and layout_of(other).start_is_default:
            other = with_default_start(other, self.start)  # each may have followed other data
        return super().__eq__(other)

    __hash__ = Specification.__hash__

    def __repr__(self) -> str:
        arguments = self._arguments() | ({"start": None} if self._start_is_default else {})
        return call_text(type(self).__name__, self.components, **arguments)
