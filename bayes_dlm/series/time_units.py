"""Continuous time: the unit that a model names, and the gaps between labels in it."""

from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from bayes_dlm._support.arguments import is_number, positive
from bayes_dlm.series.labels import show_all

_DAY = pd.Timedelta(days=1)


def read_time_unit(unit: Any) -> float | str:
    """Return a time unit as a number, or as the text of a duration."""
    if is_number(unit) and not isinstance(unit, np.timedelta64):
        return positive("time_unit", unit)
    if isinstance(unit, offsets.Tick | offsets.Day):
        unit = pd.Timedelta(unit.nanos)
    text = unit.strip() if isinstance(unit, str) else ""
    text = "1" * text[:1].isalpha() + text
    if (text[-1:].isalpha() and not text.endswith("MS")) or isinstance(unit, timedelta | np.timedelta64):
        with suppress(ValueError):
            if (length := pd.Timedelta(text or unit)) > pd.Timedelta(0):
                return text or str(length)
    raise ValueError(
        f'time_unit must be a positive number, or a duration such as "1D" or "15min", not {unit!r}. '
        'Months and years have no one length: use "30D" or "365D".'
    )


def step_of(unit: float | str, index: pd.Index) -> Any:
    """Return the step by which a forecast goes on from such an index: one unit, or one period of periods."""
    if isinstance(index, pd.PeriodIndex):
        return 1
    has_times = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if has_times != isinstance(unit, str) and len(index):
        wanted = 'a duration, such as "1D"' if has_times else "a number, or the index made into dates"
        raise ValueError(f"The index of y ({show_all(index[:2])}) needs time_unit to be {wanted}; it is {unit!r}.")
    if not isinstance(unit, str):
        return int(unit) if unit % 1 == 0 else unit
    length = pd.Timedelta(unit)
    if isinstance(index, pd.TimedeltaIndex):
        return length
    return pd.tseries.frequencies.to_offset(length) if length % _DAY else offsets.Day(length // _DAY)


def gaps_between(index: pd.Index, unit: float | str) -> np.ndarray:
    """Return the time from each label to the next, in units."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp() if isinstance(unit, str) else pd.Index(index.asi8 // index.freq.n)
    if isinstance(unit, str):
        return np.asarray((index[1:] - index[:-1]) / pd.Timedelta(unit), float)
    return np.diff(index.to_numpy()) / unit
