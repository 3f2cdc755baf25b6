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
from bayes_dlm.series.future import Skips, next_steps
from bayes_dlm.series.labels import read_labels, show, show_all
from bayes_dlm.series.regressors import read_regressors
from bayes_dlm.series.spacing import find_step, readings_of, refuse_packed_dates
from bayes_dlm.series.tables import as_table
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


def _check_one_column(names: Sequence[Any]) -> None:
    if len(names) != 1:
        raise ValueError(
            f"y must be one series, but it has the columns {listing(names)}. "
            "Pick one and pass regressors as X, or use fit_many or an MDLM."
        )


def _as_series(y: Any) -> pd.Series:
    if isinstance(y, xr.DataArray):
        y = y.squeeze([dim for dim in y.dims if y.sizes[dim] == 1][: y.ndim - 1])
        y = y.to_series() if y.ndim == 1 else y.to_numpy()
    if table := as_table(y):
        labels = table.labels() if len(table.names) > 1 else None
        _check_one_column(names := [name for name in table.names if labels is None or name != table.time_column])
        y = table.to_pandas(names) if labels is None else table.to_pandas(names).set_axis(labels)
    if isinstance(y, pd.DataFrame):
        _check_one_column(y.columns)
        return y.iloc[:, 0]
    if isinstance(y, pd.Series | Mapping):
        return pd.Series(y)
    values = np.asarray(unmasked(y), dtype=object if isinstance(y, list | tuple) else None)
    if values.ndim == 0 or values.ndim > 2 or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must be one series of numbers, not {type(y).__name__} with shape {values.shape}.")
    return pd.Series(values.ravel())


def _lay_out(labels: pd.Index, after: Timeline | None, unit: float | str | None) -> tuple[Timeline, np.ndarray]:
    """Return the timeline through the labels, and the position of each on it."""
    order = np.arange(len(labels))
    if not labels.is_monotonic_increasing:
        warn("The rows of y were not in time order, and have been sorted.")
        order = np.argsort(labels, kind="stable")
        labels = labels[order]
    if after is not None:
        timeline, positions = _continue(labels, after)
    elif unit is not None:
        refuse_packed_dates(labels, "y")
        timeline, positions = Timeline(labels, step_of(unit, labels), unit=unit), np.arange(len(labels))
    else:
        timeline, positions = find_step(labels, "y")
        if len(labels) and positions[-1] >= len(labels):
            check_length(int(positions[-1]) + 1)
            grid = timeline.span(labels[:1], positions[-1] + 1)
            timeline = replace(timeline, index=grid.delete(positions).append(labels).sort_values())
    if len(timeline) > len(labels):
        warn(
            f"y has no rows for {show_all(timeline.index.delete(positions))}. They have been filled with NaN, as "
            "missing values. If zeros are meant, as for days with no sales, add those rows with fill_value=0 in "
            "asfreq or reindex."
        )
    return timeline, positions[np.argsort(order)]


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
    labelled = has_labels(y) or not is_default(series.index) or bool((table := as_table(y)) and len(table.names) > 1)
    if after is not None and (not len(values) or (is_default(series.index) and after.elapsed + len(after))):
        timeline, positions = next_steps(after, len(values), skips)
    else:
        after = after if after is not None and len(after) else None
        labels = unique_labels(series.index, "y") if unit is None else read_labels(series.index, "y").rename(None)
        if after is not None and not isinstance(series.index, pd.DatetimeIndex):
            _warn_if_clock_differs(labels, after)
        timeline, positions = _lay_out(labels, after, unit)
    filled = np.full(len(timeline), np.nan)
    filled[positions] = values
    X, levels = read_regressors(X, columns, timeline, ~np.isnan(filled), positions, labelled, factors)
    return Data(filled, timeline, X, "y" if series.name is None else str(series.name), None, positions, levels)
