"""Effects of named days."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.messages import listing
from bayes_dlm.components.component import Block, Component, Entry
from bayes_dlm.components.curves import Curve
from bayes_dlm.components.immutable import FrozenDict, call_text
from bayes_dlm.components.parameters import Part, Role
from bayes_dlm.components.priors import Prior
from bayes_dlm.series import Data
from bayes_dlm.series.calendar import day_numbers, days_covered, local_dates, require_dates
from bayes_dlm.series.labels import read_labels

_YEARS_AHEAD = 20  # for which a country's dates are kept with a fit
_LARGE = 5.0  # the default prior's scale, as a multiple of a usual change in the series
Dates = Mapping[str, tuple[str, ...]]  # from names to days, as ISO text


def _country(code: str, years: range | None = None) -> Any:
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


@lru_cache(16)
def _national_dates(code: str, first_year: int, last_year: int) -> Dates:
    """Return a country's holidays. A date that is only estimated goes with the same holiday in other years."""
    calendar = _country(code, range(first_year, last_year + 1))
    dates: dict[str, list[str]] = {}
    for day in sorted(calendar):
        for name in calendar.get_list(day):
            dates.setdefault(name.replace(" (estimated)", "").replace(", estimated)", ")"), []).append(day.isoformat())
    return FrozenDict({name: tuple(days) for name, days in dates.items()})


def _own_dates(calendar: Any) -> Dates:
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


def _shifted(days: np.ndarray, offset: int) -> np.ndarray:
    """Return the days so far before or after a holiday. One of several days counts from its first or last."""
    if not offset:
        return days
    ends = days[~np.isin(days + np.sign(offset), days)]
    return np.setdiff1d(ends + offset, days)


class Holidays(Component):
    """An effect for each holiday, and for the days around it, shrunk towards zero by a common scale.

    The effects are static and N(0, sigma²). So a holiday that the data have not yet seen adds to a forecast's
    variance, and not to its mean. An effect covers the whole local day on hourly data. On weekly or monthly data it
    is multiplied by the holiday's share of the step's days. It needs dates, but no X.

    Parameters
    ----------
    calendar : str or dict
        A country code of the ``holidays`` package, perhaps with a region, such as ``"US"`` or ``"DE-BY"``. A fit
        keeps its dates up to 20 years after the data. Or a dict from each name to its dates, past and future.
    before, after : int, default 0
        How many days before and after each holiday have effects of their own. For a holiday of several days, they
        count from the first and the last.
    sigma, variance : float, Prior or Ratio, optional
        The common scale of the effects, as a standard deviation or as a variance; give at most one. By default
        sigma has a half-normal prior scaled to the data.
    name : str, default "holidays"
        The name of the component in results, and the prefix of its parameter's name. If given, it is also the
        prefix of the effects' names.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes_dlm as dlm
    >>> y = pd.Series(10.0, pd.date_range("2023-12-01", "2024-11-30"))
    >>> y["2023-12-25"] = 3.0
    >>> model = dlm.DLM(dlm.Level(sigma=0) + dlm.Holidays("US", sigma=5), obs_sigma=0.1)
    >>> round(model.filter(y).forecast(["2024-12-25"]).mean.item())
    3
    >>> dlm.Holidays({"sale": ["2023-11-24", "2024-11-29"]}, after=1).states
    ['sale', 'sale +1']
    """

    default_name = "holidays"
    _is_effect = True

    def __init__(
        self,
        calendar: Any,
        before: int = 0,
        after: int = 0,
        *,
        sigma: Any = None,
        variance: Any = None,
        name: str | None = None,
    ) -> None:
        if isinstance(calendar, str):
            _country(calendar)
        self._describe(calendar, before, after, sigma, variance, name)

    def _describe(self, calendar: Any, before: int, after: int, sigma: Any, variance: Any, name: str | None) -> None:
        calendar = calendar if isinstance(calendar, str) else _own_dates(calendar)
        settings = {"calendar": calendar, "before": whole("before", before, 0), "after": whole("after", after, 0)}
        self._build(name, settings, sigma, variance)

    @property
    def _dates(self) -> Dates:
        calendar = self.settings["calendar"]
        return calendar if not isinstance(calendar, str) else {} if self._found is None else self._found["dates"]

    @property
    def _offsets(self) -> range:
        return range(-self.settings["before"], self.settings["after"] + 1)

    @property
    def states(self) -> list[str]:
        """The names of the effects. Those of a country are known only once the model has met its dates."""
        prefix = f"{self.name}_" * self.named
        names = [f"{prefix}{name}{f' {k:+}' * (k != 0)}" for name in self._dates for k in self._offsets]
        return names or [self.name]

    def _roles(self) -> dict[str, Role]:
        return Part._roles(self)

    def _has_prior(self) -> bool:
        return True

    def _accumulates(self) -> bool:
        return False

    def _tag(self) -> str:
        return self.settings["calendar"] if isinstance(self.settings["calendar"], str) else ""

    def _default_prior(self, slot: str, scale: float, data: Data) -> Prior:
        return Prior("HalfNormal", sigma=_LARGE * scale)

    def _arguments(self) -> dict[str, Any]:
        calendar = self.settings["calendar"]
        if not isinstance(calendar, str):
            calendar = {name: list(days) if len(days) <= 3 else [days[0], ...] for name, days in calendar.items()}
        return (
            super()._arguments() | {"calendar": calendar} | {k: self.settings[k] or None for k in ("before", "after")}
        )

    # Meeting the data

    def _awaits_data(self) -> bool:
        return isinstance(self.settings["calendar"], str) and self._found is None

    def _years(self, data: Data) -> tuple[int, int]:
        """Return the first and last years with a holiday that could touch the data."""
        first, end = days_covered(data.timeline)
        reach = np.array([first[0] - self.settings["after"], end[-1] - 1 + self.settings["before"]])
        years = (reach - day_numbers("1970-01-01")).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
        return int(years[0]), int(years[1])

    def _outgrown_by(self, data: Data) -> bool:
        if not isinstance(self.settings["calendar"], str):
            return False
        first, last = self._years(data)
        return self._found is None or first < self._found["years"][0] or last > self._found["years"][1]

    def _bound(self, data: Data) -> Self:
        require_dates(data.timeline, "Holidays", "Give it an index of dates, or use a Pulse or a Regression.")
        if not self._outgrown_by(data):
            return self
        first, last = self._years(data)
        years = (first, last + _YEARS_AHEAD)
        if not (dates := _national_dates(self.settings["calendar"], *years)):
            raise ValueError(f"The calendar {self.settings['calendar']!r} has no holiday from {first} to {years[1]}.")
        return self._with(_found={"years": years, "dates": dates})

    def _check_future(self, data: Data) -> None:
        if self._outgrown_by(data):
            raise ValueError(
                f"The dates of {self.name} are kept for {_YEARS_AHEAD} years after the data, and this forecast goes "
                "further. Forecast fewer steps, or give Holidays a dict of your own dates."
            )

    def _block(self, data: Data) -> Block:
        size = len(self.states)
        shares = np.zeros((len(data.y), size))
        if len(data.y):
            first, end = days_covered(data.timeline)
            effects = [_shifted(day_numbers(days), k) for days in self._dates.values() for k in self._offsets]
            for j, days in enumerate(effects):
                shares[:, j] = (days.searchsorted(end) - days.searchsorted(first)) / (end - first)
        return Block(shares, np.eye(size), [Entry("C0", np.arange(size), np.arange(size), self._variance())])

    def _curves(self, data: Data) -> list[Curve]:
        return []


def with_every_date(holidays: Holidays) -> str:
    """Return the component's repr without leaving out any of the dates that it was given."""
    arguments = holidays._arguments()
    if not isinstance(arguments["calendar"], str):
        arguments["calendar"] = {name: list(days) for name, days in holidays._dates.items()}
    return call_text(type(holidays).__name__, **arguments)


def saved_holidays(settings: Mapping[str, Any], name: str) -> Holidays:
    """Return the component of a file, without asking the holidays package whether it still knows the country."""
    component = object.__new__(Holidays)
    component._describe(**settings, sigma=None, variance=None, name=name)
    return component
