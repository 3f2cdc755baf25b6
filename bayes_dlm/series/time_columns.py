"""Finding the column that says when each row of a pandas frame was observed."""

import datetime
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm.series.spellings import is_spelt_as_date

FIRST_YEAR, _LAST_YEAR = 1000, 2500  # numbers between these are taken for years
_LEAST_PACKED = 10_000  # of dates written as one number, such as 20161 or 202001
_NAMES = ("time", "date", "datetime", "timestamp", "ds", "period", "year", "quarter", "month", "week", "day")
_SEPARATORS = {";": 'sep=";", and decimal="," if its numbers have commas', "\t": 'sep="\\t"', "|": 'sep="|"'}
_SAMPLE = 20  # the entries of a column that show what it holds


def is_named_as_time(name: Any) -> bool:
    """Return whether a column has a name such as "date" or "Year"."""
    return str(name).strip().lower() in _NAMES


def are_years(numbers: pd.Index | pd.Series) -> bool:
    """Return whether all of some numbers may be years."""
    return numbers.dtype.kind in "iuf" and bool(FIRST_YEAR <= numbers.min() <= numbers.max() <= _LAST_YEAR)


def holds_dates(column: pd.Series) -> bool:
    """Return whether a column has dates or periods, as such or as text."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind not in "OUT":
        return False
    dated = [
        is_spelt_as_date(value) if isinstance(value, str) else isinstance(value, datetime.date | pd.Period)
        for value in column.dropna().iloc[:_SAMPLE]
    ]
    return 2 * sum(dated) > len(dated)


def _the_one(names: list[Any]) -> Any:
    """Return the only name, or the only one that speaks of time; or None."""
    names = names if len(names) == 1 else [name for name in names if is_named_as_time(name)]
    return names[0] if len(names) == 1 else None


def date_column(frame: pd.DataFrame, besides: Collection[Any] = ()) -> Any:
    """Return the name of the column of dates, or None if there is no one such column."""
    unique = frame.loc[:, ~frame.columns.duplicated(keep=False)] if frame.columns.has_duplicates else frame
    others = [name for name, kind in unique.dtypes.items() if kind.kind not in "biuf" and name not in besides]
    return _the_one([name for name in others if holds_dates(unique[name])])


def row_dates(frame: pd.DataFrame, besides: Collection[Any] = ()) -> Any:
    """Return the name of the column of dates, unless most of them repeat, as when a shop opened or a file was made."""
    name = date_column(frame, besides)
    return name if name is not None and 2 * frame[name].nunique() > len(frame) else None


def _counts_time(column: pd.Series) -> bool:
    """Return whether numbers are years or dates, and mostly go by one step.

    Smaller numbers do not count, as they could not be told from the row numbers of X.
    """
    if column.dtype.kind not in "iuf" or column.count() < 3:
        return False
    values = column.dropna()
    has_years = are_years(values) and str(column.name).strip().lower() not in ("week", "day")
    if not values.is_unique or not (has_years or values.min() >= _LEAST_PACKED):
        return False
    gaps = np.diff(np.sort(values.to_numpy(float)))
    slack = 0.15 if has_years and (values % 1).any() else 1e-6  # fractions of a year are rounded
    return bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < slack) > 0.5)


def counting_column(frame: pd.DataFrame, besides: Collection[Any] = ()) -> Any:
    """Return the name of the column of years, or of dates written as numbers; or None."""
    named = frame.loc[:, [name not in besides and is_named_as_time(name) for name in frame.columns]]
    names = [name for name, column in named.items() if _counts_time(column)]
    return names[0] if len(names) == 1 else None


def row_times(frame: pd.DataFrame, besides: Collection[Any] = ()) -> Any:
    """Return the name of the column that dates the rows, or else of the one that gives their years; or None."""
    name = row_dates(frame, besides)
    return counting_column(frame, besides) if name is None else name


def refuse_unsplit(frame: pd.DataFrame | pd.Series, owner: str) -> None:
    """Refuse a frame that holds whole lines of its file, as it was read with the wrong separator."""
    if not len(frame):
        return
    headings = [
        name
        for name in (*frame.index.names, *([frame.name] if frame.ndim == 1 else frame.columns[:3]))
        if isinstance(name, str)
    ]
    for separator, options in _SEPARATORS.items():
        heading = next((name for name in headings if separator in name), None)
        if heading and any(separator in str(entry) for entry in (frame.index[0], *pd.DataFrame(frame).iloc[0, :3])):
            raise ValueError(
                f"The file of {owner} has not been split into its columns: it has the heading {heading!r}. "
                f"Read it with pd.read_csv and {options}."
            )


def on_its_times(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame of series without its column of times. That becomes the index, unless the index has times."""
    refuse_unsplit(frame, "y")
    if frame.shape[1] < 2 or frame.columns.has_duplicates:
        return frame
    frame = frame.drop(
        columns=[name for name in frame if str(name).startswith("Unnamed: ") and _is_left_by_a_file(frame[name])]
    )
    name, has_numbers = date_column(frame), frame.index.dtype.kind in "iu"
    if name is None and has_numbers and frame.index.name is None:
        name = counting_column(frame)
    if name is None or frame.shape[1] < 2:
        return frame
    return frame.set_index(name) if has_numbers else frame.drop(columns=[name])


def without_blank_ending(rows: Any) -> Any:
    """Return a frame or Series without the last rows if they have neither a label nor a value, as a file's may."""
    if isinstance(rows.index, pd.MultiIndex) or not rows.index[-1:].hasnans:
        return rows
    is_used = rows.index.notna() | rows.notna().to_numpy().reshape(len(rows), -1).any(axis=1)
    return rows.iloc[: len(np.trim_zeros(is_used, "b"))]


def _is_left_by_a_file(column: pd.Series) -> bool:
    """Return whether a column without a heading is empty, or has only the row numbers that were saved with it."""
    return column.isna().all() or (column.dtype.kind == "i" and column.iloc[0] < 2 and column.diff()[1:].eq(1).all())
