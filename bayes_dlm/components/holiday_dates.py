"""The dates of holidays, from a country's calendar or from the user, and where those dates run out."""

import re
from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import FrozenDict
from bayes_dlm.series.calendar import DAY, YEAR, day_numbers, local_dates, years_of
from bayes_dlm.series.labels import read_labels

Dates = Mapping[str, tuple[str, ...]]  # from names to days, as ISO text

_FIRST_WHOLE_YEAR = {"IN": 2001, "IND": 2001}  # before it, and after its tables end, the package warns of having a part
_YEAR = YEAR / DAY
_WANDER = 0.12  # how far a regular holiday strays, as a share of its usual gap. Easter moves by up to 35 days
_SAME_WEEK = 7
_RUN = 5  # the successive years that show a holiday to be annual


def country_calendar(code: str, years: range | None = None) -> Any:
    """Return the calendar of the holidays package for a code like "US" or "DE-BY", with its names in English."""
    import holidays

    country, _, region = code.partition("-")
    known = {name.upper(): name for name in holidays.list_supported_countries() | holidays.list_supported_financial()}
    if country.upper() not in known:
        raise ValueError(
            f'Unknown country {country!r}. Give its ISO code, such as "US", "GB" or "DE-BY", as in '
            "holidays.list_supported_countries(); or a dict of names to dates."
        )
    try:
        return holidays.country_holidays(known[country.upper()], subdiv=region or None, years=years, language="en_US")
    except NotImplementedError:
        regions = holidays.country_holidays(known[country.upper()]).subdivisions
        raise ValueError(f"Unknown region {region!r} of {country}. Choose from: {listing(regions, 60)}.") from None


def _silence(calendar: Any) -> None:
    """Keep this one calendar from warning of the years that it has in part; `missing_years` tells whom they concern.

    A warnings filter would act on every thread. So the calendar gets a copy of its method that sees no ``warn``.
    """
    name = "_populate_public_holidays"
    if isinstance(method := getattr(type(calendar), name, None), FunctionType):
        scope = method.__globals__ | {"warnings": SimpleNamespace(warn=lambda *_, **__: None)}
        quiet = FunctionType(method.__code__, scope, name, method.__defaults__, method.__closure__)
        setattr(calendar, name, MethodType(quiet, calendar))


def _first_whole_year(code: str) -> int | None:
    return _FIRST_WHOLE_YEAR.get(code.partition("-")[0].upper())


def _filled_calendar(code: str, years: range) -> Any:
    if _first_whole_year(code) is None:
        return country_calendar(code, years)
    calendar = country_calendar(code)
    _silence(calendar)
    for year in years:
        calendar.get(date(year, 1, 1))  # a look-up fills its year
    return calendar


def _recurring_name(calendar: Any, name: str) -> str:
    """Return a holiday's name without what belongs to one year: that it is estimated, or the day that it replaces."""
    if (label := getattr(calendar, "substituted_label", None)) and re.fullmatch(
        ".+".join(map(re.escape, calendar.tr(label).split("%s"))), name
    ):
        return "Day off (substituted)"
    return name.replace(" (estimated)", "").replace(", estimated)", ")")


@lru_cache(16)
def national_dates(code: str, years: range) -> Dates:
    """Return a country's holidays, each under a name that is the same in every year."""
    calendar = _filled_calendar(code, years)
    dates: dict[str, list[str]] = {}
    for day in sorted(calendar):
        for name in dict.fromkeys(_recurring_name(calendar, name) for name in calendar.get_list(day)):
            dates.setdefault(name, []).append(day.isoformat())
    return FrozenDict({name: tuple(days) for name, days in dates.items()})


def own_dates(calendar: Any) -> Dates:
    """Return the dates of a user's dict, after checking them."""
    if not isinstance(calendar, Mapping) or not calendar or not all(isinstance(name, str) for name in calendar):
        raise ValueError(
            'Holidays takes a country code such as "US", or a dict of names to dates such as '
            f'{{"sale": ["2023-11-24", "2024-11-29"]}}; not {type(calendar).__name__} {calendar!r:.60}.'
        )
    dates = {}
    for name, given in calendar.items():
        owner = f"the holiday {name!r}"
        is_one = isinstance(given, str) or not np.iterable(given)
        days = read_labels(pd.Index([given] if is_one else list(given)), owner)
        if not len(days) or not isinstance(days, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError(f"Give {owner} one or more dates, not {given!r}.")
        dates[name] = tuple(map(str, np.unique(local_dates(days).to_numpy("datetime64[D]"))))
    return FrozenDict(dates)


def _span(years: Array) -> str:
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return listing(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)


def missing_years(code: str, dates: Dates, last_kept: int, first: Array, end: Array) -> str:
    """Return a message if a country's dates do not cover the steps from the days ``first`` until ``end``.

    It reads only the dates, so it serves a saved fit too.
    """
    years = {name: {int(day[:4]) for day in days} for name, days in dates.items()}
    covered = list(set().union(*years.values()))
    opening, closing = years_of(first), years_of(end - 1)
    remedy = "Give Holidays a dict of your own dates, or keep to the years that the calendar covers."
    if (bare := ~np.isin(opening, covered) & ~np.isin(closing, covered)).any():
        return (
            f"The calendar {code!r} has no dates for {_span(np.unique(closing[bare]))}, so every holiday there is "
            f"taken for an ordinary day. {remedy}"
        )
    if len(early := np.unique(closing[closing < (_first_whole_year(code) or 0)])):
        return f"The calendar {code!r} has only some of the holidays of {_span(early)}. {remedy}"
    # Nobody abolishes a holiday years ahead, so one that stops then has reached the end of a table of its dates.
    ends = {
        name: last
        for name, seen in years.items()
        if date.today().year + 1 < (last := max(seen)) < min(opening.max(), last_kept)
        and seen.issuperset(range(last - _RUN + 1, last))
        and not name.endswith(")")  # a day off in lieu comes and goes
    }
    if ends:
        return (
            f"The calendar {code!r} has no dates after {max(ends.values())} for {listing(ends, 5)}, so those are "
            f"taken for ordinary days. {remedy}"
        )
    return ""


def _rhythm(days: Array) -> tuple[Array, float, float] | None:
    """Return the days of a holiday's last round, the length of a round and its leeway; None if it does not recur."""
    starts = days[np.diff(days, prepend=-np.inf) > 1]
    gaps = np.diff(starts)
    if not len(gaps):
        return None
    gap = float(np.median(gaps))
    if len(gaps) == 1 and abs(gap - _YEAR) > _WANDER * _YEAR:
        return None
    if (leeway := np.abs(gaps - gap).max()) <= _WANDER * gap:
        return starts[-1:], gap, max(leeway, 1.0)
    latest = starts[starts > starts[-1] - _YEAR + _SAME_WEEK]  # several dates a year may share one name
    repeated = latest[np.abs(latest[:, None] - _YEAR - starts).min(axis=1) <= _SAME_WEEK]
    return (repeated, _YEAR, 1.0) if 2 * len(repeated) > len(latest) else None


def overdue(dates: Dates, first: Array, end: Array) -> list[str]:
    """Return the holidays whose dates recur and then stop, and which would have come again in some future steps.

    One that had lapsed before those steps counts only if no other date is left, as it may have been abolished.
    """
    numbers = {name: day_numbers(days) for name, days in dates.items()}
    all_are_past = max(days[-1] for days in numbers.values()) < first[0]
    found = []
    for name, days in numbers.items():
        if not (rhythm := _rhythm(days)):
            continue
        latest, gap, leeway = rhythm
        rounds = np.maximum(np.ceil((first[:, None] - leeway - latest) / gap), 1)
        is_due = latest + rounds * gap - leeway < end[:, None]
        if is_due.any() and (all_are_past or first[0] <= days[-1] + gap + leeway):
            found.append(name)
    return found
