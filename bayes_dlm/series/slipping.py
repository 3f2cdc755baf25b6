"""Telling when a period that counts rows was meant as a day, a week or a year, and does not stay one."""

import numpy as np
from pandas import offsets

from bayes_dlm.series import calendar
from bayes_dlm.series.calendar import DAY, HOUR, WEEK, YEAR
from bayes_dlm.series.labels import show
from bayes_dlm.series.timeline import Timeline

_NEAR = 0.05  # a period this near a year, as a share of it, is taken to mean one
_MOST_DRIFT = 1.5 * DAY  # of an annual pattern over the series


def _first_break(timeline: Timeline, length: int) -> str:
    """Describe the first holiday or change of the clocks that makes a day or a week another number of steps."""
    index, step = calendar.with_previous(timeline), calendar.offset_of(timeline)
    if isinstance(step, offsets.BusinessDay | offsets.BusinessHour):
        days = calendar.local_dates(index).to_numpy("datetime64[D]")
        usual = max(calendar.step_length(timeline) // DAY, 1)
        breaks = (np.busday_count(days[:-1], days[1:], calendar.open_days(step)) > usual) & (length == WEEK)
        cause = "the index leaves out a holiday before"
    else:
        by_clock = isinstance(step, offsets.Tick) and calendar.step_length(timeline) <= 12 * HOUR
        breaks = (np.diff(calendar.clock_offsets(index)) != 0) & by_clock
        cause = "the clocks change before"
    return f"{cause} {show(timeline.index[breaks][0])}" if breaks.any() else ""


def slip(timeline: Timeline, period: float) -> tuple[str, str] | None:
    """Return the name of the period that was probably meant, and why this one slips from it; or None.

    What follows from the step alone is reported only for the first stretch of a series.
    """
    if not calendar.is_dated(timeline) or timeline.step is None or timeline.unit is not None or not len(timeline):
        return None
    step = calendar.step_length(timeline)
    for name, length in (("day", DAY), ("week", WEEK)):
        steps = calendar.steps_in(timeline, length)
        if np.isclose(period, steps):
            return (name, cause) if (cause := _first_break(timeline, length)) else None
        if period * step == length and not timeline.elapsed:
            return name, f"a {name} of this index has {steps:g} steps"
    if timeline.elapsed:
        return None
    steps = calendar.steps_in(timeline, YEAR)
    error = abs(period / steps - 1)
    drifts = error < _NEAR and error * len(timeline) / steps * YEAR > _MOST_DRIFT
    counts_days = 365 <= period <= 366 and step >= DAY and error >= _NEAR
    return ("year", f"a year of this index has {steps:.5g} steps") if drifts or counts_days else None
