"""The steps of a forecast, from the labels that a user asks for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dlm.series.alignment import find_rows, is_default, like
from bayes_dlm.series.labels import read_labels, show, show_all
from bayes_dlm.series.regressors import dates_in
from bayes_dlm.series.tables import as_table
from bayes_dlm.series.timeline import Timeline, month_numbers

Skips = Callable[[Timeline], np.ndarray]  # marks the steps that a series never has
_OWNER = "the forecast"


def next_steps(past: Timeline, count: int, skips: Skips | None) -> tuple[Timeline, np.ndarray]:
    """Return the steps up to the next ``count`` that are not skipped, and the positions of those."""
    for doubling in range(12):
        timeline = past.following(count << doubling)
        positions = np.flatnonzero(~skips(timeline) if skips and count else np.ones(count, bool))[:count]
        if len(positions) == count:
            return timeline[: positions[-1] + 1] if doubling else timeline, positions
    raise ValueError("The seasons that were observed leave almost no step to forecast. Give the future labels.")


def read_future(labels: Any, past: Timeline) -> pd.Index:
    """Return labels that follow a timeline, in its own kind of index."""
    if isinstance(labels, xr.DataArray) and labels.ndim == 1:
        labels = labels.to_index() if labels.name in labels.indexes else labels.to_numpy()
    if not isinstance(labels, pd.Index | pd.Series | np.ndarray):
        labels = labels.to_pylist() if hasattr(labels, "to_pylist") else list(labels)
    if np.ndim(labels) != 1 or not len(labels):
        raise ValueError("steps must be a whole number of at least 1, or a list of future labels that is not empty.")
    labels = read_labels(pd.Index(labels), _OWNER).rename(None)
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is None and getattr(past.index, "tz", None):
        labels = pd.DatetimeIndex([past.label(label) for label in labels])
    labels = like(labels, past, _OWNER) if len(past) else labels
    if not labels.is_monotonic_increasing or (labels.has_duplicates and past.unit is None):
        raise ValueError(f"The labels of a forecast must be in time order, and these are not: {show_all(labels)}.")
    if len(past) and not (later := past.precedes(labels)).all():
        raise ValueError(
            f"A forecast is for the future, but {show_all(labels[~later])} is not after {show(past.index[-1])}, "
            "where the data end. For the past, use smooth or states."
        )
    return labels


def future_rows_of(X: Any, past: Timeline) -> pd.Index:
    """Return the labels of X that follow a timeline; none unless both have labels that are surely times."""
    table = as_table(X)
    index = table.labels() if table else X.index if isinstance(X, pd.DataFrame | pd.Series) else None
    if (dates := dates_in(X, past)) is not None:
        index = dates
    are_times = past.index.dtype.kind not in "if" or (
        past.unit is not None and not is_default(past.index, past.elapsed)
    )
    if index is None or not len(past) or not are_times or is_default(index):
        return pd.Index([])
    try:
        labels = like(read_labels(index, "X"), past, "X").sort_values()
    except ValueError:  # reading X says what is wrong
        return pd.Index([])
    labels = labels[(labels > past.index[-1]) & ~past.same(labels, past.index[-1])]
    return labels[:0] if past.by_month and pd.Index(month_numbers(labels)).has_duplicates else labels


def lacks_some(rows: pd.Index, labels: pd.Index, past: Timeline) -> bool:
    """Return whether some of the labels are not among the rows."""
    return bool((find_rows(rows.unique(), labels, past) < 0).any())


def lay_out_future(labels: pd.Index, past: Timeline, events: Sequence[Any]) -> tuple[Timeline, np.ndarray]:
    """Return the steps up to the last label, and the position of each label among them.

    In continuous time those are the labels, and the times of any ``events`` between them.
    """
    if past.unit is not None:
        last = past.index[-1] if len(past) else labels[0]
        between = [at for at in dict.fromkeys(map(past.label, events)) if last < at < labels[-1]]
        between = [at for at in between if not past.same(labels, at).any()]
        merged = labels.append(pd.Index(between)) if between else labels
        order = np.argsort(merged, kind="stable")
        return past.then(merged[order]), np.argsort(order)[: len(labels)]
    timeline = past.reaching(labels[-1])
    positions = find_rows(timeline.index, labels, past)
    if (off := (positions < 0) | pd.Index(positions).duplicated()).any():
        raise ValueError(
            f"A forecast goes on from the index, which runs {past}, and has no step at "
            f"{show_all(labels[off])}. To forecast at any time, give the DLM a time_unit."
        )
    return timeline.relabelled(positions, labels), positions
