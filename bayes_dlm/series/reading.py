"""Reading y and X: numbers from any container, sorted onto a regular index, with NaN for gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm.limits import check_count
from bayes_dlm.messages import listing, warn
from bayes_dlm.series.labels import read_labels, show, show_all
from bayes_dlm.series.spacing import find_step
from bayes_dlm.series.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Data:
    """A series and its regressors, checked and copied."""

    y: np.ndarray
    timeline: Timeline
    X: Mapping[str, np.ndarray] = field(default_factory=dict)
    name: str = "y"
    trials: np.ndarray | None = None
    positions: np.ndarray | None = None  # where the user's rows went

    def __getitem__(self, rows: slice) -> "Data":
        trials = None if self.trials is None else self.trials[rows]
        return Data(self.y[rows], self.timeline[rows], {k: x[rows] for k, x in self.X.items()}, self.name, trials)

    def __copy__(self) -> "Data":
        return self

    @staticmethod
    def join(pieces: Sequence["Data"]) -> "Data":
        """Put consecutive stretches end to end."""
        pieces = [piece for piece in pieces if len(piece.y)] or pieces[:1]
        first, rest = pieces[0], pieces[1:]
        timeline = Timeline(
            first.timeline.index.append([piece.timeline.index for piece in rest]), pieces[-1].timeline.step
        )
        X = {name: np.concatenate([piece.X[name] for piece in pieces]) for name in first.X}
        trials = None if first.trials is None else np.concatenate([np.asarray(piece.trials) for piece in pieces])
        return Data(np.concatenate([piece.y for piece in pieces]), timeline, X, first.name, trials)

    def to_series(self) -> pd.Series:
        """Return y on its index."""
        return pd.Series(self.y, self.timeline.index.rename("time"), name=self.name, copy=True)


def _unmasked(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return values


def _as_series(y: Any) -> pd.Series:
    if isinstance(y, xr.DataArray):
        y = y.squeeze([dim for dim in y.dims if y.sizes[dim] == 1][: y.ndim - 1])
        y = y.to_series() if y.ndim == 1 else y.to_numpy()
    if isinstance(y, pd.DataFrame):
        if y.shape[1] != 1:
            raise ValueError(
                f"y must be one series, but it has the columns {listing(y.columns)}. "
                "Pick one and pass regressors as X, or use fit_many."
            )
        return y.iloc[:, 0]
    if isinstance(y, pd.Series | Mapping):
        return pd.Series(y)
    values = np.asarray(_unmasked(y), dtype=object if isinstance(y, list | tuple) else None)
    if values.ndim == 0 or values.ndim > 2 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must be one series of numbers, not {type(y).__name__} with shape {values.shape}.")
    return pd.Series(values.ravel())


def _numbers(column: pd.Series, owner: str) -> np.ndarray:
    """Return a float copy, or name the first entry that is not a finite number or missing."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan, copy=True)
    else:
        values = np.full(len(column), np.nan)
        for row, value in enumerate(column.astype(object)):
            try:
                if isinstance(value, complex) or (isinstance(value, str) and "_" in value):
                    raise ValueError(value)
                if not (
                    value is np.ma.masked or pd.isna(value) is True or (isinstance(value, str) and not value.strip())
                ):
                    values[row] = float(value)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{owner} has {value!r} at {show(column.index[row])}, which is not a real number. If it came "
                    "from a file, see the decimal, thousands and na_values options of pd.read_csv."
                ) from None
    if np.isinf(values).any():
        raise ValueError(
            f"{owner} is infinite at {show_all(column.index[np.isinf(values)])}. "
            "Was it the log of a zero? Use NaN for a value that is missing."
        )
    return values


def _is_unlabelled(index: pd.Index) -> bool:
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def _unique_labels(index: pd.Index, owner: str) -> pd.Index:
    index = read_labels(index, owner).rename(None)
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique()
        raise ValueError(f"The index of {owner} has duplicate labels: {show_all(repeated)}. Keep one row for each.")
    return index


def _lay_out(labels: pd.Index, after: Timeline | None) -> tuple[Timeline, np.ndarray]:
    """Return the regular timeline through the labels, and the position of each on it."""
    order = labels.argsort()
    if not labels.is_monotonic_increasing:
        warn("The rows of y were not in time order, and have been sorted.")
        labels = labels[order]
    if after is None:
        step, positions = find_step(labels, "y")
        timeline = Timeline(labels, step)
        if len(labels) and positions[-1] >= len(labels):
            check_length(int(positions[-1]) + 1)
            grid = timeline.span(labels[:1], positions[-1] + 1)
            timeline = Timeline(grid.delete(positions).append(labels).sort_values(), step)
    else:
        timeline, positions = _continue(labels, after)
    if len(timeline) > len(labels):
        added = timeline.index.delete(positions)
        warn(f"y has no rows for {show_all(added)}. They have been filled with NaN, as missing values.")
    return timeline, positions[np.argsort(order)]


def _continue(labels: pd.Index, after: Timeline) -> tuple[Timeline, np.ndarray]:
    labels, last = _like(labels, after, "y"), after.index[-1:]
    if after.step is None and labels[0] > last[0]:
        after = Timeline(after.index, find_step(last.append(labels), "y")[0], after.elapsed, after.previous)
    timeline = after.reaching(labels[-1] - (0.1 * after.step if labels.dtype.kind == "f" else 0 * after.step))
    positions = _rows(timeline.index, labels, after)
    if (positions < 0).any():
        raise ValueError(
            f"New data must follow {show(last[0])} on the same index, but it has {show_all(labels[positions < 0])}."
        )
    return timeline, positions


def _like(labels: pd.Index, timeline: Timeline, owner: str) -> pd.Index:
    """Return labels as the timeline's kind of index, where that has one meaning."""
    index = timeline.index
    if isinstance(index, pd.PeriodIndex) and isinstance(labels, pd.DatetimeIndex):
        return labels.to_period(index.freq)
    if isinstance(labels, pd.DatetimeIndex) and labels.tz and getattr(index, "tz", None):
        return labels.tz_convert(index.tz)
    kinds = {"f" if i.dtype.kind in "iuf" else (type(i), getattr(i, "tz", None)) for i in (labels, index)}
    if len(kinds) > 1:
        raise ValueError(
            f"The index of {owner} ({show_all(labels[:2])}) is not of the same kind as the series', {timeline}."
        )
    return labels


def _rows(index: pd.Index, labels: pd.Index, timeline: Timeline) -> np.ndarray:
    if labels.dtype.kind == "f" and index.is_monotonic_increasing:
        return index.get_indexer(labels, method="nearest", tolerance=0.1 * timeline.step)
    return index.get_indexer(labels)


def check_length(n: int) -> None:
    """Refuse a series past the stated limit."""
    check_count("steps", n, "MAX_LENGTH", 24 * n, "Check the dates, aggregate, or filter in pieces with update.")


def read_data(y: Any, X: Any = None, columns: Sequence[str] = (), after: Timeline | None = None) -> Data:
    """Check y, and the named columns of X. With ``after``, y continues that timeline."""
    if isinstance(y, Data):
        return y
    check_length(len(y) if isinstance(y, Sequence) or bool(getattr(y, "ndim", False)) else 0)
    series = _as_series(y)
    values = _numbers(series, "y")
    if after is not None and (not len(values) or (_is_unlabelled(series.index) and after.elapsed + len(after))):
        timeline, positions = after.following(len(values)), np.arange(len(values))
    else:
        after = after if after is not None and len(after) else None
        timeline, positions = _lay_out(_unique_labels(series.index, "y"), after)
    filled = np.full(len(timeline), np.nan)
    filled[positions] = values
    regressors = read_regressors(X, columns, timeline, ~np.isnan(filled), positions)
    return Data(filled, timeline, regressors, "y" if series.name is None else str(series.name), None, positions)


def _as_frame(X: Any, columns: Sequence[str], rows: int) -> pd.DataFrame:
    if isinstance(X, xr.Dataset):
        X = X.to_dataframe()
    if isinstance(X, xr.DataArray) and X.ndim in (1, 2):
        X = X.to_pandas()
    if isinstance(X, pd.Series):
        if rows == 1 and set(columns) <= set(map(str, X.index)):  # one row of a frame
            X = dict(X)
        else:
            X = X.to_frame(columns[0] if len(columns) == 1 and (X.name is None or columns[0] == "trials") else X.name)
    if isinstance(X, Mapping):
        X = pd.DataFrame({k: x if isinstance(x, pd.Series) else np.atleast_1d(_unmasked(x)) for k, x in X.items()})
    if not isinstance(X, pd.DataFrame):
        values = np.atleast_1d(_unmasked(X))
        values = values.reshape((-1, 1) if len(columns) == 1 else (1, -1)) if values.ndim == 1 else values
        if values.shape[1:] != (len(columns),):
            raise ValueError(f"X has shape {np.shape(X)}, but needs one column for each of {listing(columns)}.")
        return pd.DataFrame(values, columns=list(columns))
    X = X.rename(columns=str)
    for name in columns:
        if list(X.columns).count(name) != 1:
            fault = "several columns" if name in X else "no column"
            raise ValueError(f"X has {fault} named {name!r}. Its columns are: {listing(X.columns)}.")
    return X


def read_regressors(
    X: Any, columns: Sequence[str], timeline: Timeline, needed: np.ndarray, positions: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Return the named columns on the timeline; they may be NaN only at steps that are not ``needed``.

    Rows with labels are matched by label. Rows without go to ``positions``, by default in order.
    """
    if not columns:
        if X is not None:
            raise ValueError("X was given, but the model has no Regression component to use it.")
        return {}
    if not len(timeline):
        return {name: np.zeros(0) for name in columns}
    if X is None:
        raise ValueError(f"The model needs X, with the columns {listing(columns)}, {timeline}.")
    frame, out = _as_frame(X, columns, len(timeline)), {}
    positions = np.arange(len(timeline)) if positions is None else positions
    numbered = (
        timeline.index.dtype.kind == "i"
        and timeline.index.isin(frame.index[: len(frame) * (len(frame) != len(positions))]).all()
    )
    if (_is_unlabelled(frame.index) and not numbered and not _is_unlabelled(timeline.index)) or (
        _is_unlabelled(timeline.index) and frame.index.dtype.kind != "i"
    ):
        rows = _rows_in_order(len(frame), positions, timeline)
    else:
        rows = _rows(_like(_unique_labels(frame.index, "X"), timeline, "X"), timeline.index, timeline)
    for name in columns:
        out[name] = np.full(len(timeline), np.nan)
        column = frame[name].iloc[rows[rows >= 0]].set_axis(timeline.index[rows >= 0])
        out[name][rows >= 0] = _numbers(column, f"Column {name!r} of X")
        if (lacking := np.isnan(out[name]) & needed).any():
            raise ValueError(
                f"Column {name!r} of X has no value at {show_all(timeline.index[lacking])}. "
                "A regressor may be missing only where y is missing too, and not in a forecast."
            )
    return out


def _rows_in_order(count: int, positions: np.ndarray, timeline: Timeline) -> np.ndarray:
    if count != len(positions):
        where = f": there is none for {show(timeline.index[positions[count]])}" if count < len(positions) else ""
        raise ValueError(f"X has {count} rows and {len(positions)} are needed{where}.")
    rows = np.full(len(timeline), -1)
    rows[positions] = np.arange(count)
    return rows
