"""A frame's row numbers: they pair its rows, but need not say which came first.

Sorting a file that is newest first leaves numbers that count down. Such rows are labelled by minus their numbers, which
count up. So any later rows of that frame, of y or of X, still find their own steps.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import warn
from bayes_dlm.series.labels import show_all
from bayes_dlm.series.time_columns import FIRST_YEAR, are_years, row_times
from bayes_dlm.series.timeline import Timeline


def may_be_row_numbers(index: pd.Index) -> bool:
    """Return whether labels may be what is left of a frame's row numbers: whole, without a name, and not years."""
    if index.dtype.kind not in "iu" or index.name is not None or not len(index) or index.hasnans:
        return False
    return index.min() >= 0 and not are_years(index)


def counts_down(index: pd.Index) -> bool:
    """Return whether labels are row numbers that were turned round, as by sorting a file that is newest first."""
    if len(index) < 2 or not may_be_row_numbers(index) or index[-1] >= FIRST_YEAR:
        return False
    return np.diff(index.astype(np.int64)).max() == -1


def negated(index: pd.Index) -> pd.Index:
    """Return the labels of rows whose numbers count down."""
    return -index.astype(np.int64)


def are_rows_of(index: pd.Index, timeline: Timeline) -> bool:
    """Return whether row numbers come from the frame of a series that is labelled by minus its own."""
    if not len(timeline) or timeline.index.dtype.kind != "i" or timeline.step != 1 or timeline.unit is not None:
        return False
    if timeline.index[0] >= timeline.elapsed or not may_be_row_numbers(index):
        return False
    if len(index) == 1:
        return bool(index[0] == -timeline.index[0])
    return counts_down(index) and (timeline.index[0] < 0 or not index.isin(timeline.index).all())


def _as_pandas(X: Any) -> pd.DataFrame | pd.Series | None:
    """Return regressors that have a pandas index, with a dict of Series as a frame; or None."""
    if isinstance(X, Mapping) and X and all(isinstance(column, pd.Series) for column in X.values()):
        return pd.DataFrame(dict(X))
    return X if isinstance(X, pd.DataFrame | pd.Series) else None


def has_only_numbers(X: Any) -> bool:
    """Return whether regressors have numbered rows, and no column of times."""
    rows = _as_pandas(X)
    is_numbered = rows is not None and rows.index.dtype.kind in "iu" and not are_years(rows.index)
    return is_numbered and row_times(pd.DataFrame(rows)) is None


def numbers_of(y: Any, labels: pd.Index) -> pd.Index | None:
    """Return the row numbers of y, if its rows have been given these labels in their place."""
    if (own := _as_pandas(y)) is None or own.index.dtype.kind not in "iu":
        return None
    numbers = own.index[: len(labels)]  # but for a file's empty ending
    return None if numbers.equals(labels) else numbers


def beside(X: Any, y: Any, labels: pd.Index, is_later: bool = False) -> Any:
    """Return X with the labels that the rows of y have been given, if only their numbers pair the two.

    Later data whose numbers start again from 0 come from another frame than a longer X.
    """
    numbers, rows = numbers_of(y, labels), _as_pandas(X)
    if numbers is None or not len(numbers) or rows is None or not rows.index.is_unique:
        return X
    if rows.index.dtype.kind not in "iu" or not numbers.isin(rows.index).all():
        return X
    is_dated = labels.dtype.kind != "i" or are_years(labels)
    if (is_dated and not has_only_numbers(rows)) or (
        is_dated and is_later and numbers[0] == 0 and len(rows) > len(numbers)
    ):
        return X
    if is_dated and rows.index.equals(pd.RangeIndex(len(numbers))) and not numbers.is_monotonic_increasing:
        warn(
            f"The rows of y are numbered out of order ({show_all(numbers[:3])}), and those of X or trials have been "
            "paired with them by those numbers. If they are in the order of y already, pass their .to_numpy(). If "
            "not, give them the column of dates too."
        )
    return rows.loc[numbers].set_axis(labels)
