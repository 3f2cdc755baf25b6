"""The local calendar under a timeline: the length of its step, and where each step lies in a day, week or year.

Times are whole microseconds of the local clock since a Monday's midnight, so a day is always 24 hours of them.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from bayes_dlm.series.timeline import MONDAY, Timeline

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
WEEK = 7 * DAY
YEAR = 31_556_952 * SECOND  # the mean of the Gregorian calendar, 365.2425 days
MONTH = YEAR // 12
PERIODS = {"day": DAY, "week": WEEK, "year": YEAR}
SLOTS = {"minute": 60 * SECOND, "hour": HOUR, "day": DAY, "week": WEEK, "month": MONTH, "quarter": 3 * MONTH}
_ORIGIN = MONDAY.to_datetime64().astype("datetime64[us]")
_WEEKDAYS = np.arange(7) < 5
_HALF_MONTHS = (offsets.SemiMonthBegin, offsets.SemiMonthEnd)
_LEAP_DAY = 59  # counting from 0


def microseconds(duration: Any) -> int:
    """Return the length of a duration."""
    return int(pd.Timedelta(duration).as_unit("us").asm8.astype(np.int64))


def is_dated(timeline: Timeline) -> bool:
    """Return whether the labels are dates or periods."""
    return isinstance(timeline.index, pd.DatetimeIndex | pd.PeriodIndex)


def require_dates(timeline: Timeline, owner: str, remedy: str) -> None:
    """Refuse a timeline without a calendar, or without a step."""
    if not is_dated(timeline):
        raise ValueError(f"{owner} follows the calendar, but y has no dates: its index runs {timeline}. {remedy}")
    if timeline.step is None:
        raise ValueError(f"{owner} needs a time step, and one date does not give it. Give the index a freq.")


def offset_of(timeline: Timeline) -> offsets.BaseOffset:
    """Return the step of dates or periods as a pandas offset."""
    index = timeline.index
    return index.freq * timeline.step if isinstance(index, pd.PeriodIndex) else timeline.step


def months_in_step(timeline: Timeline) -> int:
    """Return how many months a step is, or 0 if it is not a whole number of them."""
    step = offset_of(timeline)
    if type(step) is pd.DateOffset:
        return step.n * (step.kwds.get("months", 0) + 12 * step.kwds.get("years", 0))
    kind = type(step).__name__
    sizes = {"Semi": 0, "FY": 0, "Month": 1, "Quarter": 3, "HalfYear": 6, "Year": 12}
    return step.n * next((size for word, size in sizes.items() if word in kind), 0)


def step_length(timeline: Timeline) -> int:
    """Return the usual length of a step. A business day counts as a day, and a month as a twelfth of a year."""
    step = offset_of(timeline)
    if isinstance(step, offsets.BusinessDay | offsets.BusinessHour):
        return step.n * (DAY if isinstance(step, offsets.BusinessDay) else HOUR)
    if isinstance(step, _HALF_MONTHS):
        return step.n * MONTH // 2
    return months_in_step(timeline) * MONTH or max(microseconds((MONDAY + step + step) - (MONDAY + step)), 1)


def unit_length(timeline: Timeline) -> float:
    """Return the length of the unit of continuous time. A number counts the periods of a PeriodIndex."""
    unit: Any = timeline.unit
    return microseconds(unit) if isinstance(unit, str) else unit * step_length(timeline)


def open_days(step: offsets.BaseOffset) -> np.ndarray:
    """Return whether a step can fall on each day of the week."""
    if not isinstance(step, offsets.BusinessDay | offsets.BusinessHour):
        return np.ones(7, bool)
    return _WEEKDAYS if getattr(step, "calendar", None) is None else step.calendar.weekmask


def steps_in(timeline: Timeline, length: int) -> float:
    """Return the steps in an ordinary day, week or year, without the days and hours that the index leaves out."""
    step = offset_of(timeline)
    share = 1.0 if length == DAY else open_days(step).mean()
    if isinstance(step, offsets.BusinessHour):
        hours = zip(step.start, step.end, strict=True)
        share *= sum((end.hour - start.hour + (end.minute - start.minute) / 60) % 24 for start, end in hours) / 24
    return float(share * length / step_length(timeline))


def local_dates(index: pd.Index) -> pd.DatetimeIndex:
    """Return labels as the local clock shows them; a period is its first instant."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index.tz_localize(None)


def local_times(index: pd.Index) -> np.ndarray:
    """Return the labels as times."""
    return (local_dates(index).to_numpy("datetime64[us]") - _ORIGIN).astype(np.int64)


def clock_offsets(index: pd.Index) -> np.ndarray:
    """Return how far the local clock is ahead of UTC at each label."""
    universal = index.tz_convert("UTC") if getattr(index, "tz", None) else index
    return local_times(index) - local_times(universal)


def day_numbers(dates: Any) -> np.ndarray:
    """Return days as whole numbers, on the scale of ``days_covered``."""
    return (np.asarray(dates, "datetime64[D]") - _ORIGIN.astype("datetime64[D]")).astype(np.int64)


def years_of(days: np.ndarray) -> np.ndarray:
    """Return the year of each of those numbers."""
    return (_ORIGIN.astype("datetime64[D]") + days).astype("datetime64[Y]").astype(int) + 1970


def with_previous(timeline: Timeline) -> pd.Index:
    """Return the labels after the one before them. The first label of a series stands in for that one."""
    return (timeline.index[:1] if timeline.previous is None else timeline.previous).append(timeline.index)


def advances(timeline: Timeline) -> np.ndarray:
    """Return how far the local calendar moves into each step. On steps of months, all months are equally long."""
    if months_in_step(timeline):
        return np.full(len(timeline), step_length(timeline))
    moves = np.diff(local_times(with_previous(timeline)))
    if timeline.previous is None:
        moves[:1] = step_length(timeline)
    return moves


def default_slot(timeline: Timeline, period: str) -> int:
    """Return the length of a season when each step is to have its own."""
    if months_in_step(timeline):
        return MONTH
    length = step_length(timeline)
    return min(length // WEEK, 26) * WEEK if period == "year" and length >= WEEK else math.gcd(length, DAY)


def place_in(index: pd.Index, period: str, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which day, week or year each label is in, and which of its slots of the given length.

    Every year has 365 days here, as 29 February goes with the 28th. The last slot of weeks takes the spare days.
    """
    if period != "year":
        cycle, time = np.divmod(local_times(index), PERIODS[period])
        return cycle, time // slot
    dates = local_dates(index)
    year = np.asarray(dates.year, np.int64)
    if slot % MONTH == 0:
        return year, np.asarray(dates.month - 1, np.int64) // (slot // MONTH)
    day = np.asarray(dates.day_of_year - 1, np.int64)
    day = day - (dates.is_leap_year & (day >= _LEAP_DAY))
    weeks = slot // WEEK
    return year, np.minimum(day // (7 * weeks), 52 // weeks - 1) if weeks else day


def has_open_labels(timeline: Timeline) -> bool:
    """Return whether each step is several days, and its label one date that could stand at either end of them."""
    return isinstance(timeline.index, pd.DatetimeIndex) and timeline.unit is None and step_length(timeline) >= 2 * DAY


def days_covered(timeline: Timeline, label: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the first day that each step stands for, and the day after its last.

    A step of a day or less, or a time in continuous time, stands for its own day, and a period for its own days.
    Otherwise ``label`` says whether a step has its label at its "start" or its "end". By default weeks end on it,
    unless it is a Monday, and other steps begin on it, but for months that are labelled by their end.
    """
    index, step = timeline.index, offset_of(timeline)
    days = local_times(index) // DAY
    if isinstance(index, pd.PeriodIndex):
        return days, np.maximum(local_times(index + timeline.step) // DAY, days + 1)
    if timeline.unit is not None:
        return days, days + 1
    if label is not None and has_open_labels(timeline):
        return _between_labels(timeline, label)
    if months := months_in_step(timeline):
        by_end = local_dates(index).day > 15 if type(step) is pd.DateOffset else type(step).__name__.endswith("End")
        first = local_dates(index).to_numpy("datetime64[M]") - np.timedelta64(months - 1, "M") * np.asarray(by_end, int)
        return day_numbers(first), day_numbers(first + np.timedelta64(months, "M"))
    if isinstance(step, offsets.SemiMonthBegin):
        return days, local_times(local_dates(index) + step) // DAY
    if isinstance(step, offsets.SemiMonthEnd):
        return local_times(local_dates(index) - step) // DAY + 1, days + 1
    length = max(step_length(timeline) // DAY, 1)
    first = np.where(days % 7 != 0, days + 1 - length, days) if length % 7 == 0 else days
    return first, first + length


def _between_labels(timeline: Timeline, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the days from each label until the next; or, if it is the "end", from the day after the last one."""
    dates, step = local_dates(timeline.index), timeline.step
    days = local_times(dates) // DAY
    if label == "start":
        return days, np.r_[days[1:], day_numbers([(date + step).date() for date in dates[-1:]])]
    return np.r_[day_numbers([(date - step).date() for date in dates[:1]]), days[:-1]] + 1, days + 1
