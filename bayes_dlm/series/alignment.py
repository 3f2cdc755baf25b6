"""Matching the labels of one set of rows to those of another."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm.series.faults import refuse_duplicates
from bayes_dlm.series.labels import read_labels, show_all
from bayes_dlm.series.timeline import Timeline, month_numbers


def has_labels(values: Any) -> bool:
    """Return whether a container has labels for its rows."""
    parts = values.values() if isinstance(values, dict) else [values]
    return any(isinstance(part, pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset) for part in parts)


def is_default(index: pd.Index, first: int = 0) -> bool:
    """Return whether the labels merely count the rows."""
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(first, first + len(index)))


def unique_labels(index: pd.Index, owner: str) -> pd.Index:
    """Return the index as dates, periods or numbers, none of which may repeat."""
    index = read_labels(index, owner).rename(None)
    refuse_duplicates(index, owner)
    return index


def like(labels: pd.Index, timeline: Timeline, owner: str) -> pd.Index:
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


def find_rows(index: pd.Index, labels: pd.Index, timeline: Timeline) -> np.ndarray:
    """Return the row of the index that has each label, or -1."""
    if index.has_duplicates:
        return _repeated_rows(index, labels)
    if timeline.by_month and (months := pd.Index(month_numbers(index))).is_unique:
        return months.get_indexer(month_numbers(labels))
    if labels.dtype.kind == "f" and index.is_monotonic_increasing:
        return index.get_indexer(labels, method="nearest", tolerance=timeline.tolerance)
    return index.get_indexer(labels)


def _repeated_rows(index: pd.Index, labels: pd.Index) -> np.ndarray:
    """Match rows of one time in their order. A time must have one row, or as many as it has labels."""
    times = index.unique()
    theirs, ours = times.get_indexer(index), times.get_indexer(labels)
    counts = np.r_[np.bincount(theirs), 1]  # the last is for the labels that are not there
    alike = pd.Series(ours).groupby(ours)
    if (unclear := (counts[ours] != 1) & (counts[ours] != alike.transform("size").to_numpy())).any():
        raise ValueError(
            f"X has another number of rows than y at {show_all(labels[unclear].unique())}, so they cannot be paired. "
            "Give X just the rows of y."
        )
    firsts = np.cumsum(counts) - counts
    within = np.minimum(alike.cumcount().to_numpy(), counts[ours] - 1)
    return np.r_[np.argsort(theirs, kind="stable"), -1][firsts[ours] + within]
