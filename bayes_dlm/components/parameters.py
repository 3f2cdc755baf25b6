"""Parameters, their ranges, and the slots that components keep them in."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from bayes_dlm._support.arguments import is_number
from bayes_dlm.components.immutable import Immutable, covariance
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Expression, Prior, Ratio, slot_value
from bayes_dlm.series import Data

SCALES = ("sigma", "variance")


class Role(NamedTuple):
    """A kind of parameter: its range, and an ordinary value within it."""

    lower: float
    upper: float
    typical: float
    rule: str


NOISE = Role(0, np.inf, 1, "be zero or positive, and finite")
DISCOUNT = Role(0, 1, 1, "lie in (0, 1]")
DAMPING = Role(0, 1, 0.9, "lie in (0, 1]")
PERIOD = Role(2, np.inf, 7.3, "be above 2 steps, and finite")
PARTIAL = Role(-1, 1, 0.3, "lie strictly between -1 and 1")
DOF = Role(0, np.inf, 5, "be positive and finite")
DISPERSION = Role(0, np.inf, 0.5, "be zero or positive, and finite")
SHARE = Role(0, 1, 0.6, "lie strictly between 0 and 1")  # a partial correlation between series, moved to (0, 1)
LOADING = Role(-np.inf, np.inf, 1, "be finite")
COEFFICIENT = Role(-np.inf, np.inf, 0.03, "be finite")
GLOBAL_SCALE = Role(0, np.inf, 1, "be positive and finite")  # these three are the horseshoe's
SLAB_SCALE = Role(0, np.inf, 2, "be positive and finite")
LOCAL_SCALE = Role(0, np.inf, 3, "be positive and finite")


class Parameter(NamedTuple):
    """One parameter as it is in force: ``value`` is None if it has the default prior."""

    owner: "Part"
    slot: str
    role: Role
    value: Any

    @property
    def name(self) -> str:
        """The name that users see."""
        return f"{self.owner.name}_{self.slot}"

    @property
    def stem(self) -> str:
        """The name of a noise without its scale."""
        return self.name.rpartition("_")[0]

    @property
    def power(self) -> int:
        """The power of a noise that gives its variance."""
        return 2 if self.slot.endswith("sigma") else 1

    @property
    def free(self) -> bool:
        """Whether it is to be estimated."""
        return not isinstance(self.value, float | Ratio | PerSeries)

    @property
    def varies(self) -> bool:
        """Whether it was given a value for each of several series."""
        is_array = isinstance(self.value, Expression) and bool(self.value.shape) and self.slot not in ("F", "G", "W")
        return is_array or isinstance(self.value, PerSeries)

    @property
    def entries(self) -> Sequence[str]:
        """The names of its entries, if it is a vector that is sampled."""
        return self.owner._entries(self.slot) if len(self.shape) == 1 else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape, which is not empty only for a matrix, local scales that have a prior, and several series."""
        if isinstance(self.value, Expression):
            return self.value.shape
        return self.owner._shape(self.slot) if self.free else ()

    @property
    def accumulates(self) -> bool:
        """Whether, as a noise, it builds up over a gap."""
        return self.owner._accumulates()

    def default_prior(self, scale: float, data: Data) -> Prior:
        """Return the prior that it has when none is given; for a noise, that of its sigma."""
        if self.role is DOF:  # above 2, so that forecasts have a variance
            return Prior("Truncated", dist=Prior("Gamma", alpha=2, beta=0.1), lower=2)
        slot = self.slot.removesuffix("variance") + "sigma" if self.role is NOISE and self.power == 1 else self.slot
        return self.owner._default_prior(slot, scale, data)


class Formula(NamedTuple):
    """A number in the system matrices as ``function(xp, *needs)``, where xp is NumPy or pytensor.tensor."""

    needs: tuple[str, ...]
    function: Callable[..., Any] = lambda xp, value: value
    size: int = 1


def checked(name: str, role: Role, value: Any) -> Any:
    """Return a slot's content, after checking it against the role."""
    if PerSeries.is_meant(value) or PerSeries.is_vector(value):
        return _checked_array(name, role, PerSeries.of(name, value))
    value = slot_value(name, value)
    if isinstance(value, float):
        closed = (role in (NOISE, DISPERSION) and value == 0) or (role in (DISCOUNT, DAMPING) and value == 1)
        if not (role.lower < value < role.upper or closed):
            raise ValueError(f"{name} must {role.rule}, not {value:g}.")
    if isinstance(value, Ratio) and role is not NOISE:
        raise ValueError(f"{name} cannot be a Ratio: only a noise can.")
    return value


def _checked_array(name: str, role: Role, given: PerSeries) -> PerSeries:
    if given.values.ndim == 1:
        for value in given.values:
            checked(name, role, value)
    elif name.endswith("variance") and given.values.ndim == 2:
        covariance(name, given.values)
    else:
        raise ValueError(f"{name} has shape {given.values.shape}. Only a variance can be a matrix over several series.")
    return given


class Part(Immutable):
    """Anything with named slots. A noise has two slots, one for each scale, and at most one is filled."""

    name: str
    slots: Mapping[str, Any]
    _takes_dof: ClassVar[bool] = False  # whether its noises may be Student-t. The k-th is then on its k-th state alone

    def _noises(self) -> list[str]:
        """Return the prefix of each noise's slots."""
        return [""]

    def _roles(self) -> dict[str, Role]:
        """Return every slot that can be filled."""
        roles = {noise + scale: NOISE for noise in self._noises() for scale in SCALES}
        return roles | {noise + "dof": DOF for noise in self._noises() if self._takes_dof}

    def _shape(self, slot: str) -> tuple[int, ...]:
        """Return the shape of a slot's parameter, whose entries each have its prior."""
        return ()

    def _entries(self, slot: str) -> Sequence[str]:
        """Return the names of those entries, if there is one axis."""
        return ()

    def _quiet(self) -> bool:
        """Return whether a noise left as None is zero, rather than given the default prior."""
        return False

    def _accumulates(self) -> bool:
        """Return whether its noise builds up over a gap, as a random walk's does."""
        return False

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        """Return a slot's default prior, where ``scale`` is the size of a typical change in the series."""
        return Prior("HalfNormal", sigma=scale)

    def _check(self) -> None:
        """Check the slots against each other."""

    def _derive(self, values: dict[str, Any]) -> None:
        """Add to ``values`` the parameters that follow from the others."""

    def _filled(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with the given slots set, or emptied by None."""
        slots, roles = dict(self.slots), self._roles()
        for noise in self._noises():
            if all(changes.get(noise + scale) is not None for scale in SCALES):
                raise ValueError(f"Give {self.name}_{noise}sigma or {self.name}_{noise}variance, not both.")
            if any(noise + scale in changes for scale in SCALES):
                slots = {k: v for k, v in slots.items() if k not in (noise + "sigma", noise + "variance")}
        for slot, value in changes.items():
            slots[slot] = checked(f"{self.name}_{slot}", roles[slot], value)
        copy = self._with(slots={slot: slots[slot] for slot in roles if slots.get(slot) is not None})
        copy._check()
        return copy

    def _parameter(self, slot: str, unset: float | None = None) -> Parameter:
        value = self.slots.get(slot, unset)
        return Parameter(self, slot, self._roles()[slot], None if isinstance(value, str) else value)

    def _parameters(self) -> list[Parameter]:
        """Return the parameters in force."""
        on_variance = [
            noise + "variance" in self.slots and self.slots[noise + "variance"] != "auto" for noise in self._noises()
        ]
        slots = [noise + SCALES[which] for noise, which in zip(self._noises(), on_variance, strict=True)]
        unset = [0.0 if self._quiet() and noise + "variance" not in self.slots else None for noise in self._noises()]
        found = list(map(self._parameter, slots, unset))
        noisy = [noise for noise, p in zip(self._noises(), found, strict=True) if p.free or p.value != 0]
        return found + [
            self._parameter(slot) for slot in (*(n + "dof" for n in noisy), "discount") if slot in self.slots
        ]

    def _variance(self, noise: str = "") -> Formula:
        return Formula((f"{self.name}_{noise}variance",))


Filled = TypeVar("Filled", bound=Part)


def roles_of(part: Part) -> dict[str, Role]:
    """Return every slot of a part that can be filled."""
    return part._roles()


def parameters_of(part: Part) -> list[Parameter]:
    """Return the parameters of a part that are in force."""
    return part._parameters()


def filled(part: Filled, changes: Mapping[str, Any]) -> Filled:
    """Return a part with the given slots set, or emptied by None."""
    return part._filled(changes)


def complete(parameters: list[Parameter], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values with all that follows from them: fixed and pegged parameters, and both scales."""
    out = {**values, **{p.name: p.value for p in parameters if isinstance(p.value, float)}}
    for p in sorted((p for p in parameters if p.role is NOISE), key=lambda p: isinstance(p.value, Ratio)):
        if isinstance(p.value, Ratio) and (other := p.value.of + p.name.removeprefix(p.stem)) in out:
            out[p.name] = p.value.ratio * out[other]
        if p.name in out:
            value = out[p.name]
            out[f"{p.stem}_sigma"], out[f"{p.stem}_variance"] = (
                (value, value**2) if p.power == 2 else (value**0.5, value)
            )
    for owner in {id(p.owner): p.owner for p in parameters}.values():
        owner._derive(out)
    return out


def without_implied(parameters: list[Parameter], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return values by name, without the numbers that only repeat those of the parameters in another form."""
    given = {p.name: values[p.name] for p in parameters if is_number(values.get(p.name))}
    with np.errstate(all="ignore"):
        implied = complete([p._replace(value=None) for p in parameters], given)
    repeated = (name for name in implied.keys() - given.keys() if is_number(values.get(name)))
    agreeing = [name for name in repeated if np.isclose(values[name], implied[name], rtol=1e-9, atol=0)]
    return {name: value for name, value in values.items() if name not in agreeing}
