"""Time zones: finding one for dates that have only offsets from UTC, and times of day that the clocks skip."""

import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

# Of the zones that fit, the first is taken. These come first, as each has the rules that most of its kind have.
_LEADING = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Halifax"),
)


def in_local_zone(instants: pd.DatetimeIndex, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return instants in a zone in which the clocks show the given times; in UTC, if there is none."""
    ahead = clock - instants.tz_localize(None)
    samples = np.unique(ahead, return_index=True)[1]
    known = zoneinfo.available_timezones()
    for name in (*(name for name in _LEADING if name in known), *sorted(name for name in known if "/" in name)):
        zone = zoneinfo.ZoneInfo(name)
        fits = all(instants[k].tz_convert(zone).utcoffset() == ahead[k] for k in samples)
        if fits and (instants.tz_convert(name).tz_localize(None) == clock).all():
            return instants.tz_convert(name)
    return instants


def in_zone(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Return local times as instants. One that comes twice is the first, and one that is skipped moves forward."""
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")


def intended_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return local times; all at one time of day, if they differ only where the clocks skip that time.

    In Santiago, for example, the day on which the clocks go forward begins at 01:00.
    """
    clock = dates.tz_localize(None)
    if dates.tz is None or (times := clock - clock.normalize()).nunique() != 2:
        return clock
    intended, moved = clock.normalize() + times.min(), times != times.min()
    return intended if (in_zone(intended[moved], dates.tz) == dates[moved]).all() else clock
