"""Timelines as JSON: the kind of index, its time zone, and its step with all of that step's calendar."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

from bayes_dlm._support.messages import warn
from bayes_dlm.series import Timeline

_OFFSETS = {name: getattr(offsets, name) for name in offsets.__all__}  # decoding calls no other constructor
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def _encode_duration(duration: datetime.timedelta) -> dict[str, int]:
    exact = pd.Timedelta(duration)
    return {"nanoseconds": int(exact.asm8.astype(np.int64)) * _NANOSECONDS[exact.unit]}


def _decode_duration(nanoseconds: int) -> pd.Timedelta:
    """Return a duration in the coarsest unit that holds it, since nanoseconds span only 292 years."""
    unit = next(unit for unit, size in _NANOSECONDS.items() if nanoseconds % size == 0)
    return pd.Timedelta(np.array(nanoseconds // _NANOSECONDS[unit], f"timedelta64[{unit}]")[()])


def _encode_argument(name: str, value: Any) -> Any:
    if name == "offset":
        return _encode_duration(value)
    if name in ("start", "end"):
        return [time.strftime("%H:%M") for time in value]
    if hasattr(value, "weekday"):  # dateutil's FR(2), the second Friday
        return {"weekday": value.weekday, "n": value.n}
    return value.item() if isinstance(value, np.generic) else value


def _decode_argument(name: str, value: Any) -> Any:
    if name == "offset":
        return _decode_duration(value["nanoseconds"])
    if name == "weekday" and isinstance(value, dict):
        from dateutil.relativedelta import weekdays

        return weekdays[value["weekday"]](value["n"])
    return value


def _in_full(step: offsets.BaseOffset) -> dict[str, Any]:
    """Return an offset as format 2 holds it: its class in pandas, and every argument."""
    kind = next(kind for kind in type(step).__mro__ if kind in _OFFSETS.values())
    given = step.kwds | {"n": step.n, "normalize": step.normalize}
    if kind is offsets.Week:
        given["weekday"] = step.weekday
    if (calendar := given.pop("calendar", None)) is not None:  # pandas follows this, whatever the others say
        given["weekmask"] = " ".join(_WEEKDAYS[calendar.weekmask])
        given["holidays"] = [str(day) for day in calendar.holidays]
    arguments = {name: _encode_argument(name, value) for name, value in given.items()}
    return {"class": kind.__name__, "arguments": arguments}


def _in_brief(step: offsets.BaseOffset) -> dict[str, Any]:
    """Return an offset as format 1 holds it, which may leave something out."""
    if type(step) is pd.DateOffset:
        return {"offset": {key: int(value) for key, value in step.kwds.items()}, "n": step.n}
    if isinstance(step, offsets.CustomBusinessDay):
        return {"weekmask": str(step.weekmask), "holidays": [str(day) for day in step.holidays], "n": step.n}
    if isinstance(step, offsets.BusinessHour):
        return {"hours": [[str(time)[:5] for time in times] for times in (step.start, step.end)], "n": step.n}
    return {"freq": step.freqstr}


def _encode_step(step: Any) -> Any:
    if isinstance(step, pd.Timedelta):
        return _encode_duration(step)
    if not isinstance(step, offsets.BaseOffset):
        return step.item() if isinstance(step, np.generic) else step
    full = _in_full(step)
    if type(step) not in _OFFSETS.values():
        warn(f"A file holds no code, so the step {type(step).__name__} is saved as pandas' {full['class']}.")
    try:
        brief = _in_brief(step)
        return brief if _in_full(_decode_step(brief)) == full else full
    except (TypeError, ValueError, NotImplementedError):  # format 1 has no way to say it
        return full


def _decode_step(step: Any) -> Any:
    if not isinstance(step, dict):
        return step
    if "class" in step:
        arguments = {name: _decode_argument(name, value) for name, value in step["arguments"].items()}
        return _OFFSETS[step["class"]](**arguments)
    if "nanoseconds" in step:
        return _decode_duration(step["nanoseconds"])
    if "offset" in step:
        return pd.DateOffset(step["n"], **step["offset"])
    if "weekmask" in step:
        return offsets.CustomBusinessDay(**step)
    if "hours" in step:
        return offsets.BusinessHour(step["n"], start=step["hours"][0], end=step["hours"][1])
    return pd.tseries.frequencies.to_offset(step["freq"])


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    if named := getattr(index.tz, "key", None) or getattr(index.tz, "zone", None):
        return named
    if found := re.search(r"zoneinfo/(.+)", getattr(index.tz, "_filename", "")):
        return found[1]
    if (offset := index.tz.utcoffset(None)) is None:
        raise ValueError(f"The time zone {index.tz!r} has no name to save. Convert the index with tz_convert.")
    return f"UTC{index[0].strftime('%z')[:3]}:{index[0].strftime('%z')[3:]}" if offset else "UTC"


def encode_timeline(timeline: Timeline) -> tuple[dict[str, Any], np.ndarray]:
    """Return the description of a timeline, and its labels as numbers."""
    index = timeline.index
    about = {"step": _encode_step(timeline.step), "kind": "number"}
    about |= {key: value for key, value in (("time_unit", timeline.unit), ("by_month", timeline.by_month)) if value}
    if isinstance(index, pd.PeriodIndex):
        about |= {"kind": "period", "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex):
        about |= {"kind": "date", "unit": index.unit, "zone": _zone_name(index)}
    elif isinstance(index, pd.TimedeltaIndex):
        about |= {"kind": "duration", "unit": index.unit}
    return about, index.to_numpy() if about["kind"] == "number" else index.asi8


def decode_timeline(about: dict[str, Any], labels: np.ndarray) -> Timeline:
    """Undo ``encode_timeline``."""
    if about["kind"] == "period":
        index = pd.PeriodIndex.from_ordinals(labels, freq=about["freq"])
    elif about["kind"] == "number":
        index = pd.Index(labels)
    else:
        index = pd.Index(
            labels.astype(f"{'datetime64' if about['kind'] == 'date' else 'timedelta64'}[{about['unit']}]")
        )
    if about.get("zone"):
        index = index.tz_localize("UTC").tz_convert(about["zone"])
    return Timeline(index, _decode_step(about["step"]), unit=about.get("time_unit"), by_month="by_month" in about)


def oldest_format(about: dict[str, Any]) -> int:
    """Return the number of the first format that can hold the description of a timeline."""
    if "time_unit" in about or "by_month" in about:
        return 3
    return 2 if isinstance(about["step"], dict) and "class" in about["step"] else 1


def has_lost_its_calendar(timeline: Timeline) -> bool:
    """Return whether the dates do not follow the step, as when format 1 has dropped holidays or a week mask."""
    step, index = timeline.step, timeline.index
    if not len(index) or not isinstance(step, offsets.BaseOffset) or isinstance(step, offsets.Tick | offsets.Day):
        return False
    return not timeline.span(index[:1], len(index)).equals(index)
