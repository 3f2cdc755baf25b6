"""Patterns made of rotating pairs of states: harmonics and stochastic cycles."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, Self

import numpy as np

from bayes_dlm._support.arguments import choice, positive, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm.components import curves
from bayes_dlm.components.component import Block, Component, Entry, check_states, is_sequence, variants_of
from bayes_dlm.components.curves import Curve, Multiple
from bayes_dlm.components.parameters import DAMPING, PERIOD, Formula, Parameter, Role
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data, Timeline, calendar
from bayes_dlm.series.labels import show
from bayes_dlm.series.slipping import slip
from bayes_dlm.series.wording import duration_in_words


class Fourier(Component):
    """A seasonal pattern as a sum of harmonics, each a pair of states that rotates.

    Parameters
    ----------
    period : float, "day", "week" or "year"
        The length of the pattern in steps, or in the model's ``time_unit``; it need not be whole. With a name, the
        phase follows the local clock and calendar instead, through holidays and changes of the clocks.
    harmonics : int or sequence of int
        How many to keep, or which, up to half the period. One at exactly half the period has a single state.
    sigma, variance : float, Prior or Ratio, optional
        The evolution noise, as a standard deviation or as a variance; give at most one. A number fixes it, and may
        be 0. By default sigma has a half-normal prior scaled to the data. Every state has the same noise.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1]; smaller values forget the past faster. ``"auto"`` gives it a Beta prior. It
        replaces the default noise, and adds to one that is given. By default there is none, except that a `DGLM`
        uses ``"auto"`` in place of the default noise.
    name : str, default "fourier"
        The name of the component in results, and the prefix of its parameters' names.

    Warns
    -----
    DLMWarning
        If the dates show that a number of steps slips from the day, week or year that it seems to mean.

    References
    ----------
    West and Harrison (1997), chapter 8.

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.Fourier(12, harmonics=[1, 6]).states
    ['fourier_cos1', 'fourier_sin1', 'fourier_cos6']
    """

    default_name = "fourier"
    _saves = Saves(1, "period", "harmonics")

    def __init__(
        self,
        period: float | str,
        harmonics: int | Sequence[int],
        *,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        period = choice("period", period, calendar.PERIODS) if isinstance(period, str) else positive("period", period)
        chosen: Any = harmonics if is_sequence(harmonics) else range(1, whole("harmonics", harmonics) + 1)
        if isinstance(chosen, range):
            kept: Any = chosen[:: np.sign(chosen.step)]
        else:
            kept = sorted({whole("A harmonic", k) for k in chosen})
        if isinstance(period, float) and (not kept or 2 * kept[-1] > period):
            raise ValueError(
                f"A period of {period:g} has harmonics 1 to {int(period // 2)}, so not {harmonics}. "
                "Under a time_unit, a smaller unit allows more."
            )
        if not kept:
            raise ValueError("Fourier needs at least one harmonic.")
        count = kept.index(kept[-1]) + 1  # len() overflows on a long range
        check_states(2 * count - (2 * kept[-1] == period), "Each harmonic has two states. Keep fewer of them.")
        kept = tuple(whole("A harmonic", k) for k in kept)
        self._build(name, {"period": period, "harmonics": kept}, sigma, variance, discount=discount)

    @property
    def _is_named(self) -> bool:
        return isinstance(self.settings["period"], str)

    @property
    def _sizes(self) -> dict[int, int]:
        """The number of states of each harmonic. On whole steps, the sine of the one at half the period is zero."""
        on_steps = not self._found or self._found["on_steps"]
        return {k: 2 - (on_steps and 2 * k == self._period()) for k in self.settings["harmonics"]}

    @property
    def states(self) -> list[str]:
        """The names of the states. The cos state of a harmonic is its present value."""
        return [f"{self.name}_{part}{k}" for k, size in self._sizes.items() for part in ("cos", "sin")[:size]]

    def _tag(self) -> str:
        return self.settings["period"] if self._is_named else f"{self.settings['period']:g}"

    def _period(self) -> float:
        return self._found["steps"] if self._found else 0.0 if self._is_named else self.settings["period"]

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        return super()._default_prior(slot, scale / len(self.settings["harmonics"]) ** 0.5, data)

    def _arguments(self) -> dict[str, Any]:
        kept = self.settings["harmonics"]
        return super()._arguments() | {"harmonics": len(kept) if kept[-1] == len(kept) else kept}

    # Meeting the data

    def _awaits_data(self) -> bool:
        return self._is_named and self._found is None

    def _outgrown_by(self, data: Data) -> bool:
        return self._awaits_data()

    def _bound(self, data: Data) -> Self:
        if not self._is_named:
            return self
        period, timeline = self.settings["period"], data.timeline
        calendar.require_dates(timeline, f"Fourier({period!r})", "Give it an index of dates, or a period in steps.")
        length = calendar.PERIODS[period]
        if timeline.unit is not None:
            steps = length / calendar.unit_length(timeline)
            clock = int(calendar.clock_offsets(timeline.index[:1])[0])
            return self._with(_found={"steps": steps, "on_steps": False, "clock": clock})
        steps = calendar.steps_in(timeline, length)
        if 2 * self.settings["harmonics"][-1] > steps:
            raise ValueError(
                f"A {period} has {steps:.4g} steps of {duration_in_words(timeline, 1)}, so it has room for "
                f"{int(steps // 2)} harmonics, and not for harmonic {self.settings['harmonics'][-1]}."
            )
        return self._with(_found={"steps": steps, "on_steps": steps * calendar.step_length(timeline) == length})

    def _mismatch(self, timeline: Timeline) -> str:
        if self._is_named or not (found := slip(timeline, self._period())):
            return ""
        meant, cause = found
        return (
            f"Fourier({self._period():g}) counts rows, so it slips from the {meant}: {cause}. "
            f'Use Fourier("{meant}", {self._arguments()["harmonics"]}) to follow the calendar.'
        )

    # The system

    def _turned(self, steps: float, period: float) -> Array:
        """Return G for a move of so many steps."""
        sizes = self._sizes
        G = np.zeros((2 * len(sizes), 2 * len(sizes)))
        for j, k in enumerate(sizes):
            angle = 2 * np.pi * k * steps / period
            G[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        return G[: sum(sizes.values()), : sum(sizes.values())]

    def _check_whole(self, moves: Array, timeline: Timeline) -> None:
        """Refuse moves by part of a step, which the single state of a harmonic at half the period cannot follow."""
        if 1 in self._sizes.values() and (partial := np.abs(moves - np.round(moves)) > 1e-9).any():
            raise ValueError(
                f"Harmonic {self.settings['harmonics'][-1]} of {self.name} is at half its period, so it is defined "
                f"only on whole steps, and {show(timeline.index[partial][0])} is between them. Leave it out."
            )

    def _block(self, data: Data) -> Block:
        size, timeline = len(self.states), data.timeline
        F = 1.0 - np.arange(size) % 2
        noise = self._noise_on(np.arange(size))._replace(stride=0)
        if self._found and timeline.unit is None and len(timeline):
            step = calendar.step_length(timeline)
            self._check_whole(calendar.advances(timeline) / step, timeline)
            moves, variant = variants_of(calendar.advances(timeline), step)
            period = calendar.PERIODS[self.settings["period"]] / step
            return Block(F, np.array([self._turned(move / step, period) for move in moves]), [noise], variant=variant)
        self._check_whole(timeline.gaps, timeline)
        if self._found and len(timeline):  # the states follow the time that passes, and F the changes of the clocks
            changes = calendar.clock_offsets(timeline.index) - self._found["clock"]
            length = calendar.PERIODS[self.settings["period"]]
            distinct, place = np.unique(changes, return_inverse=True)
            F = np.array([F @ self._turned(change, length) for change in distinct])[place] if changes.any() else F
        return Block(F, self._turned(1, self._period() or 1), [noise])

    def _curves(self, data: Data) -> list[Curve]:
        turns = [
            curves.rotation(2 * j, size, Multiple(2 * np.pi * k / self._period()))
            for j, (k, size) in enumerate(self._sizes.items())
        ]
        return [*chain(*turns), *curves.random_walk(range(len(self.states)), self._variance())]


class Cycle(Component):
    """A stochastic cycle: a pair of states that rotates and shrinks.

    Parameters
    ----------
    period : float, Prior or None
        Its length in steps, or in the model's ``time_unit``; above 2. The likelihood has several modes in it, so give
        an informative prior; None gives one that is uniform up to half the series.
    damping : float or Prior, optional
        The factor in (0, 1] by which it shrinks at each step; by default it has a Beta(5, 2) prior. The cycle is
        stationary unless this is fixed at 1.
    sigma, variance : float, Prior or Ratio, optional
        The evolution noise, as a standard deviation or as a variance; give at most one. A number fixes it, and may
        be 0. By default sigma has a half-normal prior scaled to the data. Both states have the same noise.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1], which requires ``damping=1``; ``"auto"`` gives it a Beta prior. It replaces the
        default noise, and adds to one that is given.
    name : str, default "cycle"
        The name of the component in results, and the prefix of its parameters' names.

    References
    ----------
    Harvey (1989).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> cycle = dlm.Cycle(period=dlm.Prior("Uniform", lower=8, upper=12))
    >>> dlm.DLM(cycle).free_parameters
    ['obs_sigma', 'cycle_sigma', 'cycle_period', 'cycle_damping']
    """

    default_name = "cycle"
    _saves = Saves(1)

    def __init__(
        self,
        period: Any,
        damping: Any = None,
        *,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        self._build(name, {}, sigma, variance, period=period, damping=damping, discount=discount)

    @property
    def states(self) -> list[str]:
        """The names of the states: the cycle, and its companion a quarter turn ahead."""
        return [self.name, f"{self.name}_ahead"]

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], g: Any) -> Self:
        return cls(period=None, **settings)

    def _roles(self) -> dict[str, Role]:
        return {"period": PERIOD, "damping": DAMPING} | super()._roles()

    def _parameters(self) -> list[Parameter]:
        return [*super()._parameters(), self._parameter("period"), self._parameter("damping")]

    def _stationary(self) -> bool:
        return self.slots.get("damping") != 1

    def _memory(self) -> float:
        return 20.0

    def _period(self) -> float:
        period = self.slots.get("period")
        return period if isinstance(period, float) else 0.0

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        if slot == "period":
            gap = data.timeline.usual_gap
            lower = 2 * max(gap, 1)
            return Prior("Uniform", lower=lower, upper=max((data.timeline.gaps[1:].sum() + gap) / 2, 2 * lower))
        return super()._default_prior(slot, scale, data)

    def _block(self, data: Data) -> Block:
        needs = (f"{self.name}_damping", f"{self.name}_period")
        cosine = Formula(needs, lambda xp, damping, period: damping * xp.cos(2 * np.pi / period))
        sine = Formula(needs, lambda xp, damping, period: damping * xp.sin(2 * np.pi / period))
        turn = [Entry("G", [0, 1], [0, 1], cosine), Entry("G", [0, 1], [1, 0], sine, np.array([1.0, -1.0]))]
        return Block(np.eye(2)[0], np.zeros((2, 2)), [*turn, self._noise_on([0, 1])])

    def _curves(self, data: Data) -> list[Curve]:
        frequency = Multiple(2 * np.pi, Formula((f"{self.name}_period",), lambda xp, period: 1 / period))
        if self._stationary():
            return curves.damped_cycle(self._variance(), frequency, f"{self.name}_damping")
        return [*curves.rotation(0, 2, frequency), *curves.random_walk([0, 1], self._variance())]
