"""Effects of known variables: columns of X, steps and pulses."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import choice
from bayes_dlm._support.messages import listing
from bayes_dlm.components import shrinkage
from bayes_dlm.components.component import Block, Component, Entry, is_sequence
from bayes_dlm.components.curves import Curve, random_walk
from bayes_dlm.components.parameters import COEFFICIENT, Parameter, Role
from bayes_dlm.components.priors import Prior, prior_over
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data, Timeline, calendar
from bayes_dlm.series.categories import Levels
from bayes_dlm.series.labels import show


class Effect(Component):
    """A component whose states are coefficients, static unless given a noise or a discount."""

    _is_effect = True

    def _design(self, data: Data) -> np.ndarray:
        raise NotImplementedError

    def _quiet(self) -> bool:
        return True

    def _memory(self) -> float:
        return 30.0

    def _noisy_states(self) -> dict[str, np.ndarray]:
        """Return the states that each noise moves."""
        return {"": np.arange(len(self.states))}

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        design = self._design(data)[:, self._noisy_states().get(slot.removesuffix("sigma"), slice(None))]
        return super()._default_prior(slot, scale / 5 / (np.sqrt(np.nanmean(design**2)) or 1), data)

    def _block(self, data: Data) -> Block:
        noises = [self._noise_on(states, noise) for noise, states in self._noisy_states().items()]
        return Block(self._design(data), np.eye(len(self.states)), noises)

    def _curves(self, data: Data) -> list[Curve]:
        return [*chain(*(random_walk(states, self._variance(noise)) for noise, states in self._noisy_states().items()))]


class Regression(Effect):
    """The effects of columns of X.

    Parameters
    ----------
    columns : str or sequence of str
        The columns of X, by name. Each names its own coefficient. One of categories or of text has a coefficient
        for each level but the first, named like ``colour[red]``.
    prior : Prior or "horseshoe", optional
        The prior of the coefficients, or of their first values if they drift. By default they follow the model's
        start, and so are flat. ``Prior("Normal", mu=, sigma=)`` takes one number for all the columns, or one for each:
        in their order, or as a dict or a Series by name.
        The regularised horseshoe shrinks most effects to nearly zero and leaves the large ones alone, so there may be
        more columns than observations. It centres each column, and takes no notice of its units.
    global_scale, slab_scale, local_scale : float or Prior, optional
        For the horseshoe: how large most effects are, how large the largest are, and the multiple of the first that
        each column has of its own. An effect is that of one sd of its column. The default priors are scaled to the
        data, and expect about three columns to matter.
    sigma, variance : float, Prior, Ratio, "auto" or a tuple of them, optional
        A noise that lets the coefficients drift, as a standard deviation or as a variance: one that they share, or
        a tuple with one for each column. ``"auto"`` gives the default prior. Without a noise or a discount they are
        static.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1] that lets the effect drift; ``"auto"`` gives it a Beta prior. By default there
        is none.
    name : str, default "regression"
        The name of the component in results, and the prefix of its parameters' names.

    References
    ----------
    West and Harrison (1997), chapters 3 and 9.
    Piironen and Vehtari (2017).

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_dlm as dlm
    >>> data = dlm.datasets.load("seatbelts")
    >>> parts = dlm.Level(sigma=0.016) + dlm.Seasonal(12, sigma=0) + dlm.Regression(["log_petrol_price", "law"])
    >>> filtered = dlm.DLM(parts, obs_sigma=0.063).filter(np.log(data["y"]), data)
    >>> round(filtered.last_mean.sel(state="law").item(), 2)
    -0.24
    """

    default_name = "regression"
    _saves = Saves(1, "columns", "separate", horseshoe=5, prior=5)

    def __init__(
        self,
        columns: str | Sequence[str],
        *,
        prior: Any = None,
        global_scale: Any = None,
        slab_scale: Any = None,
        local_scale: Any = None,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        names = tuple(map(str, [columns] if isinstance(columns, str | int | np.integer) else columns))
        if not names:
            raise ValueError("Regression needs at least one column.")
        separate = len(names) > 1 and (is_sequence(sigma) or is_sequence(variance))
        settings: dict[str, Any] = {"columns": names, "separate": separate}
        slots = {"global_scale": global_scale, "slab_scale": slab_scale, "local_scale": local_scale}
        if isinstance(prior, str):
            settings[choice("prior", prior, ["horseshoe"])] = True
        elif given := [slot for slot, value in slots.items() if value is not None]:
            raise ValueError(f'{given[0]} applies only to prior="horseshoe".')
        else:
            slots = {"prior": prior}
        self._build(name, settings, sigma, variance, discount=discount, **slots)

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], g: Any) -> Self:
        sigma = [None] * len(settings["columns"]) if settings.pop("separate") else None
        return cls(prior="horseshoe" if settings.pop("horseshoe", False) else None, sigma=sigma, **settings)

    @property
    def _is_horseshoe(self) -> bool:
        return "horseshoe" in self.settings

    @property
    def _levels(self) -> Mapping[str, Levels]:
        """The levels that it has found. A horseshoe keeps them beside the centres and spreads of its columns."""
        found = self._found or {}
        return found.get("levels", {}) if self._is_horseshoe else found

    @property
    def _coefficients(self) -> dict[str, list[str]]:
        """The names of the states of each column."""
        return {
            name: [f"{name}[{level}]" for level in levels[1:]] or [name] for name, levels in self._factors().items()
        }

    @property
    def states(self) -> list[str]:
        """The names of the states: those of the columns, and of their levels once the model has met its data."""
        coefficients = self._coefficients
        return [state for name in self._columns() for state in coefficients[name]]

    def _columns(self) -> Sequence[str]:
        return self.settings["columns"]

    def _noises(self) -> list[str]:
        return [f"{column}_" for column in self._columns()] if self.settings["separate"] else [""]

    def _noisy_states(self) -> dict[str, np.ndarray]:
        if not self.settings["separate"]:
            return super()._noisy_states()
        ends = np.cumsum([len(states) for states in self._coefficients.values()])
        return dict(zip(self._noises(), np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def _tag(self) -> str:
        return self._columns()[0]

    def _arguments(self) -> dict[str, Any]:
        prior = {"prior": "horseshoe"} if self._is_horseshoe else {}
        return {"columns": None} | prior | super()._arguments() | {"separate": None, "horseshoe": None}

    # The prior of the coefficients

    def _has_prior(self) -> bool:
        return self._is_horseshoe or "prior" in self.slots

    def _roles(self) -> dict[str, Role]:
        return super()._roles() | (shrinkage.HORSESHOE if self._is_horseshoe else {"prior": COEFFICIENT})

    def _filled(self, changes: Mapping[str, Any]) -> Self:
        if isinstance(prior := changes.get("prior"), Prior):
            changes = {**changes, "prior": prior_over(self.name, prior, self._columns())}
        return super()._filled(changes)

    def _check(self) -> None:
        super()._check()
        if "prior" in self.slots:
            shrinkage.normal_moments(self.name, self.slots["prior"], len(self._columns()))

    def _parameters(self) -> list[Parameter]:
        return super()._parameters() + [self._parameter(slot) for slot in shrinkage.HORSESHOE if self._is_horseshoe]

    def _shape(self, slot: str) -> tuple[int, ...]:
        return (len(self.states),) if slot == "local_scale" else ()

    def _entries(self, slot: str) -> Sequence[str]:
        return self.states

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        if slot not in shrinkage.HORSESHOE:
            return super()._default_prior(slot, scale, data)
        return shrinkage.default_scale_prior(slot, scale, len(self.states), max(int((~np.isnan(data.y)).sum()), 1))

    def _block(self, data: Data) -> Block:
        block = super()._block(data)
        if "prior" in self.slots:
            sizes = [len(states) for states in self._coefficients.values()]
            mean, sd = np.repeat(shrinkage.normal_moments(self.name, self.slots["prior"], len(sizes)), sizes, axis=1)
            return block._replace(m0=mean, C0=np.diag(sd**2))
        if self._is_horseshoe:
            states, shape = np.arange(len(self.states)), self._parameter("local_scale").shape
            weights = self._found["spreads"] ** -2.0 if self._found else 1.0
            variances = shrinkage.horseshoe_variances(self.name, shape)
            start = Entry("C0", states, states, variances, weights, states if shape else 0)
            return block._replace(entries=[*block.entries, start])
        return block

    # Meeting the data

    def _factors(self) -> dict[str, Levels]:
        return {name: self._levels.get(name, ()) for name in self._columns()}

    def _awaits_data(self) -> bool:
        return self._is_horseshoe and self._found is None

    def _outgrown_by(self, data: Data) -> bool:
        return self._awaits_data()

    def _bound(self, data: Data) -> Self:
        if data.levels is None and not self._awaits_data():
            return self
        found = {name: levels for name in self._columns() if (levels := (data.levels or {}).get(name))}
        for name, levels in found.items():
            if len(levels) == 1:
                raise ValueError(f"Column {name!r} of X is {levels[0]!r} at every observation, so it has no effect.")
        if not self._is_horseshoe:
            return self._with(_found=found or None) if found or self._found else self
        plain = self._with(_found={"levels": found})
        rows = data.present if data.trials is None else data.present & (data.trials != 0)
        if isinstance(local := self.slots.get("local_scale"), Prior):
            name = f"{self.name}_local_scale"
            if prior_over(name, local, plain.states) != local:
                raise ValueError(f"The prior of {name} needs its values in the order {listing(plain.states)}.")
        standard = shrinkage.standardisation(plain._design(data)[rows], plain.states, self._found or {})
        return self._with(_found={"levels": found, **standard})

    def _without_a_level(self) -> Self:
        found = self._found or {}
        is_centred = self._is_horseshoe and np.any(found.get("centres", 0))
        return self._with(_found={**found, "centres": np.zeros(len(self.states))}) if is_centred else self

    def _design(self, data: Data) -> np.ndarray:
        columns = []
        for name, levels in self._factors().items():
            x = data.X[name][:, None]
            columns.append((x == np.arange(1, len(levels))) + 0 * x if levels else x)  # NaN stays NaN
        return np.hstack(columns) - ((self._found or {}).get("centres", 0.0) if self._is_horseshoe else 0.0)


class _Event(Effect):
    def __init__(
        self, at: Any, *, sigma: Any = None, variance: Any = None, discount: Any = None, name: str | None = None
    ) -> None:
        self._build(name, {"at": plain_label(at)}, sigma, variance, discount=discount)

    def _tag(self) -> str:
        return str(self.settings["at"])

    def _label(self, data: Data) -> Any:
        return data.timeline.find(self.settings["at"], f"The {self.default_name} {self.name!r}")


class Step(_Event):
    """A lasting shift of unknown size.

    Parameters
    ----------
    at : label
        The first step that has it: a label of the index, or a position from 0 if there is none.
    sigma, variance : float, Prior, Ratio or "auto", optional
        A noise that lets the effect drift, as a standard deviation or as a variance; give at most one. ``"auto"``
        gives the default prior. Without a noise or a discount the effect is static.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1] that lets the effect drift; ``"auto"`` gives it a Beta prior. By default there
        is none.
    name : str, default "step"
        The name of the component in results, and the prefix of its parameters' names.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(sigma=0) + dlm.Step(1899), obs_sigma=125)
    >>> round(model.filter(nile).last_mean.sel(state="step").item())
    -248
    """

    default_name = "step"
    _saves = Saves(1, "at")

    def _design(self, data: Data) -> np.ndarray:
        index = data.timeline.index
        label = self._label(data)
        return (np.asarray(index >= label) | data.timeline.same(index, label))[:, None].astype(float)


class Pulse(_Event):
    """An effect of unknown size on one observation.

    Parameters
    ----------
    at : label
        The step that has it: a label of the index, or a position from 0 if there is none.
    sigma, variance : float, Prior, Ratio or "auto", optional
        A noise that lets the effect drift, as a standard deviation or as a variance; give at most one. ``"auto"``
        gives the default prior. Without a noise or a discount the effect is static.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1] that lets the effect drift; ``"auto"`` gives it a Beta prior. By default there
        is none.
    name : str, default "pulse"
        The name of the component in results, and the prefix of its parameters' names.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> model = dlm.DLM(dlm.Level(sigma=0) + dlm.Pulse(2), obs_sigma=1)
    >>> round(model.filter([5, 5, 12, 5]).last_mean.sel(state="pulse").item())
    7
    """

    default_name = "pulse"
    _saves = Saves(1, "at")

    def _design(self, data: Data) -> np.ndarray:
        return data.timeline.same(data.timeline.index, self._label(data))[:, None].astype(float)

    def _mismatch(self, timeline: Timeline) -> str:
        at = self.settings["at"]
        if not isinstance(at, str) or ":" in at or not calendar.is_dated(timeline):
            return ""
        since_midnight = calendar.local_times(timeline.index) - calendar.local_times(pd.Index([timeline.label(at)]))
        if not ((since_midnight > 0) & (since_midnight < calendar.DAY)).any():
            return ""
        return (
            f"Pulse({at!r}) covers only the step at midnight. For the whole day, use "
            f"Holidays({{{self.name!r}: {at!r}}}). If midnight is meant, give that time too."
        )


def plain_label(at: Any) -> Any:
    """Return a label as a number or text, which can be compared, printed and saved."""
    if isinstance(at, bool) or np.ndim(at) or pd.isna(at):
        raise ValueError(f"at must be one date or number, not {at!r}.")
    if isinstance(at, pd.Period):
        return show(at.start_time)
    if isinstance(at, np.datetime64) or hasattr(at, "year"):
        stamp = pd.Timestamp(at)
        return stamp.isoformat() if stamp.tz else show(stamp)
    if isinstance(at, pd.Timedelta):
        return str(at)
    return at.item() if isinstance(at, np.generic) else at
