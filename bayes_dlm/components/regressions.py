"""Effects of known variables: columns of X, steps and pulses."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dlm.components.component import Block, Component, is_sequence
from bayes_dlm.components.curves import Curve, random_walk
from bayes_dlm.components.priors import Prior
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
    West, M. and Harrison, J. (1997). *Bayesian Forecasting and Dynamic Models*, 2nd ed. Springer. Chapters 3 and 9.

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

    def __init__(
        self,
        columns: str | Sequence[str],
        *,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        names = tuple(map(str, [columns] if isinstance(columns, str | int) else columns))
        if not names:
            raise ValueError("Regression needs at least one column.")
        separate = len(names) > 1 and (is_sequence(sigma) or is_sequence(variance))
        self._build(name, {"columns": names, "separate": separate}, sigma, variance, discount=discount)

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
        return super()._arguments() | {"separate": None}

    def _factors(self) -> dict[str, Levels]:
        return {name: (self._found or {}).get(name, ()) for name in self._columns()}

    def _bound(self, data: Data) -> Self:
        if data.levels is None:
            return self
        found = {name: data.levels[name] for name in self._columns() if data.levels[name]}
        for name, levels in found.items():
            if len(levels) == 1:
                raise ValueError(f"Column {name!r} of X is {levels[0]!r} at every observation, so it has no effect.")
        return self._with(_found=found or None) if found or self._found else self

    def _design(self, data: Data) -> np.ndarray:
        columns = []
        for name, levels in self._factors().items():
            x = data.X[name][:, None]
            columns.append((x == np.arange(1, len(levels))) + 0 * x if levels else x)  # NaN stays NaN
        return np.hstack(columns)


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
