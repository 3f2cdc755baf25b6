"""A time index that knows how it goes on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from bayes_dlm.limits import check_count
from bayes_dlm.series.labels import read_labels, show
from bayes_dlm.series.time_units import gaps_between
from bayes_dlm.series.zones import in_zone, intended_clock

MONDAY = pd.Timestamp("1970-01-05")


def month_numbers(dates: Any) -> Any:
    """Return the month of a date, or of each of some, counted from the year 0."""
    return np.asarray(dates.year * 12 + dates.month - 1)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The labels of a stretch of steps."""

    index: pd.Index
    step: Any  # a pandas offset or a number; None if a single date leaves it unknown
    elapsed: int = 0  # the steps of the series that came before this stretch
    previous: pd.Index | None = None  # the last of those
    unit: float | str | None = None  # of continuous time, in which labels may be uneven and may repeat
    by_month: bool = False  # whether a label stands for its month, whatever its day

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice) -> "Timeline":
        begin = rows.indices(len(self))[0]
        previous = self.index[begin - 1 : begin] if begin else self.previous
        return replace(self, index=self.index[rows], elapsed=self.elapsed + begin, previous=previous)

    @cached_property
    def gaps(self) -> np.ndarray:
        """The time into each step, in units of time or else in steps. That into the first of a series is 1."""
        if self.unit is None or not len(self):
            return np.ones(len(self))
        if self.previous is None:
            return np.r_[1.0, gaps_between(self.index, self.unit)]
        return gaps_between(self.previous.append(self.index), self.unit)

    @property
    def usual_gap(self) -> float:
        """The mean gap between the different times of this stretch."""
        gaps = self.gaps[1:]
        return float(gaps.sum() / np.count_nonzero(gaps)) if gaps.any() else 1.0

    @property
    def tolerance(self) -> float:
        """How near two fractional labels are when they are the same."""
        return self.step * (0.1 if self.unit is None else 1e-9)

    def span(self, first: pd.Index, count: int) -> pd.Index:
        """Return ``count`` labels a step apart, beginning with the one in ``first``."""
        if self.step is None:
            raise ValueError(f"One date, {show(first[0])}, does not give a time step. Give the index a freq.")
        if isinstance(first, pd.DatetimeIndex):
            try:
                return self._dates(first, count)
            except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta) as error:
                raise ValueError(f"{count:,} steps from {show(first[0])} pass the last date pandas holds.") from error
        return first.repeat(count) + np.arange(count) * self.step

    def _dates(self, first: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
        by_clock = isinstance(self.step, offsets.Tick) and not isinstance(self.step, offsets.Day)
        if self.by_month:
            first = self._on_step(first)
        if first.tz is None or by_clock:
            return pd.date_range(first[0], periods=count, freq=self.step, unit=first.unit)
        neighbours = self.index[-2:] if self.previous is None else self.previous.append(self.index[-2:])
        clock = intended_clock(first.append(neighbours) if len(neighbours) else first)[0]
        return in_zone(pd.date_range(clock, periods=count, freq=self.step, unit=first.unit), first.tz)

    def _on_step(self, first: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the day of that month on which the step falls."""
        opening = first[0].replace(day=1)
        if type(self.step) is pd.DateOffset:
            return pd.DatetimeIndex([opening + pd.DateOffset(day=self.step.kwds["day"])]).as_unit(first.unit)
        return pd.DatetimeIndex([self.step.rollforward(opening)]).as_unit(first.unit)

    def then(self, index: pd.Index) -> "Timeline":
        """Return the stretch with these labels that comes next."""
        last = self.index[-1:] if len(self) else self.previous
        return replace(self, index=index, elapsed=self.elapsed + len(self), previous=last)

    def following(self, count: int) -> "Timeline":
        """Return the next ``count`` steps."""
        last = self.index[-1:] if len(self) else self.previous
        return self.then(pd.RangeIndex(count) if last is None else self.span(last, count + 1)[1:])

    def reaching(self, label: Any) -> "Timeline":
        """Return the steps that follow, up to the label or just past it."""
        count = 1
        while True:
            ahead = self.following(count)
            if (reached := (ahead.index >= label) | self.same(ahead.index, label)).any():
                return ahead[: int(reached.argmax()) + 1]
            count *= 2
            check_count("steps ahead", count // 4, "MAX_LENGTH", 24 * count, f"Is {show(label)} the right label?")

    def precedes(self, labels: pd.Index) -> np.ndarray:
        """Return whether each label can follow the last. In continuous time it may equal it."""
        last = self.index[-1]
        return np.asarray(labels > last) & ~self.same(labels, last) if self.unit is None else np.asarray(labels >= last)

    def relabelled(self, positions: np.ndarray, labels: pd.Index) -> "Timeline":
        """Return the stretch with a user's own days in place of those of the step, if labels stand for months."""
        return replace(self, index=self.index.delete(positions).append(labels).sort_values()) if self.by_month else self

    def label(self, at: Any) -> Any:
        """Return a user's date or number as a label of this kind of index."""
        index = self.index
        try:
            if isinstance(index, pd.PeriodIndex):
                return pd.Period(str(at) if isinstance(at, int | np.integer) else at, freq=index.freq)
            if isinstance(index, pd.TimedeltaIndex):
                return pd.Timedelta(at)
            label = read_labels(pd.Index([at]), "the model")[0]
            if isinstance(index, pd.DatetimeIndex):
                return self._date(label, isinstance(at, str) and len(at) <= 7)
            if isinstance(label, int | float | np.number):
                if index.dtype.kind == "f" and len(index):
                    nearest = index[np.abs(index - label).argmin()]
                    return nearest if abs(nearest - label) < self.tolerance else label
                return label
        except (ValueError, TypeError) as error:
            raise ValueError(f"{at!r} is not a label of the index, which runs {self}. {error}") from error
        raise ValueError(f"{at!r} is not a label of the index, which runs {self}.")

    def _date(self, label: Any, coarse: bool) -> pd.Timestamp:
        if isinstance(label, int | np.integer) and coarse:  # a year, as text
            label = pd.Timestamp(year=int(label), month=1, day=1)
        if isinstance(label, pd.Period):
            label = label.start_time
        if not isinstance(label, pd.Timestamp):
            raise TypeError("Give a date.")
        if label.tz is None and label == label.normalize():  # a day, which may not begin at midnight
            label = in_zone(pd.DatetimeIndex([label]), self.index.tz)[0]
        else:
            label = label.tz_convert(self.index.tz) if label.tz else label.tz_localize(self.index.tz)
        return self.step.rollforward(label) if coarse and self.step is not None and not self.by_month else label

    def find(self, at: Any, what: str) -> Any:
        """Return the label for ``at``. Unless time is continuous, it must be a step of the series or of its future."""
        if isinstance(at, slice) or pd.api.types.is_list_like(at):
            raise ValueError(
                f"{what} is at {at!r}, but must be at one label of the index, which runs {self}. For something that "
                "lasts from a start to an end, give the start, and cut the series at the end: y.loc[:end]."
            )
        label = self.label(at)
        if self.elapsed or not len(self) or self.unit is not None or self.same(self.index, label).any():
            return label
        steps = self.index if label < self.index[-1] else self.index[-1:].append(self.reaching(label).index)
        if self.same(steps[-1:], label).all():
            return label
        if not (earlier := int((steps < label).sum())):
            raise ValueError(f"{what} is at {show(label)}, which is off the index: that runs {self}.")
        raise ValueError(
            f"{what} is at {show(label)}, which is off the index: it falls between the steps "
            f"{show(steps[earlier - 1])} and {show(steps[earlier])}. Give the label of the step that it belongs to."
        )

    def same(self, index: pd.Index, other: Any) -> np.ndarray:
        """Compare labels with one other."""
        if self.by_month:
            return month_numbers(index) == month_numbers(other)
        if index.dtype.kind == "f":
            return np.abs(np.asarray(index) - np.asarray(other)) < self.tolerance
        return np.asarray(index == other)

    def steps_before(self, label: Any) -> int:
        """Return the number of steps before a label."""
        return int(((self.index < label) & ~self.same(self.index, label)).sum())

    def steps_through(self, label: Any) -> int:
        """Return the number of steps up to a label, with it."""
        return self.steps_before(label) + int(self.same(self.index, label).sum())

    def season_changes(self, duration: int) -> np.ndarray:
        """Return whether each step begins a new season of ``duration`` steps.

        Seasons that fill a day, week or year follow the local calendar; others count from the first step.
        """
        before = self.previous if self.previous is not None else self.index[:1]
        season = self._calendar_seasons(before.append(self.index), duration)
        if season is None:
            return (self.elapsed + np.arange(len(self))) % duration == 0
        changes = np.diff(season) != 0
        changes[:1] |= self.elapsed == 0
        return changes

    def _calendar_seasons(self, index: pd.Index, duration: int) -> np.ndarray | None:
        step = self.step
        if isinstance(index, pd.PeriodIndex):
            index, step = index.to_timestamp(), index.freq * step
        if not isinstance(index, pd.DatetimeIndex) or step is None or not len(index):
            return None
        local = index.tz_localize(None)
        if isinstance(step, offsets.BusinessDay):
            open_days = step.calendar.weekmask.sum() if isinstance(step, offsets.CustomBusinessDay) else 5
            length = pd.Timedelta(days=7) if duration * step.n == open_days else None
        elif isinstance(step, offsets.Tick | offsets.Day):
            length = pd.Timedelta(step.nanos * duration).as_unit(index.unit)  # nanoseconds span only 292 years
        elif type(step) is pd.DateOffset and set(step.kwds) == {"seconds"}:  # of the local clock
            length = pd.Timedelta(seconds=step.n * step.kwds["seconds"] * duration)
        else:
            months = round(((MONDAY + step + step) - (MONDAY + step)).days / 30.44) * duration
            return month_numbers(local) // months if months and 12 % months == 0 else None
        if length is None or (pd.Timedelta(days=1) % length and length != pd.Timedelta(days=7)):
            return None
        return np.asarray((local - MONDAY) // length)

    def plain(self) -> pd.Index:
        """Return the labels in a form that netCDF and nutpie take: no periods, and time zones as UTC."""
        index = self.index.to_timestamp() if isinstance(self.index, pd.PeriodIndex) else self.index
        return index.tz_convert(None) if getattr(index, "tz", None) else index

    def __str__(self) -> str:
        return f"from {show(self.index[0])} to {show(self.index[-1])}" if len(self) else "over no steps"
