"""What every component has, and sums of components."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.curves import Curve
from bayes_dlm.components.immutable import Immutable, call_text, changed
from bayes_dlm.components.parameters import DISCOUNT, SCALES, Formula, Part, Role, filled
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.savable import Savable
from bayes_dlm.limits import check_count
from bayes_dlm.series import Data, Timeline
from bayes_dlm.series.categories import Levels


class Entry(NamedTuple):
    """``matrix[variant, rows, columns] += coefficient * formula[offset]``; F and C0 have only rows and columns.

    A coefficient with two axes has a row for each variant.
    """

    matrix: str
    rows: Any
    columns: Any
    formula: Formula
    coefficient: Any = 1.0
    offset: Any = 0
    stride: int | None = None  # None: in variant 0 alone. Else in every variant, this much further on


class Block(NamedTuple):
    """A component's share of the system. It evolves in one of several variants; 0 is the routine one."""

    F: Array  # (k,) or (n, k)
    G: Array  # (k, k) or (variants, k, k)
    entries: Sequence[Entry]
    W: Array | float = 0.0
    variant: Array | int = 0  # (n,)
    reach: Array | float = 0.0  # (k,) what a state adds to the signal over a step, where F does not show that
    m0: Array | float = 0.0  # (k,) this and C0 are for a component that has a prior of its own
    C0: Array | float = 0.0  # (k, k)
    from_zero: Sequence[int] | Array = ()  # the states that start at zero where they would be flat


def variants_of(moves: Array, routine: int) -> tuple[Array, Array]:
    """Return the different moves with the routine one first, and the place of each step's among them."""
    others, place = np.unique(moves[moves != routine], return_inverse=True)
    variant = np.zeros(len(moves), int)
    variant[moves != routine] = 1 + place
    return np.r_[routine, others], variant


def check_states(count: int, remedy: str) -> None:
    """Refuse more states than a model may have. A constructor asks before it builds anything of that size."""
    check_count("states", count, "MAX_STATES", 12.0 * count * count, remedy)


class Component(Part, Savable):
    """One additive part of a series. Join components with ``+``."""

    settings: Mapping[str, Any]
    named: bool
    _found: Mapping[str, Any] | None = None  # what it took from the data that it last met; equality ignores this
    default_name: ClassVar[str]
    _is_level: ClassVar[bool] = False  # whether its first state is the level of the series
    _is_effect: ClassVar[bool] = False  # whether its states are the coefficients of regressors

    def _build(self, name: str | None, settings: dict[str, Any], sigma: Any, variance: Any, **slots: Any) -> None:
        if name is not None and (not isinstance(name, str) or not name):
            raise ValueError(f"A component's name must be some text, not {name!r}.")
        self._set(name=name or self.default_name, named=name is not None, settings=settings, slots={})
        if sigma is not None and variance is not None:
            raise ValueError(f"Give {self.name} a sigma or a variance, not both.")
        scale = "sigma" if variance is None else "variance"
        given = sigma if variance is None else variance
        dof = self._for_each_noise("dof", slots.pop("dof")) if "dof" in slots else {}
        self._set(**vars(self._filled(slots | self._for_each_noise(scale, given) | dof)))

    def _for_each_noise(self, argument: str, given: Any) -> dict[str, Any]:
        """Return the slots for an argument that has one entry for each noise, or one for all."""
        slots = [noise + argument for noise in self._noises()]
        is_per_series = PerSeries.is_meant(given) or (PerSeries.is_vector(given) and len(slots) == 1 < len(given))
        given = list(given) if is_sequence(given) and not is_per_series else [given] * len(slots)
        if len(given) != len(slots):
            names = ", ".join(f"{self.name}_{slot}" for slot in slots)
            raise ValueError(f"{argument} of {self.name} has {len(given)} entries, but needs one for each of: {names}.")
        return dict(zip(slots, given, strict=True))

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return [self.name]

    def _block(self, data: Data) -> Block:
        raise NotImplementedError

    def _curves(self, data: Data) -> list[Curve]:
        """Return how it evolves in continuous time. A component without this method cannot."""
        raise NotImplementedError

    def _check_continuous(self) -> None:
        """Refuse continuous time, unless it has curves."""
        if type(self)._curves is Component._curves:
            raise ValueError(
                f"{type(self).__name__} counts steps, so it has no meaning under time_unit. That takes Level, Trend, "
                "Fourier (for seasons), Cycle, Regression, Step, Pulse and Holidays. Or put y on a regular index."
            )

    def _has_prior(self) -> bool:
        """Return whether its block gives its states a start, in place of the model's."""
        return False

    def _stationary(self) -> bool:
        return False

    def _stationary_states(self) -> Sequence[bool]:
        """Return whether each state is stationary. Those that are must not depend on the others."""
        return [self._stationary()] * len(self.states)

    def _quiet(self) -> bool:
        return "discount" in self.slots

    def _accumulates(self) -> bool:
        return not self._stationary()

    def _growth(self) -> str:
        """Return how the likelihood for estimating G measures this component; see kalman/entries/flat_prior.py.

        ``"signal"`` needs an F from which no G can hide a state. ``"states"`` is for any other G that may make
        them grow or decay, and ``""`` for one that cannot.
        """
        return ""

    def _memory(self) -> float:
        """Return the steps over which the default discount keeps a uniformly distributed share of what it knows.

        A component with a period takes two of those instead.
        """
        return 10.0

    def _period(self) -> float:
        """Return its period in steps or units of time; 0 if it has none, or that is not fixed."""
        return 0.0

    def _tag(self) -> str:
        """Return what tells this component from another of its kind, for a default name."""
        return ""

    def _columns(self) -> Sequence[str]:
        """Return the columns of X that it reads."""
        return ()

    def _roles(self) -> dict[str, Role]:
        return super()._roles() | {"discount": DISCOUNT}

    def _check(self) -> None:
        if self._stationary() and "discount" in self.slots:
            raise ValueError(f"{self.name} is stationary, so it cannot be discounted. Give it a sigma or a variance.")

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        gap = data.timeline.usual_gap  # parameters are for a unit of time, and these priors for a usual step
        if slot == "discount":
            return Prior("Beta", alpha=2 * self._period() or self._memory() * gap, beta=1)
        if slot == "damping":
            return Prior("Beta", alpha=5 * gap, beta=2)
        return super()._default_prior(slot, scale / gap**0.5, data)

    # Meeting the data. Only a component whose states depend on them has more to do.

    def _awaits_data(self) -> bool:
        """Return whether its states are not yet known."""
        return False

    def _bound(self, data: Data) -> Self:
        """Return it with what it takes from a whole series, in ``_found``."""
        return self

    def _without_a_level(self) -> Self:
        """Return it, once bound, for a model that has no level to take up a constant."""
        return self

    def _outgrown_by(self, data: Data) -> bool:
        """Return whether later data need it to be bound again."""
        return False

    def _factors(self) -> dict[str, Levels]:
        """Return the columns of X that may be categorical, with the levels that it has found."""
        return {}

    def _skips(self, timeline: Timeline) -> Array:
        """Return whether each future step is one that the series never has."""
        return np.zeros(len(timeline), bool)

    def _check_future(self, data: Data) -> None:
        """Refuse steps that it cannot forecast."""

    def _mismatch(self, timeline: Timeline) -> str:
        """Return a message if it does not mean on these dates what it seems to."""
        return ""

    def _uncovered(self, data: Data) -> str:
        """Return a message if it lacks what it needs for some steps that are observed or forecast."""
        return ""

    def _misread(self, data: Data) -> str:
        """Return a message if the values of y suggest that it reads their dates wrongly."""
        return ""

    def _noise_on(self, states: Any, noise: str = "") -> Entry:
        return Entry("W", states, states, self._variance(noise))

    # Saving. A class's `_saves` names its settings, and any slot that came in a later format.

    def _saved_fields(self) -> dict[str, Any]:
        settings = self._saves.only(self.settings, self)
        found = {"found": self._found} if self._found else {}
        return {"name": self.name, "named": self.named, "settings": settings, "slots": self.slots} | found

    def _first_format(self) -> int:
        for_data = 3 if self._found or self._awaits_data() else 1
        for_dofs = 4 if any(slot.endswith("dof") for slot in self.slots) else 1
        return max(self._saves.format_of(*self.settings, *self.slots), for_data, for_dofs)

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], g: Any) -> Self:
        """Return one with a file's settings and name. Its slots are filled afterwards."""
        return cls(**settings)

    @classmethod
    def _restored(cls, fields: dict[str, Any], g: Any) -> Self:
        built = cls._from_settings({**fields["settings"], "name": fields["name"]}, g)
        found = {"_found": fields["found"]} if "found" in fields else {}
        return filled(changed(built, named=fields["named"], slots={}, **found), fields["slots"])

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, for the repr."""
        arguments = dict(self.settings)
        noises = self._noises()
        for scale in (*SCALES, "dof"):
            values = tuple(self.slots.get(noise + scale) for noise in noises)
            if any(value is not None for value in values):
                arguments[scale] = values if len(noises) > 1 else values[0]
        rest = {k: v for k, v in self.slots.items() if not k.endswith((*SCALES, "dof"))}
        return arguments | rest | {"name": self.name if self.named else None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and Part.__eq__(changed(self, _found=None), changed(other, _found=None))

    __hash__ = Part.__hash__

    def __add__(self, other: Any) -> "Components":
        return Components([self, other]) if isinstance(other, Component | Components) else NotImplemented

    def __radd__(self, other: Any) -> "Component":
        return self if other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        return call_text(type(self).__name__, **self._arguments())


class Components(Immutable):
    """A sum of components."""

    parts: tuple[Component, ...]

    def __init__(self, parts: Any) -> None:
        flat: list[Component] = []
        for part in parts if isinstance(parts, list | tuple) else [parts]:
            if not isinstance(part, Component | Components):
                raise TypeError(f"Expected components such as Level() + Seasonal(12), not {part!r}.")
            flat += part.parts if isinstance(part, Components) else [part]
        if not flat:
            raise ValueError("A model needs at least one component.")
        self._set(parts=tuple(flat))

    def __iter__(self) -> Iterator[Component]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __add__(self, other: Any) -> "Components":
        return Components([self, other]) if isinstance(other, Component | Components) else NotImplemented

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def with_distinct_names(components: Components) -> Components:
    """Tell apart the components that share a default name: by their tags if those differ, else by number."""
    parts: list[Component] = []
    for part in components:
        twins = [other for other in components if other.name == part.name]
        if len(twins) > 1 and not part.named:
            tags = {twin._tag() for twin in twins}
            number = sum(earlier.name == part.name for earlier in components.parts[: len(parts)]) + 1
            part = changed(part, name=f"{part.name}_{part._tag() if len(tags) == len(twins) else number}", named=True)
        parts.append(part)
    return Components(parts)


def check_continuous(components: Components) -> None:
    """Refuse the components that have no meaning in continuous time."""
    for part in components:
        part._check_continuous()


class Meeting(NamedTuple):
    """The hooks by which components meet their data, asked of them all."""

    components: Components

    def awaited(self) -> bool:
        """Return whether some states are not yet known."""
        return any(part._awaits_data() for part in self.components)

    def bound(self, data: Data, kept: Collection[str] = ()) -> Components:
        """Return the components with what they take from a whole series; the same object, if that is nothing new.

        Those named in ``kept`` stay as they are.
        """
        parts = [part if part.name in kept else part._bound(data) for part in self.components]
        if not any(part._is_level for part in parts):
            parts = [part._without_a_level() for part in parts]
        is_same = all(new is old for new, old in zip(parts, self.components, strict=True))
        return self.components if is_same else Components(parts)

    def outgrown_by(self, data: Data) -> bool:
        """Return whether later data need the components to be bound again."""
        return any(part._outgrown_by(data) for part in self.components)

    def factors(self) -> dict[str, Levels]:
        """Return the columns of X that may be categorical, with their levels."""
        return {name: levels for part in self.components for name, levels in part._factors().items()}

    def skips(self, timeline: Timeline) -> Array:
        """Return whether each future step is one that the series never has."""
        return np.any([part._skips(timeline) for part in self.components], axis=0)

    def check_future(self, data: Data) -> None:
        """Refuse steps that cannot be forecast."""
        for part in self.components:
            part._check_future(data)

    def mismatches(self, data: Data) -> list[str]:
        """Return the messages of the components that do not mean on these data what they seem to."""
        found = [text for part in self.components for text in (part._mismatch(data.timeline), part._uncovered(data))]
        return found + self.misreadings(data)

    def misreadings(self, data: Data) -> list[str]:
        """Return those of the messages that depend on the values of y."""
        return [part._misread(data) for part in self.components]


class Piece(NamedTuple):
    """A component in its place in a model, with what its hooks say of it."""

    component: Component
    name: str
    states: Array  # their positions in the model's state
    block: Callable[[Data], Block]
    curves: Callable[[Data], list[Curve]]
    columns: Sequence[str]
    stationary: bool
    stationary_states: Sequence[bool]
    quiet: bool  # whether a noise left as None is zero
    growth: str
    is_level: bool
    is_effect: bool
    has_prior: bool
    period: float  # 0 if it has none, or it is not fixed


def pieces_of(components: Components) -> list[Piece]:
    """Return the components in their places."""
    pieces = []
    first = 0
    for part in components:
        size = len(part.states)
        piece = Piece(
            component=part,
            name=part.name,
            states=np.arange(first, first + size),
            block=part._block,
            curves=part._curves,
            columns=part._columns(),
            stationary=part._stationary(),
            stationary_states=part._stationary_states(),
            quiet=part._quiet(),
            growth=part._growth(),
            is_level=part._is_level,
            is_effect=part._is_effect,
            has_prior=part._has_prior(),
            period=part._period(),
        )
        pieces.append(piece)
        first += size
    return pieces


def is_sequence(value: Any) -> bool:
    """Return whether a value holds several entries."""
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
