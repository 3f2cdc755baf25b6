"""Finding a time zone for dates that came with nothing but their offsets from UTC."""

import zoneinfo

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
