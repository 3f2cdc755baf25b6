"""Turning whatever labels the rows have into dates, periods or numbers."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import listing
from bayes_dlm.series.spellings import as_dates, read_dates

_LEVELS = {("year", "quarter"): "{}Q{}", ("year", "month"): "{} {}", ("year", "month", "day"): "{}-{}-{}"}


def show(label: Any) -> str:
    """Return a label as a message should give it."""
    if isinstance(label, tuple):  # a time and a series
        return " ".join(map(show, label))
    if isinstance(label, pd.Timestamp) and (local := label.tz_localize(None)) == local.normalize():
        return str(label.date())
    return str(label)


def show_all(labels: Any) -> str:
    """Return the first few labels for a message."""
    more = f" and {len(labels) - 6} more" if len(labels) > 6 else ""
    return listing(map(show, labels[:6])) + more


def read_labels(index: pd.Index, owner: str) -> pd.Index:
    """Return the index as dates, periods, integers or floats."""
    if isinstance(index, pd.MultiIndex):
        return _read_levels(index, owner)
    if index.hasnans:
        raise ValueError(
            f"The index of {owner} has no label in rows {show_all(np.flatnonzero(index.isna()))}, counting from 0. "
            "Give those rows their times, or drop them."
        )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | pd.RangeIndex):
        return index
    kind = index.astype(object).inferred_type if index.dtype.kind not in "iuf" else "floating"
    if kind in ("integer", "floating", "mixed-integer-float", "empty"):
        values = index.to_numpy(np.int64 if index.dtype.kind in "iu" else float)
        return pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values)
    if kind == "period":
        return pd.PeriodIndex(list(index))
    if kind in ("date", "datetime", "datetime64"):
        return as_dates(index.astype(object), None)
    if kind == "string":
        return _read_text(pd.Index([text.strip() for text in index]), owner)
    raise ValueError(f"The index of {owner} must hold dates, periods or numbers, not {show_all(index)}.")


def _read_text(text: pd.Index, owner: str) -> pd.Index:
    if text.str.fullmatch(r"-?\d{1,5}(\.\d*)?").all():
        return read_labels(pd.Index(text.astype(float)), owner)
    return read_dates(text, owner)


def _read_levels(index: pd.MultiIndex, owner: str) -> pd.Index:
    """Read an index whose levels are named as the parts of a date."""
    names = [str(name).strip().lower() for name in index.names]
    for parts, form in _LEVELS.items():
        if sorted(parts) == sorted(names):
            levels = [index.get_level_values(names.index(part)).astype(str).str.lstrip("Qq") for part in parts]
            return read_dates(pd.Index([form.format(*row) for row in zip(*levels, strict=True)]), owner)
    first = index.get_level_values(0)
    if first.dtype.kind in "iu" and len(first) and 1000 <= first.min() <= first.max() <= 2500:
        raise ValueError(
            f"The index of {owner} has several levels, of which the first looks like years. If they are the parts of "
            f'a date, name them: {owner}.rename_axis(["year", "month"]), or with "quarter", or "month" and "day". '
            "Or make one index of dates from them. If they tell several series apart, select one, or use fit_many."
        )
    raise ValueError(f"The index of {owner} has several levels. Select one series, or use fit_many.")
