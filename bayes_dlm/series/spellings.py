"""Dates written as text, in the spellings that files and statistical offices use."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import listing
from bayes_dlm.series.zones import in_local_zone

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTH = rf"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])\.?"
_WEEKDAY = re.compile(
    rf"[\s,(]*\b({'|'.join(_WEEKDAYS)})(?:s|sday|nesday|rs?|rsday|urday|day)?\b[\s,.)]*", re.IGNORECASE
)
_YEAR, _JOIN = r"(?P<year>\d{4})", r"[-/.:,_\s]*"
_PERIODS = {
    name: [re.compile(form, re.IGNORECASE) for form in forms]
    for name, forms in {
        "quarter": [
            rf"{_YEAR}{_JOIN}Q0?(?P<part>\d)",
            rf"Q(?P<part>\d){_JOIN}{_YEAR}",
            rf"(?P<part>\d)Q{_JOIN}{_YEAR}",
        ],
        "month": [
            rf"{_YEAR}(?:{_JOIN}M|[-/:\s])(?P<part>\d\d?)",
            rf"M?(?P<part>\d\d?)[-/\s]{_YEAR}",
            rf"{_YEAR}{_JOIN}(?P<part>{_MONTH})",
            rf"(?P<part>{_MONTH}){_JOIN}{_YEAR}",
        ],
        "week": [
            rf"{_YEAR}{_JOIN}W(?P<part>\d\d?)(?:-(?P<day>[1-7]))?",
            rf"W(?P<part>\d\d?)[-/\s]+{_YEAR}",
        ],
    }.items()
}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{2})(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)")
_NAMED_MONTH = re.compile(rf"(?<![a-z]){_MONTH}", re.IGNORECASE)
_SHORT_YEAR = re.compile(
    rf"(?:\d\d?{_JOIN})?{_MONTH}[-/.,'\s]*(?:\d\d?[-/,\s]+)?\d\d(?![\d:]).*|\d\d{_JOIN}{_MONTH}|\d\d?[-/]\d\d"
    r"|\d\d?[-/. ]\d\d?[-/. ]\d\d(?!\d).*|Q\d[-/'\s]*\d\d",
    re.IGNORECASE,
)
_HALF_DAY = re.compile(r"(?<![\d:])(\d\d?)((?::\d\d){0,2})\s*([ap])\.?m\b\.?", re.IGNORECASE)
_UTC_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|[+-][\d:]+)$"
_ENDING = r"\s*(Z|[+-][\d:]+)$"


def is_spelt_as_date(text: str) -> bool:
    """Return whether text has the look of a date or a period, though it may prove unclear or impossible."""
    text = _WEEKDAY.sub(" ", text).strip()
    if _YEAR_FIRST.match(text) or _DAY_AND_MONTH.match(text):
        return True
    if _NAMED_MONTH.search(text):
        return bool(re.search(r"\d\d", text)) and not re.search(r"[a-z]{4}", _NAMED_MONTH.sub("", text), re.IGNORECASE)
    return any(form.fullmatch(text) for forms in _PERIODS.values() for form in forms)


def as_dates(labels: pd.Index, form: str | None) -> pd.DatetimeIndex:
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


def read_dates(text: pd.Index, owner: str) -> pd.Index:
    """Return text as dates, or as periods if it names quarters. A month is its first day, and a week its Monday."""
    dates = _as_periods(text)
    if dates is None:
        dates = _as_days(text, owner)
    if not dates.hasnans:
        return dates
    unread = text[dates.isna()]
    if _SHORT_YEAR.fullmatch(_WEEKDAY.sub(" ", unread[0]).strip()):
        raise ValueError(
            f"The dates of {owner} ({listing(unread, 6)}) have no year of four digits, so they are unclear. Convert "
            'them with their format: pd.to_datetime(dates, format="%b-%y") for Jan-20, or "%d/%m/%y" for 31/01/20.'
        )
    if len(unread) < len(text):
        remedy = "Correct or drop those rows."
    else:
        remedy = (
            "If they are dates, convert them with pd.to_datetime(dates, format=...). If not, give the values alone."
        )
    raise ValueError(f"The index of {owner} has labels that cannot be read as dates: {listing(unread, 6)}. {remedy}")


def _as_periods(text: pd.Index) -> pd.Index | None:
    """Read quarters, months or ISO weeks, if the first label is one."""
    for name, forms in _PERIODS.items():
        if form := next((form for form in forms if form.fullmatch(text[0])), None):
            parts = [form.fullmatch(label) for label in text]
            if name == "quarter":
                quarters = [f"{p['year']}Q{p['part']}" if p and p["part"] in "1234" else None for p in parts]
                return pd.PeriodIndex(quarters, freq="Q")
            if name == "week":
                return _as_weeks(parts)
            if all(parts):  # or else some have a day too
                return as_dates(pd.Index([f"{p['year']}-{_month_number(p['part']):02}" for p in parts if p]), "%Y-%m")
    return None


def _month_number(month: str) -> int:
    return int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1


def _as_weeks(parts: list[Any]) -> pd.DatetimeIndex:
    days = []
    for part in parts:
        days.append("?")
        with suppress(ValueError):  # the year has no such week
            if part:
                day = int(part.groupdict().get("day") or 1)
                days[-1] = pd.Timestamp.fromisocalendar(int(part["year"]), int(part["part"]), day).date().isoformat()
    return as_dates(pd.Index(days), "ISO8601")


def _on_24_hours(time: re.Match[str]) -> str:
    return f"{int(time[1]) % 12 + 12 * (time[3].lower() == 'p'):02}{time[2] or ':00'}"


def _as_days(text: pd.Index, owner: str) -> pd.DatetimeIndex:
    """Read dates with their days, and perhaps with times and the names of weekdays."""
    if not _DAY_AND_MONTH.match(text[0]) and not (dates := as_dates(text, "ISO8601")).hasnans:
        return dates
    bare = pd.Index([_HALF_DAY.sub(_on_24_hours, _WEEKDAY.sub(" ", label).strip()) for label in text])
    parts = [_DAY_AND_MONTH.fullmatch(label) for label in bare]
    if 2 * sum(map(bool, parts)) > len(parts):
        return _day_or_month_first(text, parts, owner)
    dates = as_dates(bare, "ISO8601")
    if dates.hasnans:  # with its month spelt out and its year in full, a date has one meaning
        is_clear = [bool(_NAMED_MONTH.search(label) and re.search(r"(?<![\d+])\d{4}", label)) for label in bare]
        return as_dates(bare.where(is_clear, "?"), "mixed") if 2 * sum(is_clear) > len(bare) else dates
    return dates


def _day_or_month_first(text: pd.Index, parts: list[Any], owner: str) -> pd.DatetimeIndex:
    """Return the one reading in which every date exists, and falls on its weekday if that is named."""
    readings = [_reorder(parts, month, day) for month, day in ((2, 1), (1, 2))]
    valid = [dates for dates in readings if not dates.hasnans]
    if len(valid) < 2 or valid[0].equals(valid[1]):
        return min(readings, key=lambda reading: reading.isna().sum())
    named = np.array([_WEEKDAYS.index(day[1].lower()) if day else -1 for day in map(_WEEKDAY.search, text)])
    fitting = [dates for dates in valid if ((named < 0) | (named == dates.day_of_week)).all()]
    if len(fitting) != 1:
        raise ValueError(
            f"The dates of {owner} ({listing(text[valid[0] != valid[1]], 6)}) could be day-first or month-first. "
            'Convert them with pd.to_datetime(dates, format="%d/%m/%Y") or format="%m/%d/%Y".'
        )
    return fitting[0]


def _reorder(parts: list[Any], month: int, day: int) -> pd.DatetimeIndex:
    """Read dates with the month and day at the given places. A year of two digits is unclear, so fails."""
    text = [f"{p[3]}-{p[month]:0>2}-{p[day]:0>2}{p[4]}" if p and len(p[3]) == 4 else "?" for p in parts]
    return as_dates(pd.Index(text), "ISO8601")
