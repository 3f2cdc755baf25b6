"""Turning whatever labels the rows have into dates, periods or numbers."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import listing
from bayes_dlm.series.zones import in_local_zone

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d{2})\b(.*)")
_UTC_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|[+-][\d:]+)$"
_ENDING = r"\s*(Z|[+-][\d:]+)$"


def show(label: Any) -> str:
    """Return a label as a message should give it."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def show_all(labels: Any) -> str:
    """Return the first few labels for a message."""
    more = f" and {len(labels) - 6} more" if len(labels) > 6 else ""
    return listing(map(show, labels[:6])) + more


def read_labels(index: pd.Index, owner: str) -> pd.Index:
    """Return the index as dates, periods, integers or floats."""
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"The index of {owner} has several levels. Select one series, or use fit_many.")
    if index.hasnans:
        raise ValueError(f"The index of {owner} has no label in rows {show_all(np.flatnonzero(index.isna()))}.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | pd.RangeIndex):
        return index
    kind = index.astype(object).inferred_type if index.dtype.kind not in "iuf" else "floating"
    if kind in ("integer", "floating", "mixed-integer-float", "empty"):
        values = index.to_numpy(np.int64 if index.dtype.kind in "iu" else float)
        return pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values)
    if kind == "period":
        return pd.PeriodIndex(list(index))
    if kind in ("date", "datetime", "datetime64"):
        return _dates(index.astype(object), None)
    if kind == "string":
        return _read_text(pd.Index([text.strip() for text in index]), owner)
    raise ValueError(f"The index of {owner} must hold dates, periods or numbers, not {show_all(index)}.")


def _dates(labels: pd.Index, form: str | None) -> pd.DatetimeIndex:
    """Parse dates; offsets from UTC that differ, as across a clock change, get a time zone that has them."""
    # pandas 2 warns of text with several offsets, where pandas 3 raises.
    several_offsets = form is not None and labels.str.extract(_UTC_OFFSET)[0].nunique(dropna=False) > 1
    if not several_offsets:
        with suppress(ValueError, TypeError):
            return pd.DatetimeIndex(pd.to_datetime(labels, format=form))
    instants = pd.DatetimeIndex(pd.to_datetime(labels, format=form, utc=True, errors="coerce"))
    text = labels.astype(str)
    if instants.hasnans or text.str.extract(_UTC_OFFSET)[0].hasnans:
        return instants
    return in_local_zone(instants, pd.to_datetime(text.str.replace(_ENDING, "", regex=True), format=form or "ISO8601"))


def _read_text(text: pd.Index, owner: str) -> pd.Index:
    if text.str.fullmatch(r"-?\d{1,5}(\.\d*)?").all():
        return read_labels(pd.Index(text.astype(float)), owner)
    if text.str.fullmatch(r"\d{4}[- ]?Q[1-4]").all():
        return pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q")
    parts = [_DAY_AND_MONTH.fullmatch(label) for label in text]
    if all(parts):
        readings = [_reorder(parts, month, day) for month, day in ((2, 1), (1, 2))]
        valid = [dates for dates in readings if not dates.hasnans]
        if len(valid) == 2 and not valid[0].equals(valid[1]):
            raise ValueError(
                f"The dates of {owner} ({show_all(text[valid[0] != valid[1]])}) could be day-first or month-first. "
                'Convert them with pd.to_datetime(dates, format="%d/%m/%Y") or format="%m/%d/%Y".'
            )
        dates = min(readings, key=lambda reading: reading.isna().sum())
    else:
        dates = _dates(text, "ISO8601")
        if dates.hasnans and text.str.contains(r"[A-Za-z]{3}.*\d{4}").all():  # the month is spelt out
            dates = _dates(text, "mixed")
    if dates.hasnans:
        raise ValueError(
            f"The index of {owner} has labels that cannot be read as dates: {show_all(text[dates.isna()])}. "
            "Convert it with pd.to_datetime, or drop it with reset_index(drop=True)."
        )
    return dates


def _reorder(parts: list[Any], month: int, day: int) -> pd.DatetimeIndex:
    """Read dates with the month and day at the given places. A year of two digits is unclear, so fails."""
    text = [f"{p[3]}-{p[month]:0>2}-{p[day]:0>2}{p[4]}" if len(p[3]) == 4 else "?" for p in parts]
    return _dates(pd.Index(text), "ISO8601")
