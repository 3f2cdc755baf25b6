"""The seasonal patterns that a series' step allows, and those that its values support."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.automatic.screen import Screened, screen
from bayes_dlm.components.component import Component
from bayes_dlm.components.harmonics import Fourier
from bayes_dlm.components.seasons import Seasonal
from bayes_dlm.series import Timeline, calendar

_FEWEST_CYCLES = 1.5  # below this, a pattern cannot be told from a trend
_MOST_DUMMIES = 24
_HARMONICS = (1, 2, 4, 6, 10)
_USUAL_PERIODS = (4, 7, 12, 24, 52)  # tried on a series that only counts its steps
_CLEAR = 12.0  # the gain in AICc that one of those needs
_FIRST_YEAR = 1000  # numbers from here on are taken for years
_OF_THE_WEEK = (3, 6, 13, 20)  # beside a daily pattern, which has every seventh


class Season(NamedTuple):
    """One form of one pattern."""

    period: Any  # a number of steps, or a name
    harmonics: tuple[int, ...]  # none, for a dummy for each season
    columns: Array  # what it adds to the screening regression
    by: str | None = None

    @property
    def is_long(self) -> bool:
        """Whether it repeats too seldom for a change in its shape to be learnt."""
        return self.period == "year" or (not isinstance(self.period, str) and self.period > _MOST_DUMMIES)

    def component(self, sigma: float | None) -> Component:
        """Return the component, with a noise that is fixed or else on its default prior."""
        if self.harmonics:
            return Fourier(self.period, self.harmonics, sigma=sigma)
        return Seasonal(self.period, by=self.by, sigma=sigma)


def _waves(period: Any, turns: Array, harmonics: Any) -> Season:
    angles = 2 * np.pi * np.outer(turns % 1, harmonics)
    columns = np.column_stack([np.cos(angles), np.sin(angles)])
    return Season(period, tuple(harmonics), columns[:, np.abs(columns).max(axis=0) > 1e-6])


def _dummies(period: Any, slots: Array, by: str | None = None) -> Season:
    return Season(period, (), (slots[:, None] == np.unique(slots)[1:]).astype(float), by)


def _counts_of_harmonics(steps: float) -> list[int]:
    return sorted({min(count, int(steps // 2)) for count in _HARMONICS})


def is_finer_than_months(timeline: Timeline) -> bool:
    """Return whether the steps are dates less than a month apart."""
    return calendar.is_dated(timeline) and calendar.step_length(timeline) < calendar.MONTH


def _steps_in_a_year(timeline: Timeline) -> float | None:
    """Return the period of dates that are a month or more apart, or of years; None for other labels."""
    if calendar.is_dated(timeline):
        return calendar.steps_in(timeline, calendar.YEAR)
    if timeline.index.dtype.kind in "if" and timeline.index[0] >= _FIRST_YEAR:
        return round(1 / timeline.step, 1)
    return None


def calendar_periods(timeline: Timeline) -> list[float]:
    """Return the steps in each cycle of the calendar that the labels allow."""
    if is_finer_than_months(timeline):
        return [calendar.steps_in(timeline, length) for length in calendar.PERIODS.values()]
    return list(filter(None, [_steps_in_a_year(timeline)]))


def _counted_forms(period: float, steps: Array) -> list[Season]:
    """Return the forms of a pattern that repeats after so many steps, for a series that was seen at these."""
    if period < 2 or np.ptp(steps) + 1 < _FEWEST_CYCLES * period:
        return []
    period = period if period % 1 else int(period)
    return [_waves(period, steps / period, range(1, count + 1)) for count in _counts_of_harmonics(period)]


def as_dummies(season: Season, steps: Array) -> Season:
    """Return a counted pattern with a dummy for each season, if they are few and each was seen twice."""
    period = season.period
    if not isinstance(period, int) or season.is_long or np.bincount(steps % period, minlength=period).min() < 2:
        return season
    return _dummies(period, steps % period)


def _calendar_forms(timeline: Timeline, steps: Array, name: str) -> list[Season]:
    """Return the forms of the pattern of a day, a week or a year."""
    length, index = calendar.PERIODS[name], timeline.index[steps]
    period, step = calendar.steps_in(timeline, length), calendar.step_length(timeline)
    times = calendar.local_times(index)
    if period < 2 or np.ptp(times) + step < _FEWEST_CYCLES * length:
        return []
    turns = (times % length) / length
    if name != "year" and period <= _MOST_DUMMIES and length % step == 0:
        return [_dummies(name, calendar.place_in(index, name, calendar.default_slot(timeline, name))[1])]
    if name == "week" and step < calendar.DAY:
        days = _dummies(name, calendar.place_in(index, name, calendar.DAY)[1], "day")
        waves = [[k for k in range(1, most + 1) if k % 7] for most in _OF_THE_WEEK if 2 * most < period]
        return [days, *(_waves(name, turns, harmonics) for harmonics in waves)]
    return [_waves(name, turns, range(1, count + 1)) for count in _counts_of_harmonics(period)]


def _supported(
    patterns: list[list[Season]], judge: Callable[[Array], Screened], effects: Array, gain: float = 0
) -> list[Season]:
    """Take the patterns in turn, and keep the form of each that lowers the AICc most, if any does by that much."""
    kept: list[Season] = []
    best = judge(effects).aicc
    for forms in patterns:
        scores = [judge(np.column_stack([effects, form.columns])).aicc for form in forms]
        if min(scores, default=np.inf) < best - gain:
            kept.append(forms[int(np.argmin(scores))])
            best, effects = min(scores), np.column_stack([effects, kept[-1].columns])
    return kept


def chosen(timeline: Timeline, period: float | None, z: Array, steps: Array, effects: Array) -> list[Season]:
    """Return the patterns of the values z, seen at these steps: of that period, or of those that the labels allow."""
    judge = partial(screen, z, steps, persistent=is_finer_than_months(timeline))
    if period is None and is_finer_than_months(timeline):
        return _supported([_calendar_forms(timeline, steps, name) for name in calendar.PERIODS], judge, effects)
    if (period := period or _steps_in_a_year(timeline)) is not None:
        return _supported([_counted_forms(period, steps)], judge, effects)
    forms = [form for usual in _USUAL_PERIODS for form in _counted_forms(usual, steps)]
    return _supported([forms], judge, effects, _CLEAR)
