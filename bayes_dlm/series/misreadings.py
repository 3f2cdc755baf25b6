"""Recognising labels that are not the dates that were meant: dates written as numbers, or that pandas misread.

Each is tried in its other reading, and is refused only if that makes a regular series of it.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_dlm.series.labels import show_all
from bayes_dlm.series.spacing import find_step

_FEWEST = 6  # fewer labels may fit another reading by chance
_YEARS = (1700, 2200)  # between which a number may be a year
# For each kind of number: how to spell it, and the formats that the spelling may have.
_WRITTEN: dict[str, dict[str, tuple[str, ...]]] = {
    "i": {
        "{:d}": ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%j"),
        "{:08d}": ("%d%m%Y", "%m%d%Y"),
    },
    "f": {"{:.2f}": ("%Y.%m",), "{:07.4f}": ("%m.%Y",)},
}


def share_filled(labels: pd.Index, by_month: bool = True) -> float:
    """Return the share of their steps that labels fill; 0 if they have no step.

    ``by_month`` says whether one date in each month, on any day, counts as having a step.
    """
    if not len(labels) or labels.hasnans or labels.has_duplicates:
        return 0.0
    try:
        timeline, positions = find_step(labels.sort_values(), "y")
    except ValueError:
        return 0.0
    return len(labels) / (positions[-1] + 1) if by_month or not timeline.by_month else 0.0


def refuse_packed_dates(index: pd.Index, owner: str) -> None:
    """Refuse sorted numbers like 202412, 202501, whose jumps would be taken for missing rows."""
    if index.dtype.kind not in "if" or len(index) < 2 or np.ptp(gaps := np.diff(index)) <= gaps.min():
        return
    opening = f"The index of {owner} ({show_all(index[:2])}) looks like"
    if index.dtype.kind == "i":
        _refuse_months_days_and_weeks(index, opening)
    for what, convert, code in _packings(index) if len(index) >= _FEWEST else ():
        if convert(index[[0, 1, -1]]).hasnans:
            continue
        if (filled := share_filled(convert(index))) >= 0.75 and filled > share_filled(index):
            raise ValueError(f"{opening} {what} written as numbers. Convert it with {code}.")


def _refuse_months_days_and_weeks(index: pd.Index, opening: str) -> None:
    first, last = _YEARS
    for form, size in (("%Y%m", 100), ("%Y%m%d", 10_000)):
        dated = first * size < index[0] and index[-1] < last * size and np.diff(index).max() >= 70
        if dated and not pd.to_datetime(index.astype(str), format=form, errors="coerce").hasnans:
            raise ValueError(
                f"{opening} dates written as numbers. "
                f'Convert it with pd.to_datetime(index.astype(str), format="{form}").'
            )
    years, weeks = np.divmod(index.to_numpy(), 100)
    if first < years[0] < years[-1] < last and weeks.min() >= 1 and weeks.max() <= 53 and np.diff(index).max() >= 48:
        raise ValueError(
            f"{opening} years and weeks written as numbers. "
            'Convert it with pd.to_datetime(index.astype(str) + "1", format="%G%V%u"), which gives their Mondays.'
        )


def _packings(index: pd.Index) -> Iterator[tuple[str, Callable[[pd.Index], pd.Index], str]]:
    """Yield what the numbers may stand for, a way to read them so, and the code with which a user can."""
    is_whole = index.dtype.kind == "i"
    code = 'f"{k // 10}Q{k % 10}"' if is_whole else 'f"{k:.1f}".replace(".", "Q")'
    yield "years and quarters", partial(_as_quarters, scale=1 if is_whole else 10), f"index.map(lambda k: {code})"
    for spelling, forms in _WRITTEN[index.dtype.kind].items():
        for form in forms:
            code = f'pd.to_datetime(index.map("{spelling}".format), format="{form}")'
            yield "dates", partial(_as_dates, spelling=spelling, form=form), code


def _as_quarters(index: pd.Index, scale: int) -> pd.Index:
    """Return numbers like 20161 as counts of quarters, with NaN for any that is not one."""
    years, quarters = np.divmod(np.round(index.to_numpy() * scale, 6), 10)
    is_valid = np.isin(quarters, [1, 2, 3, 4]) & (years > _YEARS[0]) & (years < _YEARS[1])
    return pd.Index(np.where(is_valid, 4 * years + quarters, np.nan))


def _as_dates(index: pd.Index, spelling: str, form: str) -> pd.Index:
    text = index.map(spelling.format)
    dates = pd.to_datetime(text, format=form, errors="coerce")
    is_exact = (text.astype(float) == index) & (dates.strftime(form) == text)
    return dates.where(is_exact & (dates.year > _YEARS[0]) & (dates.year < _YEARS[1]))


def refuse_serial_dates(index: pd.Index, owner: str) -> None:
    """Refuse numbers without a step that are regular as a spreadsheet's days, or as seconds since 1970."""
    if index.dtype.kind != "i" or len(index) < _FEWEST:
        return
    for what, unit, origin, most in (("days", "D", "1899-12-30", 10**5), ("seconds", "s", "1970-01-01", 5 * 10**9)):
        if most / 100 < index[0] < index[-1] < most:
            dates = pd.to_datetime(index, unit=unit, origin=origin)
            if share_filled(dates, by_month=False) > 0.9:
                raise ValueError(
                    f"The index of {owner} ({show_all(index[:2])}) looks like dates written as numbers: the {what} "
                    f'since {origin}. Convert it with pd.to_datetime(index, unit="{unit}", origin="{origin}").'
                )


def _rereadings(dates: pd.DatetimeIndex) -> Iterator[tuple[str, str, pd.DatetimeIndex]]:
    """Yield each mistake that pandas makes without a format, a format that avoids it, and the dates without it."""
    local = dates.tz_localize(None).as_unit("us")
    year, month, day = (np.asarray(part, np.int64) for part in (local.year, local.month, local.day))

    def made(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
        days = (12 * (year - 1970) + month - 1).astype("datetime64[M]").astype("datetime64[D]") + (day - 1)
        return pd.DatetimeIndex(days + (local - local.normalize()).to_numpy())

    swapped = made(year, np.where(day <= 12, day, month), np.where(day <= 12, month, day))
    yield "their days and months were swapped", '"%d/%m/%Y" for 31/01/2020', swapped
    # Jan-20 comes as 20 January of the year 1, and 20-01-31 as 20 January 2031.
    if (is_day := (year % 2000 >= 1) & (year % 2000 <= 31)).any():
        exchanged = made(np.where(is_day, 2000 + day, year), month, np.where(is_day, year % 2000, day))
        yield "years of two digits were taken for days", '"%b-%y" for Jan-20', exchanged
    years = np.unique(year)
    if years[-1] - years[0] > 50:
        earlier = made(year - 100 * (year > years[np.diff(years).argmax()]), month, day)
        yield "years of two digits were put in the wrong century", '"%b-%y" for Jan-70, and check the years', earlier


def is_in_order(labels: pd.Index) -> bool:
    """Return whether labels run oldest first or newest first."""
    return labels.is_monotonic_increasing or labels.is_monotonic_decreasing


def refuse_misread_dates(labels: pd.Index, owner: str) -> None:
    """Refuse dates, in the order given, if undoing a common mistake puts them in order or closes all their gaps."""
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < _FEWEST:
        return
    for mistake, form, meant in _rereadings(labels):
        if is_in_order(labels) or not is_in_order(meant):
            is_misread = share_filled(meant, by_month=False) == 1 and share_filled(labels) < 0.5
        else:
            rises = labels[1:] >= labels[:-1]
            filled = share_filled(meant, by_month=False)
            is_misread = (min(rises.sum(), (~rises).sum()) >= 3 or filled > 0.9) and filled >= share_filled(labels)
        if is_misread:
            rows = np.flatnonzero(meant != labels.tz_localize(None))[:3]
            raise ValueError(
                f"The dates of {owner} seem to have been misread: {mistake}, so that {show_all(meant[rows])} became "
                f"{show_all(labels[rows])}. Read the file again with the date_format of pd.read_csv, such as {form}. "
                "If the dates are right, sort them and add the missing rows with asfreq."
            )
