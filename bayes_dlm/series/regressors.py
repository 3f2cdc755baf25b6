"""Reading X: the named columns, lined up with the steps of y."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm._support.messages import counted, listing, warn
from bayes_dlm.series.alignment import find_rows, has_labels, is_default, like, unique_labels
from bayes_dlm.series.calendar import DAY, is_dated, local_times, months_in_step, step_length
from bayes_dlm.series.categories import Levels, as_codes, check_levels, levels_of
from bayes_dlm.series.labels import read_labels, show, show_all
from bayes_dlm.series.misreadings import is_in_order, refuse_misread_dates
from bayes_dlm.series.row_numbers import are_rows_of, negated
from bayes_dlm.series.tables import Table, as_table
from bayes_dlm.series.time_columns import (
    are_years,
    counting_column,
    holds_dates,
    is_named_as_time,
    refuse_unsplit,
    row_dates,
    without_blank_ending,
)
from bayes_dlm.series.timeline import Timeline
from bayes_dlm.series.values import as_numbers, unmasked


class Regressors(NamedTuple):
    """The columns of X on a timeline. A categorical one holds positions among its levels."""

    X: dict[str, np.ndarray]
    levels: dict[str, Levels]


def column_names(X: Any, made_up: bool = True) -> list[str]:
    """Return the columns of X, but for its times. Where it has no names they are x0, x1 and so on, if ``made_up``."""
    if table := as_table(X):
        times = table.time_column or table.text_dates()
        return [name for name in table.names if name != times]
    if isinstance(X, xr.DataArray) and X.ndim in (1, 2):
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame | Mapping):
        times = row_dates(_as_frame(X, (), 0))
        return [name for name in map(str, X) if name != times]
    if isinstance(X, pd.Series) and X.name is not None:
        return [str(X.name)]
    return [f"x{k}" for k in range((*np.shape(X), 1, 1)[1])] if made_up and X is not None else []


def _check_columns(present: Sequence[str], columns: Sequence[str]) -> None:
    for name in columns:
        if present.count(name) != 1:
            fault = "several columns" if name in present else "no column"
            raise ValueError(f"X has {fault} named {name!r}. Its columns are: {listing(present)}.")


def _from_table(table: Table, columns: Sequence[str]) -> pd.DataFrame:
    """Return the named columns. A table of the right width with none of those names is read as an array is."""
    if len(table.names) == len(columns) and set(table.names).isdisjoint(columns):
        warn(
            f"The columns {listing(table.names)} have been taken in order for {listing(columns)}. "
            "Give them those names."
        )
        return table.to_pandas(table.names).set_axis(list(columns), axis="columns")
    _check_columns(table.names, columns)
    return table.to_pandas(columns)


def _as_column(values: Any) -> Any:
    if isinstance(values, list | tuple) and any(isinstance(value, str) for value in values):
        return np.array(values, object)  # or NumPy would write a NaN among them as text
    return values if isinstance(values, pd.Series | pd.Categorical) else np.atleast_1d(unmasked(values))


def _as_frame(X: Any, columns: Sequence[str], rows: int) -> pd.DataFrame:
    if table := as_table(X):
        return _from_table(table, columns)
    if isinstance(X, xr.Dataset):
        X = X.to_dataframe()
    if isinstance(X, xr.DataArray) and X.ndim in (1, 2):
        X = X.to_pandas()
    if isinstance(X, pd.Series):
        if rows == 1 and set(columns) <= set(map(str, X.index)):  # one row of a frame
            X = dict(X)
        else:
            X = X.to_frame(columns[0] if len(columns) == 1 and X.name is None else X.name)
    if isinstance(X, Mapping):
        X = pd.DataFrame({name: _as_column(values) for name, values in X.items()})
    if not isinstance(X, pd.DataFrame):
        values = np.atleast_1d(unmasked(X))
        values = values.reshape((-1, 1) if len(columns) == 1 else (1, -1)) if values.ndim == 1 else values
        if values.shape[1:] != (len(columns),):
            raise ValueError(f"X has shape {np.shape(X)}, but needs one column for each of {listing(columns)}.")
        return pd.DataFrame(values, columns=list(columns))
    X = X.rename(columns=str)
    refuse_unsplit(X, "X")
    _check_columns(list(X.columns), columns)
    return X


def read_regressors(
    X: Any,
    columns: Sequence[str],
    timeline: Timeline,
    needed: np.ndarray,
    positions: np.ndarray | None = None,
    labelled: bool = True,
    factors: Mapping[str, Levels | None] | None = None,
) -> Regressors:
    """Return the named columns on the timeline; they may be NaN only at steps that are not ``needed``.

    Rows with labels are matched by label. Rows without go to ``positions``, by default in order.
    ``labelled`` says whether y had labels of its own. ``factors`` has the columns that may be categorical, each with
    its levels if those are settled.
    """
    if not columns:
        if X is not None:
            raise ValueError("X was given, but the model has no Regression component to use it.")
        return Regressors({}, {})
    if not len(timeline):
        return Regressors({name: np.zeros(0) for name in columns}, {})
    if X is None:
        raise ValueError(f"The model needs X, with the columns {listing(columns)}, {timeline}.")
    frame = _as_frame(X, columns, len(timeline))
    positions = np.arange(len(timeline)) if positions is None else positions
    rows = _match_rows(X, frame, columns, timeline, needed, positions, labelled)

    found = Regressors({}, {})
    present = rows >= 0
    for name in columns:
        owner = f"Column {name!r} of X"
        column = frame[name].iloc[rows[present]].set_axis(timeline.index[present])
        levels = (factors or {}).get(name, ())
        if levels is None:
            check_levels(levels := levels_of(column[needed[present]]), owner)
        found.levels[name] = levels
        found.X[name] = values = np.full(len(timeline), np.nan)
        values[present] = as_codes(column, levels, needed[present], owner) if levels else as_numbers(column, owner)
        if (lacking := np.isnan(values) & needed).any():
            raise ValueError(
                f"{owner} has no value at {show_all(timeline.index[lacking])}. "
                "A regressor may be missing only where y is missing too, and not in a forecast."
            )
    return found


def _match_rows(
    X: Any,
    frame: pd.DataFrame,
    columns: Sequence[str],
    timeline: Timeline,
    needed: np.ndarray,
    positions: np.ndarray,
    labelled: bool,
) -> np.ndarray:
    """Return the row of the frame for each step, or -1."""
    if (dates := dates_in(X, timeline, columns)) is not None:
        return _rows_by_dates(dates, timeline, needed, positions)
    index = negated(frame.index) if are_rows_of(frame.index, timeline) else frame.index
    if has_labels(X) and _by_label(index, timeline, positions, labelled):
        rows = _rows_by_label(_up_to_last_label(index), timeline)
    elif labelled and (times := _time_column(X, columns, timeline)) is not None:
        return _rows_by_label(times, timeline)
    else:
        rows = _rows_in_order(len(frame), positions, timeline)
    if index.dtype.kind in "iu":
        _warn_if_newest_first(frame, rows[rows >= 0], columns)
    return rows


def _warn_if_newest_first(frame: pd.DataFrame, rows: np.ndarray, columns: Sequence[str]) -> None:
    """Warn if dates that could not be used for matching run backwards over the rows that were matched."""
    for name, column in frame.items():
        if name in columns or len(rows) < 2 or not holds_dates(column):
            continue
        try:
            dates = read_labels(pd.Index(column.iloc[rows]), "X")
        except ValueError:
            continue
        if dates.is_monotonic_decreasing and dates.is_unique:
            warn(
                f"Column {name!r} of X runs backwards in time ({show_all(dates[:3])}) over the steps that its rows "
                "have been matched to. If it dates the rows, make the dates the index of both y and X."
            )
            return


def dates_in(X: Any, timeline: Timeline, columns: Sequence[str] = ()) -> pd.Index | None:
    """Return the column of X that dates its rows, if the series has dates or years and X is not indexed by any."""
    if not is_dated(timeline) and not (len(timeline) and are_years(timeline.index)):
        return None
    if table := as_table(X):
        name = None if table.time_column or not is_dated(timeline) else table.text_dates(columns)
        return None if name is None else pd.Index(table.to_pandas([name])[name])
    frame = _as_frame(X, (), 0) if isinstance(X, Mapping) else X
    if not isinstance(frame, pd.DataFrame) or frame.index.dtype.kind not in "iu":
        return None
    if is_dated(timeline) and (name := row_dates(frame, columns)) is not None:
        return _up_to_last_label(pd.Index(frame[name]))
    return _years_in(frame, timeline, columns)


def _years_in(frame: pd.DataFrame, timeline: Timeline, columns: Sequence[str]) -> pd.Index | None:
    """Return the column of years that labels the rows, for a series that goes by years."""
    if are_years(frame.index) or (name := counting_column(frame, columns)) is None or not are_years(frame[name]):
        return None
    years = _up_to_last_label(pd.Index(frame[name]))
    if not is_dated(timeline):
        return years
    is_annual = timeline.step is not None and months_in_step(timeline) == 12 and not (years % 1).any()
    return pd.PeriodIndex(years.astype(int).astype(str), freq="Y", name=name) if is_annual else None


def _up_to_last_label(index: pd.Index) -> pd.Index:
    """Return labels without the missing ones that empty lines at the end of a file leave."""
    return without_blank_ending(pd.Series(np.nan, index)).index


def _rows_by_dates(dates: pd.Index, timeline: Timeline, needed: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Match rows by a column of dates. If it cannot be compared with the steps, the right number go in order."""
    name = dates.name
    try:
        dates = read_labels(dates, "X")
        if _stand_for(dates, timeline, positions):
            return _rows_in_order(len(dates), positions, timeline)
        if isinstance(dates, pd.PeriodIndex) and isinstance(timeline.index, pd.DatetimeIndex):
            rows = unique_labels(dates, "X").get_indexer(timeline.index.tz_localize(None).to_period(dates.freq))
        else:
            rows = _rows_by_label(dates, timeline)
    except ValueError as error:
        if len(dates) != len(positions):
            raise ValueError(f"The rows of X cannot be matched by its column {name!r}. {error}") from None
        warn(f"The rows of X have been taken in order, as they cannot be matched by its column {name!r}. {error}")
        return _rows_in_order(len(dates), positions, timeline)
    if not (lacking := needed & (rows < 0)).any():
        return rows
    fault = (
        f"X has no row for {show_all(timeline.index[lacking])}: its column {name!r} runs from {show(dates.min())} "
        f"to {show(dates.max())}."
    )
    are_only_years = are_years(dates) or getattr(dates, "freqstr", None) == "Y-DEC"  # fiscal ones may be one off
    if (is_named_as_time(name) and not are_only_years) or len(dates) != len(positions):
        raise ValueError(f"{fault} Correct those dates, or drop that column to match the rows by position.")
    warn(f"{fault} That may date something else, so the rows have been taken in order. If that is right, drop it.")
    return _rows_in_order(len(dates), positions, timeline)


def _stand_for(dates: pd.Index, timeline: Timeline, positions: np.ndarray) -> bool:
    """Return whether dates are those steps, if under other labels: months by their ends, or times without a zone."""
    if len(dates) != len(positions) or timeline.step is None or not is_dated(timeline):
        return False
    if getattr(dates, "tz", None) and getattr(timeline.index, "tz", None):
        dates = dates.tz_convert(timeline.index.tz)
    theirs, ours = local_times(dates), local_times(timeline.index)
    later = theirs - ours[positions]
    if timeline.unit is not None:
        return bool((theirs == ours[positions] // DAY * DAY).all())
    if months_in_step(timeline) and isinstance(days := timeline.index, pd.DatetimeIndex):
        is_outside = (days.is_month_end.all() and later.max() >= DAY) or (
            days.is_month_start.all() and later.min() <= -DAY
        )
        if is_outside:  # the day after a year ends is in the next one
            return False
    is_near = (np.abs(later) < step_length(timeline)).all()
    return bool(is_near and ((later == 0) | ~np.isin(theirs, ours)).all())


def _rows_by_label(index: pd.Index, timeline: Timeline) -> np.ndarray:
    labels = unique_labels(index, "X") if timeline.unit is None else read_labels(index, "X")
    if not is_in_order(labels):
        refuse_misread_dates(labels, "X")
    return find_rows(like(labels, timeline, "X"), timeline.index, timeline)


def _time_column(X: Any, columns: Sequence[str], timeline: Timeline) -> pd.Index | None:
    """Return the times of a table's rows, unless the series only counts its rows and those times are something else."""
    if (table := as_table(X)) is None or table.time_column in columns or (labels := table.labels()) is None:
        return None
    only_counts = is_default(timeline.index, timeline.elapsed)
    return None if only_counts and not (labels.dtype.kind in "iu" and timeline.index.isin(labels).all()) else labels


def _rows_in_order(count: int, positions: np.ndarray, timeline: Timeline) -> np.ndarray:
    if count != len(positions):
        where = f": there is none for {show(timeline.index[positions[count]])}" if count < len(positions) else ""
        raise ValueError(f"X has {counted(count, 'row')} and {len(positions)} are needed{where}.")
    rows = np.full(len(timeline), -1)
    rows[positions] = np.arange(count)
    return rows


def _by_label(index: pd.Index, timeline: Timeline, positions: np.ndarray, labelled: bool) -> bool:
    """Return whether the labels of X, which may only count its rows, are meant to be those of y."""
    same_length = len(index) == len(positions)
    if is_default(index) and timeline.index.has_duplicates:
        return False
    if index.dtype.kind == timeline.index.dtype.kind == "i" and timeline.index[positions].isin(index).all():
        return labelled or not same_length
    return not is_default(index) and not (same_length and is_default(timeline.index, timeline.elapsed))
