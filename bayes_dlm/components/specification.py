"""A whole model as a description: components, observation, start and interventions."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, ClassVar, Self

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.messages import listing, warn_of
from bayes_dlm.components.component import Components, Meeting, pieces_of, with_distinct_names
from bayes_dlm.components.immutable import call_text, changed
from bayes_dlm.components.interventions import Intervention, event_over
from bayes_dlm.components.labelled import ByTime
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.observation import Observation
from bayes_dlm.components.parameters import (
    DOF,
    NOISE,
    Parameter,
    Part,
    filled,
    parameters_of,
    roles_of,
    without_implied,
)
from bayes_dlm.components.priors import Ratio
from bayes_dlm.components.savable import Savable
from bayes_dlm.components.starts import DiffuseStart, NormalStart, Start, left_at_zero, start_over
from bayes_dlm.limits import check_count
from bayes_dlm.series import Data

# The package's classes of model by name, so that a layer below can build one without importing it.
KINDS_OF_MODEL: dict[str, Any] = {}


class Specification(Savable):
    """What DLM and DGLM share. It holds no data."""

    components: Components
    start: Start
    interventions: tuple[Intervention, ...]
    discounting: str
    _observation: Observation | None
    _start_is_default: bool = False  # a count model's default start follows the data
    _options: ClassVar[tuple[str, ...]] = ("start", "interventions", "discounting")  # what else `replace` takes

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("bayes_dlm."):
            KINDS_OF_MODEL[cls.__name__] = cls

    def __init__(
        self,
        components: Any,
        observation: Observation | None,
        start: Start | None = None,
        interventions: Intervention | Iterable[Intervention] = (),
        discounting: str = "block",
    ) -> None:
        self._set(
            components=with_distinct_names(Components(components)),
            _observation=observation,
            start=DiffuseStart() if start is None else start,
            interventions=_as_tuple(interventions),
            discounting=discounting,
        )
        self._check()

    @property
    def states(self) -> list[str]:
        """The names of the states, in order. Those that depend on the data are complete in the model of a result."""
        return [state for component in self.components for state in component.states]

    @property
    def free_parameters(self) -> list[str]:
        """The names of the parameters that are not fixed."""
        return [parameter.name for parameter in self._parameters() if parameter.free]

    def replace(self, **params: Any) -> Self:
        """Return a new model with the named parameters changed.

        Parameters
        ----------
        **params
            Parameters by name, such as ``level_variance=1469.1``; either scale of a noise may be used, and
            None restores the default. Both may be given if they agree, as they do in ``mle.params``. Also ``start``,
            ``interventions``, ``discounting`` and, in a DLM, ``transform``.

        Returns
        -------
        DLM or DGLM
            A model of the same kind. This one is not changed.

        Raises
        ------
        ValueError
            If a name is not that of a parameter. The message lists the names.

        Examples
        --------
        >>> import bayes_dlm as dlm
        >>> dlm.DLM(dlm.Level()).replace(level_variance=1469.1).free_parameters
        ['obs_sigma']
        """
        options = {key: params.pop(key) for key in self._options if key in params}
        if "interventions" in options:
            options["interventions"] = _as_tuple(options["interventions"])
        slots = {f"{part.name}_{slot}": (part.name, slot) for part in self._parts() for slot in roles_of(part)}
        changes: dict[str, dict[str, Any]] = {part.name: {} for part in self._parts()}
        for name, value in without_implied(self._parameters(), params).items():
            part, slot = slots[choice("parameter", name, slots)]
            changes[part][slot] = value
        components = Components([filled(component, changes[component.name]) for component in self.components])
        observation = self._observation and filled(self._observation, changes["obs"])
        copy = self._with(components=components, _observation=observation, **options)
        copy._check()
        if copy.start == self.start:
            warn_of(left_at_zero(copy.start, copy.states, set(self._spare()) - set(copy._spare())))
        return copy

    def _family(self) -> Any:
        """Return the Family, which says what an observation is."""
        raise NotImplementedError

    def _solver(self) -> Any:
        """Return the class of Solver, which integrates the states out."""
        raise NotImplementedError

    def _parts(self) -> list[Part]:
        return [*filter(None, [self._observation]), *self.components]

    def _parameters(self) -> list[Parameter]:
        return [parameter for part in self._parts() for parameter in parameters_of(part)]

    def _has_dof(self) -> bool:
        return any(parameter.role is DOF for parameter in self._parameters())

    def _check(self) -> None:
        states = self.states
        check_count("states", len(states), "MAX_STATES", 12 * len(states) ** 2, "Use Fourier for a long season.")
        choice("discounting", self.discounting, ("block", "joint"))
        slots = [f"{part.name}_{slot}" for part in self._parts() for slot in roles_of(part)]
        for kind, names in (
            ("component", [part.name for part in self._parts()]),
            ("state", states),
            ("parameter or state", slots + states),
        ):
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(
                    f"More than one {kind} is named {listing(map(repr, repeated))}. Tell them apart with name=."
                )
        if not isinstance(self.start, Start):
            raise TypeError(f"start must be a DiffuseStart, NormalStart or ConsistentStart, not {self.start!r}.")
        if not Meeting(self.components).awaited():
            self._match_states()
        noises = [parameter for parameter in self._parameters() if parameter.role is NOISE]
        for noise in noises:
            if isinstance(noise.value, Ratio):
                choice(
                    f"noise for {noise.name} to follow:",
                    noise.value.of,
                    [p.stem for p in noises if not isinstance(p.value, Ratio)],
                )

    def _check_no_discounts(self, kind: str) -> None:
        """Refuse discounts, which define W by a normal filter and so give another kind of model no posterior."""
        names = [f"{part.name}_discount" for part in self.components if part.slots.get("discount", 1) != 1]
        names += ["an Intervention's discount"] * any(event.discount for event in self.interventions)
        if names:
            raise ValueError(f"{kind} cannot have discounts, but has {listing(names)}. Give a sigma or a variance.")

    def _spare(self) -> list[str]:
        """Return the states that have a prior of their own, and so take none from the start."""
        return [state for piece in pieces_of(self.components) if piece.has_prior for state in piece.component.states]

    def _match_states(self) -> None:
        """Check the start and the interventions against the states, and put what they give by name in their order."""
        states = self.states
        if isinstance(self.start, NormalStart):
            self._set(start=start_over(self.start, states, self._spare()))
        if self.interventions:
            select = layout_of(self).select
            events = (event_over(event, [states[i] for i in select(event.component)]) for event in self.interventions)
            self._set(interventions=tuple(events))

    def _arguments(self) -> dict[str, Any]:
        return {
            **(self._observation.arguments() if self._observation else {}),
            "start": None if isinstance(self.start, DiffuseStart) else self.start,
            "interventions": self.interventions or None,
            "discounting": None if self.discounting == "block" else self.discounting,
        }

    def _saved_fields(self) -> dict[str, Any]:
        if "saved_since" not in vars(family := type(self._family())):
            raise TypeError(f"{self!r} cannot be saved: the file format has no name for {family.__name__}.")
        return {"components": self.components.parts, **self._saves.only(self._arguments(), self)}

    def _first_format(self) -> int:
        return max(super()._first_format(), self._family().saved_since)

    @classmethod
    def _restored(cls, fields: dict[str, Any], g: Any) -> Self:
        return cls(**{key: value for key, value in fields.items() if value is not None})

    def __repr__(self) -> str:
        return call_text(type(self).__name__, self.components, **self._arguments())


def layout_of(spec: Specification) -> Layout:
    """Return a model as the layers above read it."""
    return Layout(
        pieces=pieces_of(spec.components),
        meeting=Meeting(spec.components),
        parameters=spec._parameters(),
        observation=spec._observation,
        start_is_default=spec._start_is_default,
        arguments=spec._arguments(),
        family=spec._family(),
        solver=spec._solver(),
    )


def bound_to(spec: Specification, data: Data, kept: Collection[str] = ()) -> Specification:
    """Return the model with the states that a series gives it: its seasons, its holidays and its levels.

    The components named in ``kept`` stay as they are.
    """
    for name, value in vars(spec).items():
        if isinstance(value, ByTime) and (met := value.meeting(name, data)) is not value:
            spec = changed(spec, **{name: met})
    components = Meeting(spec.components).bound(data, kept) if len(data.y) else spec.components
    if components is spec.components:
        return spec
    copy = changed(spec, components=components, **({"start": None} if spec._start_is_default else {}))
    copy._check()
    return copy


def with_default_start(spec: Specification, start: Start) -> Specification:
    """Return the model with the start that some data gave it, still marked as the default."""
    return changed(spec, start=start, _start_is_default=True)


def with_observation_noise(spec: Specification) -> Specification:
    """Return the model with a free ``obs_sigma``."""
    return changed(spec, _observation=Observation())


def without_transform(spec: Specification) -> Specification:
    """Return the same model of a series that is transformed already."""
    return spec.replace(transform=None) if "transform" in spec._arguments() else spec


def _as_tuple(interventions: Any) -> tuple[Intervention, ...]:
    found = tuple(interventions) if isinstance(interventions, Iterable) else (interventions,)
    if not all(isinstance(item, Intervention) for item in found):
        raise TypeError(f"interventions must be Intervention objects, not {interventions!r}.")
    return found
