"""Seasonal dummies, by the count of steps or by the calendar."""

from contextlib import suppress
from typing import Any, Self

import numpy as np

from bayes_dlm._support.arguments import choice, is_number, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.components.component import Block, Component, Entry, check_states, variants_of
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data, Timeline, calendar
from bayes_dlm.series.slipping import slip
from bayes_dlm.series.wording import duration_in_words

_MANY_SEASONS = 100


def _slot_length(period: str, by: Any) -> int:
    """Return the length of the seasons that ``by`` names, if they fill the period."""
    length = calendar.SLOTS.get(by, 0) if isinstance(by, str) else 0
    if not length and isinstance(by, str) and by[-1:].isalpha():
        with suppress(ValueError):
            length = calendar.microseconds(by)
    if period == "year" and by not in ("day", "week", "month", "quarter"):
        raise ValueError(f'A year is divided by "day", "week", "month" or "quarter", not by {by!r}.')
    if period != "year" and not (0 < length < calendar.PERIODS[period] and calendar.PERIODS[period] % length == 0):
        raise ValueError(f'by must divide a {period} into equal parts, as "hour" or "30min" does; {by!r} does not.')
    return length


def _check_seasons(period: Any, seasons: int) -> None:
    """Refuse more seasons than a model can hold, and warn of more than it can learn well."""
    check_states(seasons - 1, f"Use Fourier({period!r}, harmonics) for a long season.")
    if seasons > _MANY_SEASONS:
        warn(
            f"Seasonal({period!r}) has {seasons - 1} states, each seen once a period, so it is slow and poorly "
            f"determined. Fourier({period!r}, harmonics) with a few harmonics usually does better."
        )


class Seasonal(Component):
    """Seasonal effects that sum to zero over a period, but for one shock: ``period - 1`` states.

    Parameters
    ----------
    period : int, "day", "week" or "year"
        The number of seasons, at least 2, which counts rows. For a period that is long or not whole, use `Fourier`.
        A name follows the local calendar instead, through holidays and changes of the clocks. Then there is a season
        for each slot in which something was observed, and a forecast passes over the others.
    duration : int, default 1
        With a number of seasons, the steps that each lasts. On dates, seasons that fill a day, a week or a part of a
        year change with the local calendar; others count from the first row.
    by : str, optional
        With a named period, the length of a season: ``"hour"``, ``"day"``, ``"week"``, ``"month"``, ``"quarter"``
        or a duration such as ``"30min"``. By default, the step of the index.
    sigma, variance : float, Prior or Ratio, optional
        The evolution noise, as a standard deviation or as a variance; give at most one. A number fixes it, and may
        be 0. By default sigma has a half-normal prior scaled to the data. The noise enters when the season changes.
    discount : float, Prior or "auto", optional
        A discount factor in (0, 1]; smaller values forget the past faster. ``"auto"`` gives it a Beta prior. It
        replaces the default noise, and adds to one that is given. By default there is none, except that a `DGLM`
        uses ``"auto"`` in place of the default noise.
    name : str, default "seasonal"
        The name of the component in results, and the prefix of its parameters' names.

    Warns
    -----
    DLMWarning
        If there are over 100 seasons, which is slow and poorly determined; or if the dates show that a number of
        seasons slips from the day, week or year that it seems to mean.

    References
    ----------
    Harvey (1989).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.Seasonal(4).states
    ['seasonal', 'seasonal_lag1', 'seasonal_lag2']
    >>> dlm.Seasonal("year", by="month")
    Seasonal(period='year', by='month')
    """

    default_name = "seasonal"
    _saves = Saves(1, "period", "duration", by=3)

    def __init__(
        self,
        period: int | str,
        duration: int = 1,
        *,
        by: str | None = None,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        settings: dict[str, Any]
        if isinstance(period, str):
            settings = {"period": choice("period", period, calendar.PERIODS), "by": by}
            if duration != 1:
                raise ValueError(
                    f'Give the length of a season of a {period} as by=, such as by="day", not as duration.'
                )
            if by is not None:
                _slot_length(period, by)
        elif by is not None:
            raise ValueError(f'by= goes with a period of "day", "week" or "year". With {period}, use duration.')
        elif is_number(period) and period > 2 and period % 1:
            raise ValueError(f"Seasonal needs a whole period. For {period}, use Fourier({period}, harmonics).")
        else:
            settings = {"period": whole("period", period, 2), "duration": whole("duration", duration)}
            _check_seasons(settings["period"], settings["period"])
        self._build(name, settings, sigma, variance, discount=discount)

    @property
    def _is_named(self) -> bool:
        return isinstance(self.settings["period"], str)

    @property
    def states(self) -> list[str]:
        """The names of the states: this season's effect, then those of the seasons before it.

        With a named period, how many there are is known only once the model has met its dates.
        """
        seasons = len(self._found["slots"]) if self._found else 2 if self._is_named else self.settings["period"]
        return [self.name, *(f"{self.name}_lag{k}" for k in range(1, seasons - 1))]

    def _tag(self) -> str:
        return str(self.settings["period"])

    def _period(self) -> float:
        if self._is_named:
            return self._found["steps"] if self._found else 0.0
        return float(self.settings["period"] * self.settings["duration"])

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({"duration": None} if self.settings.get("duration") == 1 else {})

    # Meeting the data

    def _awaits_data(self) -> bool:
        return self._is_named and self._found is None

    def _bound(self, data: Data) -> Self:
        if not self._is_named:
            return self
        period, by, timeline = self.settings["period"], self.settings["by"], data.timeline
        calendar.require_dates(timeline, f"Seasonal({period!r})", "Give it an index of dates, or a number of seasons.")
        steps = calendar.steps_in(timeline, calendar.PERIODS[period])
        if steps <= 1:
            raise ValueError(
                f"Seasonal({period!r}) needs steps shorter than that, not {duration_in_words(timeline, 1)}."
            )
        length = calendar.default_slot(timeline, period) if by is None else _slot_length(period, by)
        if period == "year" and length < calendar.DAY:
            raise ValueError(
                'On these steps Seasonal("year") needs by=, such as by="month". Or use Fourier("year", h).'
            )
        cycle, slot = calendar.place_in(timeline.index, period, length)
        slots = np.unique(slot[data.present])
        passed, times = np.unique(np.unique([slot, cycle], axis=1)[0], return_counts=True)
        closed = np.setdiff1d(passed[times > 1], slots)  # a slot may be empty once by chance
        if len(slots) < 2:
            raise ValueError(f"Seasonal({period!r}) needs observations in two seasons at least, and y has them in one.")
        _check_seasons(period, len(slots))
        found = {"length": length, "slots": tuple(slots.tolist()), "closed": tuple(closed.tolist()), "steps": steps}
        return self._with(_found=found)

    def _seasons(self, index: Any) -> tuple[Array, Array]:
        """Return a count of the seasons up to each label, and whether its own slot is one of them."""
        assert self._found
        cycle, slot = calendar.place_in(index, self.settings["period"], self._found["length"])
        slots = self._found["slots"]
        return cycle * len(slots) + np.searchsorted(slots, slot, "right"), np.isin(slot, slots)

    def _outgrown_by(self, data: Data) -> bool:
        if not self._found:
            return self._is_named
        is_closed = self._skips(data.timeline) & ~data.present
        return not (self._seasons(data.timeline.index)[1] | is_closed).all()

    def _skips(self, timeline: Timeline) -> Array:
        if not self._found:
            return super()._skips(timeline)
        slot = calendar.place_in(timeline.index, self.settings["period"], self._found["length"])[1]
        return np.isin(slot, self._found["closed"])

    def _mismatch(self, timeline: Timeline) -> str:
        period = self.settings["period"]
        if self._is_named or self.settings["duration"] > 1 or not (found := slip(timeline, period)):
            return ""
        meant, cause = found
        cure = (
            'Fourier("year", harmonics) or Seasonal("year", by="month")' if meant == "year" else f'Seasonal("{meant}")'
        )
        return (
            f"Seasonal({period}) counts rows, so it slips from the {meant}: {cause}. Use {cure} to follow the calendar."
        )

    # The system

    def _block(self, data: Data) -> Block:
        size = len(self.states)
        G = np.eye(size, k=-1)
        G[0] = -1
        if self._found and len(data.y):
            return self._calendar_block(G, data.timeline)
        duration = self.settings.get("duration", 1)
        resting = 0 if duration == 1 else 1 - data.timeline.season_changes(duration)
        return Block(np.eye(size)[0], np.stack([G, np.eye(size)]), [self._noise_on(0)], variant=resting)

    def _calendar_block(self, G: Array, timeline: Timeline) -> Block:
        """Return a block with a variant for each number of seasons that a step moves on by, the first being one."""
        seasons, occurs = self._seasons(calendar.with_previous(timeline))
        moves = np.diff(seasons)  # where the clocks go back, so may the seasons, which brings no shock
        if timeline.previous is None:
            moves[0] = 1
        jumps, variant = variants_of(moves, 1)
        turns = np.array([np.linalg.matrix_power(G, jump % (len(G) + 1)) for jump in jumps])
        shocks = [np.eye(len(G))[0]]  # the effect on the states of a shock so many seasons ago
        for _ in range(1, jumps.max()):
            shocks.append(G @ shocks[-1])
        noises = np.array([np.transpose(shocks)[:, :jump] @ np.array(shocks)[:jump] for jump in jumps.clip(0)])
        rows, columns = np.nonzero(noises.any(axis=0))
        noise = Entry("W", rows, columns, self._variance(), noises[:, rows, columns], stride=0)
        F = shocks[0] if occurs[1:].all() else np.where(occurs[1:, None], shocks[0], np.nan)
        return Block(F, turns, [noise], variant=variant)
