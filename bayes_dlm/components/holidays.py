"""Effects of named days."""

from typing import Any, Self

import numpy as np

from bayes_dlm._support.arguments import choice, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.components.component import Block, Component, Entry, check_states
from bayes_dlm.components.curves import Curve
from bayes_dlm.components.holiday_dates import (
    Dates,
    country_calendar,
    missing_years,
    national_dates,
    overdue,
    own_dates,
)
from bayes_dlm.components.holiday_labels import gain_from_other_reading
from bayes_dlm.components.immutable import call_text
from bayes_dlm.components.parameters import Part, Role
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.savable import Saves
from bayes_dlm.series import Data, Timeline
from bayes_dlm.series.calendar import day_numbers, days_covered, has_open_labels, require_dates, years_of

_YEARS_AHEAD = 20  # for which a country's dates are kept with a fit
_LARGE = 5.0  # the default prior's scale, as a multiple of a usual change in the series
_LONGEST_CHECKED = 14  # days in a step. On longer ones, holidays cannot be told from the seasons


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
    label : {"start", "end"}, optional
        On steps of several days, whether the date that labels a step is its first day or its last. By default a
        week ends on its label, unless that is a Monday. So give ``"start"`` for weeks from Sunday to Saturday that
        are labelled by the Sunday. It has no effect on a ``PeriodIndex``, whose periods state their own days.
    sigma, variance : float, Prior or Ratio, optional
        The common scale of the effects, as a standard deviation or as a variance; give at most one. By default
        sigma has a half-normal prior scaled to the data.
    name : str, default "holidays"
        The name of the component in results, and the prefix of its parameter's name. If given, it is also the
        prefix of the effects' names.

    Warns
    -----
    DLMWarning
        If the data or a forecast reach years that a country's calendar does not cover; if a forecast goes past the
        dates given for a holiday that recurs; or if, with no ``label``, the data fit the other reading far better.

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
    _saves = Saves(3, "calendar", "before", "after", label=7)

    def __init__(
        self,
        calendar: Any,
        before: int = 0,
        after: int = 0,
        *,
        label: str | None = None,
        sigma: Any = None,
        variance: Any = None,
        name: str | None = None,
    ) -> None:
        if isinstance(calendar, str):
            country_calendar(calendar)
        self._describe(calendar, before, after, sigma, variance, name, label)

    def _describe(
        self, calendar: Any, before: int, after: int, sigma: Any, variance: Any, name: str | None, label: Any = None
    ) -> None:
        calendar = calendar if isinstance(calendar, str) else own_dates(calendar)
        settings = {"calendar": calendar, "before": whole("before", before, 0), "after": whole("after", after, 0)}
        settings |= {} if label is None else {"label": choice("label", label, ("start", "end"))}
        self._build(name, settings, sigma, variance)
        self._check_size()

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], g: Any) -> Self:
        """Build it without asking the holidays package whether it still knows the country."""
        component = object.__new__(cls)
        component._describe(**settings, sigma=None, variance=None)
        return component

    def _check_size(self) -> None:
        count = max(len(self._dates), 1) * (self.settings["before"] + 1 + self.settings["after"])
        check_states(count, "Each holiday has a state for each of its days. Give smaller values of before and after.")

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

    def _days(self, timeline: Timeline) -> tuple[Array, Array]:
        return days_covered(timeline, self.settings.get("label"))

    def _years(self, data: Data) -> tuple[int, int]:
        """Return the first and last years with a holiday that could touch the data."""
        first, end = self._days(data.timeline)
        years = years_of(np.array([first[0] - self.settings["after"], end[-1] - 1 + self.settings["before"]]))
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
        code = self.settings["calendar"]
        if not (dates := national_dates(code, range(first, years[1] + 1))):
            raise ValueError(f"The calendar {code!r} has no holiday from {first} to {years[1]}.")
        bound = self._with(_found={"years": years, "dates": dates})
        bound._check_size()
        return bound

    def _uncovered(self, data: Data) -> str:
        if self._found is None or not data.present.any() or self._outgrown_by(data):
            return ""
        first, end = (days[data.present] for days in self._days(data.timeline))
        return missing_years(self.settings["calendar"], self._dates, self._found["years"][1], first, end)

    def _misread(self, data: Data) -> str:
        timeline = data.timeline
        if "label" in self.settings or np.isnan(data.y).all() or not has_open_labels(timeline):
            return ""
        first, end = days_covered(timeline)
        if (end - first).max() > _LONGEST_CHECKED:
            return ""
        label = "end" if np.array_equal(first, days_covered(timeline, "start")[0]) else "start"
        gain = gain_from_other_reading(data, self._shares(first, end), self._shares(*days_covered(timeline, label)))
        if not gain:
            return ""
        taken = "start" if label == "end" else "end"
        return (
            f"{self.name} takes each date of y for the {taken} of its {end[0] - first[0]} days, but the holidays fit "
            f"far better if it is their {label}: by about {gain:.0f} in the log-likelihood. If it is, give "
            f'label="{label}". If not, give label="{taken}", with before= or after= for effects that are early or late.'
        )

    def _check_future(self, data: Data) -> None:
        if self._outgrown_by(data):
            raise ValueError(
                f"The dates of {self.name} are kept for {_YEARS_AHEAD} years after the data, and this forecast goes "
                "further. Forecast fewer steps, or give Holidays a dict of your own dates."
            )
        if self._found is None and data.present.any():
            first, end = (days[data.present] for days in self._days(data.timeline))
            if late := overdue(self._dates, first, end):
                warn(
                    f"The dates of {self.name} end before the forecast does: "
                    f"{listing((f'{name!r} on {self._dates[name][-1]}' for name in late), 5)}. Every later day is "
                    "forecast as an ordinary one. Give Holidays the future dates too."
                )

    def _shares(self, first: Array, end: Array) -> Array:
        """Return each effect's share of the days from ``first`` until ``end``."""
        shares = np.zeros((len(first), len(self.states)))
        effects = [_shifted(day_numbers(days), k) for days in self._dates.values() for k in self._offsets]
        for j, days in enumerate(effects):
            shares[:, j] = (days.searchsorted(end) - days.searchsorted(first)) / (end - first)
        return shares

    def _block(self, data: Data) -> Block:
        size = len(self.states)
        shares = self._shares(*self._days(data.timeline)) if len(data.y) else np.zeros((0, size))
        return Block(shares, np.eye(size), [Entry("C0", np.arange(size), np.arange(size), self._variance())])

    def _curves(self, data: Data) -> list[Curve]:
        return []


def with_every_date(holidays: Holidays) -> str:
    """Return the component's repr without leaving out any of the dates that it was given."""
    arguments = holidays._arguments()
    if not isinstance(arguments["calendar"], str):
        arguments["calendar"] = {name: list(days) for name, days in holidays._dates.items()}
    return call_text(type(holidays).__name__, **arguments)
