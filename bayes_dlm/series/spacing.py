"""Finding the step of a sorted index that may have rows missing."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from bayes_dlm.series.labels import show_all
from bayes_dlm.series.timeline import Timeline, month_numbers
from bayes_dlm.series.zones import intended_clock

_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
_MONTHLY = (offsets.MonthBegin, offsets.MonthEnd, offsets.BusinessMonthBegin, offsets.BusinessMonthEnd)
_FEWEST_MONTHS = 4  # fewer dates may each have a month to itself by chance


def _mode(gaps: Any) -> Any:
    values, counts = np.unique(gaps, return_counts=True)
    return values[counts.argmax()]


def _calendars(index: pd.DatetimeIndex) -> Iterator[tuple[Any, Any]]:
    """Yield each way of counting the dates that fits them, with a maker of the offset for a step of k."""
    local = intended_clock(index)
    days = local.normalize()
    if (local - days).nunique() == 1:
        months = month_numbers(local)
        dates = days.to_numpy("datetime64[D]")
        for kind in _MONTHLY:
            if all(map(kind().is_on_offset, days)):
                yield months, kind
        if local.day.nunique() == 1 and local.day[0] <= 28:
            yield months, lambda k: pd.DateOffset(months=k)
        used = np.isin(np.arange(7), local.day_of_week)
        # A weekday counts as closed only when the data pass it by often enough to be no accident.
        weeks = (dates[-1] - dates[0]).astype(int) / 7
        if used[:5].all() and not used[5:].any() and weeks > 0.7:
            yield np.busday_count(dates[0], dates), offsets.BusinessDay
        elif 5 <= used.sum() < 7 and weeks >= 3:
            mask = " ".join(_WEEKDAYS[used])
            yield np.busday_count(dates[0], dates, mask), lambda k: offsets.CustomBusinessDay(k, weekmask=mask)
        yield (
            dates.astype(np.int64),
            lambda k: offsets.Week(k // 7, weekday=local[0].day_of_week) if k % 7 == 0 else offsets.Day(k),
        )
    yield index.asi8, lambda k: pd.tseries.frequencies.to_offset(pd.Timedelta(k, index.unit))


def _keeps_its_freq(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or index.freq is None or index.freq.n < 1:
        return False
    # pandas 2 can leave a freq on an index whose dates have since been changed.
    return not pd.__version__.startswith("2.") or index.equals(
        pd.date_range(index[0], periods=len(index), freq=index.freq)
    )


def _odd_gaps(counts: np.ndarray) -> np.ndarray:
    """Mark the gaps that do not fit the commonest one, which must divide every other and be at least half of them."""
    gaps = np.diff(counts)
    step = _mode(gaps)
    return gaps != step if np.mean(gaps == step) < 0.5 or step <= 0 else (gaps % step != 0) | (gaps <= 0)


def _on_steps(index: pd.Index, counts: np.ndarray, make: Any, by_month: bool = False) -> tuple[Timeline, np.ndarray]:
    step = int(_mode(np.diff(counts)))
    return Timeline(index, make(step), by_month=by_month), (counts - counts[0]) // step


def _usual_day(days: pd.DatetimeIndex, months: int) -> offsets.BaseOffset:
    """Return the step of so many months that falls on most of the days."""
    weekday = int(_mode(days.day_of_week))
    steps = [kind(months) for kind in _MONTHLY] + [offsets.LastWeekOfMonth(months, weekday=weekday)]
    steps.append(offsets.WeekOfMonth(months, week=min(int(_mode((days.day - 1) // 7)), 3), weekday=weekday))
    shares = [np.mean([step.is_on_offset(day) for day in days]) for step in steps]
    if max(shares) > 0.5:
        return steps[int(np.argmax(shares))]
    return pd.DateOffset(months=months, day=int(np.median(days.day)))


def _by_local_calendar(index: pd.DatetimeIndex) -> tuple[Timeline, np.ndarray] | None:
    """Read dates that are regular only on the local clock, or only as months."""
    local = index.tz_localize(None)
    seconds = local.to_numpy("datetime64[s]").astype(np.int64)
    if index.tz is not None and (local == local.floor("s")).all() and not _odd_gaps(seconds).any():
        return _on_steps(index, seconds, lambda k: pd.DateOffset(seconds=k))
    months = month_numbers(local)
    if len(index) >= _FEWEST_MONTHS and not _odd_gaps(months).any():
        return _on_steps(index, months, lambda k: _usual_day(local.normalize(), k), by_month=True)
    return _by_half_months(index) if len(index) >= _FEWEST_MONTHS else None


def _by_half_months(index: pd.DatetimeIndex) -> tuple[Timeline, np.ndarray] | None:
    """Read dates that fall twice a month: on its first or last day, and on one other."""
    local = intended_clock(index)
    if (local - local.normalize()).nunique() > 1:
        return None
    opens, closes = np.asarray(local.day == 1), np.asarray(local.day == local.days_in_month)
    for kind, at_edge, is_later in ((offsets.SemiMonthBegin, opens, ~opens), (offsets.SemiMonthEnd, closes, closes)):
        others, halves = local.day[~at_edge].unique(), 2 * month_numbers(local) + is_later
        if len(others) == 1 and 10 <= others[0] <= 20 and np.mean(np.diff(halves) == 1) >= 0.5:
            return Timeline(index, kind(day_of_month=int(others[0]))), halves - halves[0]
    return None


def find_step(index: pd.Index, owner: str) -> tuple[Timeline, np.ndarray]:
    """Return a sorted index without duplicates as a timeline, and each row's position in steps."""
    if len(index) < 2 or _keeps_its_freq(index):
        step = getattr(index, "freq", None) or (getattr(index, "step", 1) if index.dtype.kind in "if" else None)
        return Timeline(index, 1 if isinstance(index, pd.PeriodIndex) else step), np.arange(len(index))
    if isinstance(index, pd.DatetimeIndex):
        counts, make = next(_calendars(index))
        if _odd_gaps(counts).any() and (found := _by_local_calendar(index)):
            return found
    elif isinstance(index, pd.TimedeltaIndex):
        counts, make = index.asi8, lambda k: pd.Timedelta(k, index.unit)
    elif isinstance(index, pd.PeriodIndex):
        counts, make = index.asi8, lambda k: max(k // index.freq.n, 1)
    elif index.dtype.kind == "f":  # fractional years, perhaps rounded
        gaps = np.diff(index)
        spans = np.maximum(np.round(gaps / np.median(gaps)), 1)
        size = float(gaps.sum() / spans.sum())
        counts, make = np.r_[0, np.cumsum(spans)].astype(np.int64), lambda k: size * k
        _refuse_irregular(index, np.abs(gaps / size - spans) > 0.15, owner)
    else:
        counts, make = index.to_numpy(), int
    _refuse_irregular(index, _odd_gaps(counts), owner)
    return _on_steps(index, counts, make)


def readings_of(timeline: Timeline) -> list[Timeline]:
    """Return the ways in which a timeline may go on: by its step, or by a looser one that later dates can show."""
    step = timeline.step
    if isinstance(
        step, offsets.BusinessMonthBegin | offsets.BusinessMonthEnd | offsets.WeekOfMonth | offsets.LastWeekOfMonth
    ):
        return [timeline, replace(timeline, by_month=True)]
    if isinstance(step, offsets.Hour) and step.n > 1 and timeline.index.tz is not None:
        return [timeline, replace(timeline, step=pd.DateOffset(seconds=3600 * step.n))]
    return [timeline]


def _refuse_irregular(index: pd.Index, odd: np.ndarray, owner: str) -> None:
    if odd.any():
        raise ValueError(
            f"The index of {owner} is irregular: the gaps before {show_all(index[1:][odd])} do not fit one step. "
            'For observations at any times, give the DLM a time_unit, such as time_unit="1D". Or put the series on a '
            "regular index with resample, asfreq or reindex; NaN marks a missing value. If the labels are not those "
            "of your file, read it again with their date_format."
        )
