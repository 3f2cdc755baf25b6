"""Reading y: sorted onto its timeline, with NaN for gaps, and its regressors beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.messages import listing, warn
from bayes_dlm.limits import check_count
from bayes_dlm.series.alignment import find_rows, has_labels, is_default, like, unique_labels
from bayes_dlm.series.categories import Levels
from bayes_dlm.series.faults import warn_of_counting_down, warn_of_missing_rows, warn_of_sorting
from bayes_dlm.series.future import Skips, next_steps
from bayes_dlm.series.labels import read_labels, show, show_all
from bayes_dlm.series.misreadings import is_in_order, refuse_misread_dates, refuse_packed_dates, refuse_serial_dates
from bayes_dlm.series.regressors import read_regressors
from bayes_dlm.series.row_numbers import beside, counts_down, may_be_row_numbers, negated, numbers_of
from bayes_dlm.series.spacing import find_step, readings_of
from bayes_dlm.series.tables import as_table
from bayes_dlm.series.time_columns import (
    FIRST_YEAR,
    is_named_as_time,
    on_its_times,
    refuse_unsplit,
    without_blank_ending,
)
from bayes_dlm.series.time_units import step_of
from bayes_dlm.series.timeline import Timeline
from bayes_dlm.series.values import as_numbers, unmasked


@dataclass(frozen=True, eq=False)
class Data:
    """A series and its regressors, checked and copied."""

    y: np.ndarray
    timeline: Timeline
    X: Mapping[str, np.ndarray] = field(default_factory=dict)
    name: str = "y"
    trials: np.ndarray | None = None
    positions: np.ndarray | None = None  # where the user's rows went
    levels: Mapping[str, Levels] | None = None  # of each column of X, when it has just been read
    wanted: np.ndarray | None = None  # the steps to forecast or simulate, where there are no observations
    labelled: bool = True  # False if y has just been read, and its labels had to be made up
    numbers: pd.Index | None = None  # the row numbers of a y that has just been read, if other labels replaced them

    def __getitem__(self, rows: slice) -> "Data":
        trials = None if self.trials is None else self.trials[rows]
        return Data(self.y[rows], self.timeline[rows], {k: x[rows] for k, x in self.X.items()}, self.name, trials)

    @property
    def present(self) -> np.ndarray:
        """Whether each step has an observation, or is to be forecast or simulated."""
        present = ~np.isnan(self.y)
        if self.wanted is not None:
            present[self.wanted] = True
        return present

    def __copy__(self) -> "Data":
        return self

    @staticmethod
    def join(pieces: Sequence["Data"]) -> "Data":
        """Put consecutive stretches end to end."""
        pieces = [piece for piece in pieces if len(piece.y)] or pieces[:1]
        first, rest = pieces[0], pieces[1:]
        index = first.timeline.index.append([piece.timeline.index for piece in rest])
        timeline = replace(pieces[-1].timeline, index=index, elapsed=0, previous=None)
        X = {name: np.concatenate([piece.X[name] for piece in pieces]) for name in first.X}
        trials = None if first.trials is None else np.concatenate([np.asarray(piece.trials) for piece in pieces])
        return Data(np.concatenate([piece.y for piece in pieces]), timeline, X, first.name, trials)

    def to_series(self) -> pd.Series:
        """Return y on its index."""
        return pd.Series(self.y, self.timeline.index.rename("time"), name=self.name, copy=True)


def _only_series(frame: pd.DataFrame) -> pd.Series:
    """Return the one column of values, on its times."""
    frame = on_its_times(frame)
    times = [name for name in frame.columns if is_named_as_time(name)]
    if times and len(times) == frame.shape[1] - 1 and frame.index.dtype.kind in "iu":
        frame = frame.set_index(times)
    if not frame.shape[1]:
        raise ValueError("y has no column of values. If they have become its index, read it without index_col.")
    if frame.shape[1] > 1:
        raise ValueError(
            f"y must be one series, but it has the columns {listing(frame.columns)}. "
            "Pick one and pass regressors as X, or use fit_many or an MDLM."
        )
    return without_blank_ending(frame).iloc[:, 0]


def _as_series(y: Any) -> pd.Series:
    if isinstance(y, xr.DataArray):
        y = y.squeeze([dim for dim in y.dims if y.sizes[dim] == 1][: y.ndim - 1])
        y = y.to_series() if y.ndim == 1 else y.to_numpy()
    if table := as_table(y):
        labels = table.labels() if len(table.names) > 1 else None
        y = table.to_pandas([name for name in table.names if labels is None or name != table.time_column])
        y = y if labels is None else y.set_axis(labels)
    if isinstance(y, Mapping) and y and all(np.ndim(column) == 1 for column in y.values()):
        y = pd.DataFrame(dict(y))
    if isinstance(y, pd.DataFrame):
        return _only_series(y)
    if isinstance(y, pd.Series):
        refuse_unsplit(y, "y")
        y = without_blank_ending(y)
    if isinstance(y, pd.Series | Mapping):
        return pd.Series(y)
    values = np.asarray(unmasked(y), dtype=object if isinstance(y, list | tuple) else None)
    if values.ndim == 0 or values.ndim > 2 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must be one series of numbers, not {type(y).__name__} with shape {values.shape}.")
    return pd.Series(values.ravel())


def _lay_out(labels: pd.Index, after: Timeline | None, unit: float | str | None) -> tuple[Timeline, np.ndarray]:
    """Return the timeline through the labels, and the position of each on it."""
    if not is_in_order(labels):
        refuse_misread_dates(labels, "y")
    elif unit is not None and after is None:
        refuse_misread_dates(labels[:1000], "y")  # uneven times give no sign of trouble, so a sample is always tried
    is_sorted = labels.is_monotonic_increasing
    order = np.arange(len(labels)) if is_sorted else np.argsort(labels, kind="stable")
    ordered = (labels if is_sorted else labels[order]).rename(None)
    if after is None:
        refuse_packed_dates(ordered, "y")
    if after is not None:
        timeline, positions = _continue(ordered, after)
    elif unit is not None:
        timeline, positions = Timeline(ordered, step_of(unit, ordered), unit=unit), np.arange(len(ordered))
    else:
        timeline, positions = _on_every_step(ordered)
    if not is_sorted:
        warn_of_sorting(labels)
    if len(timeline) > len(labels):
        warn_of_missing_rows(timeline, positions)
    return timeline, positions[np.argsort(order)]


def _on_every_step(labels: pd.Index) -> tuple[Timeline, np.ndarray]:
    """Return the timeline of sorted labels, with the steps that they pass over."""
    try:
        timeline, positions = find_step(labels, "y")
    except ValueError:
        refuse_misread_dates(labels, "y")
        refuse_serial_dates(labels, "y")
        raise
    if not len(labels) or positions[-1] < len(labels):
        return timeline, positions
    if (count := int(positions[-1]) + 1) > 2 * len(labels):
        refuse_misread_dates(labels, "y")
    check_length(count)
    grid = timeline.span(labels[:1], count)
    return replace(timeline, index=grid.delete(positions).append(labels).sort_values()), positions


def _in_given_order(rows: pd.Index, after: Timeline | None) -> pd.Index:
    """Return labels that count up for row numbers that count down. Any other labels stay as they are."""
    is_first = after is None or not len(after)
    last = after.index[-1] if after is not None and len(after) and after.index.dtype.kind == "i" else np.inf
    follows_negated = last + int(rows[0]) < 0 if counts_down(rows) else len(rows) == 1 and last + int(rows[0]) == -1
    if not follows_negated and (not counts_down(rows) or rows.min() > last):
        return rows
    if rows.any():
        warn_of_counting_down(rows, "y")
    return negated(rows) if is_first or follows_negated else pd.RangeIndex(len(rows))


def _refuse_second_numbering(y: Any, labels: pd.Index) -> None:
    """Refuse a column of small numbers as the times of a series that has regressors."""
    is_column = isinstance(y, pd.DataFrame) and labels.name in y.columns and labels.dtype.kind in "iuf"
    if is_column and len(labels) and not (labels % 1).any() and labels.min() < FIRST_YEAR:
        raise ValueError(
            f"The column {labels.name!r} of y numbers its rows, and could be confused with the row numbers of X. "
            f"Make it the index of both, with set_index({labels.name!r}), or leave it out."
        )


def _continue(labels: pd.Index, after: Timeline) -> tuple[Timeline, np.ndarray]:
    labels = like(labels, after, "y")
    last = after.index[-1:]
    if after.unit is not None:
        timeline, positions = after.then(labels), np.where(after.precedes(labels), np.arange(len(labels)), -1)
    else:
        if after.step is None and labels[0] > last[0]:
            found = find_step(last.append(labels), "y")[0]
            after = replace(after, step=found.step, by_month=found.by_month)
        for reading in readings_of(after):
            timeline = reading.reaching(labels[-1])
            if ((positions := find_rows(timeline.index, labels, reading)) >= 0).all():
                break
    if (off := (positions < 0) | pd.Index(positions).duplicated()).any():
        raise ValueError(f"New data must follow {show(last[0])} on the same index, but it has {show_all(labels[off])}.")
    return timeline.relabelled(positions, labels), positions


def _warn_if_clock_differs(labels: pd.Index, after: Timeline) -> None:
    """Warn of text whose offsets from UTC are not those of the zone that the earlier text was put in."""
    zone = getattr(after.index, "tz", None)
    if zone is None or getattr(labels, "tz", None) is None:
        return
    if (differs := labels.tz_localize(None) != labels.tz_convert(zone).tz_localize(None)).any():
        warn(
            f"The series is in the time zone {zone}, whose clock does not show {labels[differs][0]}. Seasons and "
            "holidays follow that zone. If the clocks have changed, name the true zone and filter again: "
            'pd.to_datetime(dates, utc=True).tz_convert("Europe/Berlin"), for example.'
        )


def check_length(n: int) -> None:
    """Refuse a series past the stated limit."""
    check_count("steps", n, "MAX_LENGTH", 24 * n, "Check the dates, aggregate, or filter in pieces with update.")


def read_data(
    y: Any,
    X: Any = None,
    columns: Sequence[str] = (),
    after: Timeline | None = None,
    factors: Mapping[str, Levels | None] | None = None,
    unit: float | str | None = None,
    skips: Skips | None = None,
) -> Data:
    """Check y, and the named columns of X. With ``after``, y continues that timeline.

    ``factors`` are as in ``read_regressors``. With a ``unit``, time is continuous. Values without labels go
    to the next steps, but for those that ``skips`` marks.
    """
    if isinstance(y, Data):
        return y
    check_length(len(y) if isinstance(y, Sequence) or bool(getattr(y, "ndim", False)) else 0)
    series = _as_series(y)
    values = as_numbers(series, "y")
    if unit is None and has_labels(y) and may_be_row_numbers(series.index):
        series = series.set_axis(_in_given_order(series.index, after))
    if columns:
        _refuse_second_numbering(y, series.index)
        X = beside(X, y, series.index, is_later=bool(after))
    labelled = has_labels(y) or not is_default(series.index) or bool((table := as_table(y)) and len(table.names) > 1)
    if after is not None and (not len(values) or (is_default(series.index) and after.elapsed + len(after))):
        timeline, positions = next_steps(after, len(values), skips)
    else:
        after = after if after is not None and len(after) else None
        labels = unique_labels(series.index, "y") if unit is None else read_labels(series.index, "y")
        if after is not None and not isinstance(series.index, pd.DatetimeIndex):
            _warn_if_clock_differs(labels, after)
        timeline, positions = _lay_out(labels.rename(series.index.name), after, unit)
    filled = np.full(len(timeline), np.nan)
    filled[positions] = values
    X, levels = read_regressors(X, columns, timeline, ~np.isnan(filled), positions, labelled, factors)
    name = "y" if series.name is None else str(series.name)
    return Data(
        filled, timeline, X, name, None, positions, levels, labelled=labelled, numbers=numbers_of(y, series.index)
    )
