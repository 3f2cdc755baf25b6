"""Dates as files spell them, and as pandas reads and misreads them."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import bayes_dlm as dlm
from bayes_dlm.series import read_data

MONTHS = pd.date_range("2020-01-01", periods=48, freq="MS")
QUARTERS = pd.period_range("2016Q1", periods=16, freq="Q")
WEEKS = pd.date_range("2019-12-02", periods=70, freq="W-MON")  # 2020 has a week 53
DAYS = pd.date_range("2020-01-01", periods=366)
HOURS = pd.date_range("2021-03-20", periods=100, freq="h")
LEVEL = dlm.DLM(dlm.Level(sigma=0.1), obs_sigma=1)


def counting(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def from_csv(index, form, **options):
    text = pd.DataFrame({"date": index.strftime(form), "v": np.arange(len(index))}).to_csv(index=False)
    return pd.read_csv(io.StringIO(text), **options)


def assert_is_read_as(y, index):
    data = read_data(y)
    assert list(data.timeline.index) == list(index) and list(data.y) == list(range(len(index)))
    assert data.timeline.following(1).index[0] == index.shift(1)[-1]


def as_advised(y):
    """Return the series after running the code that its refusal gives."""
    with pytest.raises(ValueError, match="written as numbers") as refusal:
        read_data(y)
    code = re.search(r"Convert it with (.*)\.$", str(refusal.value))[1]
    return y.set_axis(eval(code, {"pd": pd, "index": y.index}))


SPELLINGS = [
    *((MONTHS, form) for form in ("%m/%Y", "%m-%Y", "%Y/%m", "%Y %b", "%Y-%B", "%b-%Y", "%YM%m", "%Y m%m", "%B, %Y")),
    *((QUARTERS, form) for form in ("Q%q %Y", "Q%q-%Y", "%Y q%q", "%Y:Q%q", "%qQ%Y")),
    *((WEEKS, form) for form in ("%G-W%V", "%GW%V", "%G-W%V-%u", "W%V %G")),
    *((DAYS, form) for form in ("%a %d/%m/%Y", "%A, %m/%d/%Y", "%Y-%m-%d (%a)", "%Y %b %d", "%d%b%Y", "%a, %d %b %Y")),
    (DAYS[:12], "%a %d/%m/%Y"),  # only the weekdays tell
    (MONTHS, "%a %d/%m/%Y"),
    (HOURS, "%m/%d/%Y %I:%M:%S %p"),
    (HOURS, "%d.%m.%Y, %H:%M"),
]


@pytest.mark.parametrize(("index", "form"), SPELLINGS, ids=[form for _, form in SPELLINGS])
def test_text_is_read_as_an_index_or_as_a_column(index, form):
    assert_is_read_as(from_csv(index, form, index_col=0), index)
    assert_is_read_as(from_csv(index, form), index)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (MONTHS.strftime("%b-%y"), "Jan-20.*no year of four digits"),
        (DAYS.strftime("%d/%m/%y"), "no year of four digits"),
        (MONTHS.strftime("%d/%m/%Y"), "day-first or month-first"),
        (["2021-W52", "2021-W53"], "cannot be read as dates: 2021-W53"),
        (["Q4 2020", "Q5 2020"], "cannot be read as dates: Q5 2020"),
        (["12/2020", "13/2020"], "cannot be read as dates: 13/2020"),
        (["30/01/2020", "31/01/2020", "Total"], "cannot be read as dates: Total. Correct or drop"),
    ],
)
def test_text_that_is_unclear_or_impossible_is_named(labels, message):
    with pytest.raises(ValueError, match=message):
        read_data(counting(labels))


@pytest.mark.parametrize("unit", [None, "1D"])
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("index", "form", "cause"),
    [
        (MONTHS, "%d/%m/%Y", "days and months were swapped, so that .*-01, .* became 202.-01-"),
        (QUARTERS.to_timestamp(), "%d/%m/%Y", "days and months were swapped"),
        (DAYS, "%d/%m/%y", "days and months were swapped"),  # the same dates, in another order
        (MONTHS, "%b-%y", "two digits were taken for days|no year of four digits"),  # pandas 2 leaves it as text
        (MONTHS.shift(-264), "%b-%y", "two digits were taken for days|no year of four digits"),
        (pd.date_range("1960", "2019", freq="MS"), "%d-%b-%y", "wrong century"),
    ],
)
@pytest.mark.filterwarnings("ignore:Could not infer format", "ignore:Parsing dates in")
def test_dates_that_pandas_misread_are_refused_with_the_cause(index, form, cause, newest_first, unit):
    y = from_csv(index, form, index_col=0, parse_dates=True)["v"]
    with pytest.raises(ValueError, match=cause):
        read_data(y[::-1] if newest_first else y, unit=unit)


@pytest.mark.filterwarnings("ignore:Could not infer format")
def test_misread_dates_do_not_shuffle_X():
    X = from_csv(DAYS, "%d/%m/%y", index_col=0, parse_dates=True)
    with pytest.raises(ValueError, match="dates of X seem to have been misread"):
        read_data(counting(DAYS), X, ["v"])


@pytest.mark.parametrize(
    ("index", "form"),
    [
        *((MONTHS, form) for form in ("%Y.%m", "%m.%Y", "%Y%m")),
        *((QUARTERS, form) for form in ("%Y.%q", "%Y%q")),
        *((HOURS, form) for form in ("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")),
        *((DAYS.shift(100), form) for form in ("%Y%j", "%d%m%Y", "%m%d%Y")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_dates_written_as_numbers_are_refused_with_code_that_reads_them(index, form):
    assert_is_read_as(as_advised(from_csv(index, form, index_col=0)["v"]), index)


@pytest.mark.parametrize(("origin", "unit"), [("1899-12-30", "1D"), ("1970-01-01", "1s")])
def test_months_as_serial_numbers_are_refused_with_code_that_reads_them(origin, unit):
    y = counting((MONTHS - pd.Timestamp(origin)) // pd.Timedelta(unit))
    assert_is_read_as(as_advised(y), MONTHS)


def test_quarters_that_pandas_read_as_months_are_named():
    y = counting(pd.to_datetime(QUARTERS.strftime("%Y.%q"), format="%Y.%m"))
    with pytest.warns(dlm.DLMWarning, match='if these are quarters.*"%YQ%m"'):
        read_data(y)
    assert_is_read_as(y.set_axis(y.index.strftime("%YQ%m")), QUARTERS)


YEARS = pd.date_range("2018-01-01", "2021-12-31")


@pytest.mark.parametrize(
    "index",
    [
        YEARS[YEARS.month.isin([6, 7, 8])],
        YEARS[YEARS.day_of_year <= 10],
        YEARS[YEARS.day <= 12],
        MONTHS[:-1].append(pd.DatetimeIndex(["2032-12-01"])),
        pd.Index([*range(20_000, 20_020), *range(20_100, 20_120)]),
        pd.Index([*range(1900, 1910), *range(1990, 2000)]),
    ],
    ids=["summers", "ten days a year", "twelve days a month", "a mistyped year", "numbers", "years"],
)
def test_a_sparse_series_is_filled_and_the_warning_says_how_sparse(index):
    with pytest.warns(dlm.DLMWarning, match=f"Only {len(index)} of its .* steps have a row, and the longest gap"):
        data = read_data(counting(index))
    assert data.to_series().dropna().equals(counting(index))


def test_a_gap_that_a_swap_would_close_is_only_a_gap():
    with pytest.warns(
        dlm.DLMWarning, match="no rows for 2020-02-01. They have been filled with NaN, as missing values. If"
    ):
        read_data(counting(DAYS[1:].drop("2020-02-01")))


@pytest.mark.parametrize("step", ["SMS", "SMS-16", "SME"])
def test_twice_a_month(step):
    index = pd.date_range("2020-01-01", periods=50, freq=step)
    y = counting(pd.DatetimeIndex(list(index[:45])))
    with pytest.warns(dlm.DLMWarning, match=f"no rows for {index[7].date()}"):
        filtered = LEVEL.filter(y[:30].drop(index[7])).update(y[30:])
    assert list(filtered.forecast(5).mean.indexes["time"]) == list(index[45:])
    assert filtered.loglik == LEVEL.loglik(y.where(y != 7).to_numpy())


@pytest.mark.parametrize("cut", [5, 6, 7, 8, 20])
def test_days_that_do_not_begin_at_midnight(cut):
    """In Santiago, 8 September 2024 began at 01:00."""
    days = pd.date_range("2024-09-02", periods=30).tz_localize("America/Santiago", nonexistent="shift_forward")
    y, model = (
        counting(days),
        dlm.DLM(dlm.Level(sigma=0.1), obs_sigma=1, interventions=dlm.Intervention("2024-09-08", shift=1)),
    )
    filtered = model.filter(y[: cut - 1]).update(y[cut - 1 : cut])
    assert list(filtered.forecast(30 - cut).mean.indexes["time"]) == list(days[cut:])
    assert list(LEVEL.filter(y[6:20]).forecast(10).mean.indexes["time"]) == list(days[20:])


def test_local_times_across_a_clock_change_need_their_zone():
    for freq in ("h", "15min"):
        times = pd.date_range("2024-10-26", "2024-10-28", freq=freq, tz="Europe/Berlin")
        y = counting(times.tz_localize(None))
        with pytest.raises(ValueError, match="2024-10-27 02:00:00.* twice.*clocks go back.*tz_localize"):
            read_data(y)
        assert_is_read_as(y.tz_localize("Europe/Berlin", ambiguous="infer"), times)
    spring = pd.date_range("2024-03-30", "2024-04-01", freq="h", tz="Europe/Berlin")
    with pytest.warns(dlm.DLMWarning, match="clocks went forward"):
        read_data(counting(spring.tz_localize(None)))
    with pytest.raises(ValueError, match="duplicate labels: 2021-03-20 14:00"):
        read_data(counting(HOURS.insert(14, HOURS[14])))


def test_an_index_of_the_parts_of_a_date():
    for index, parts in (
        (MONTHS, {"year": MONTHS.year, "month": MONTHS.month}),
        (MONTHS, {"Month": MONTHS.strftime("%b"), "Year": MONTHS.year}),
        (QUARTERS, {"year": QUARTERS.year, "quarter": QUARTERS.quarter}),
        (DAYS, {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day}),
    ):
        frame = pd.DataFrame(parts | {"v": range(len(index))})
        assert_is_read_as(frame.set_index(list(parts))["v"], index)
        assert_is_read_as(frame, index)
    unnamed = counting(MONTHS).groupby([MONTHS.year, MONTHS.month]).sum()
    with pytest.raises(ValueError, match=r'looks like years.*rename_axis\(\["year", "month"\]\)'):
        read_data(unnamed)


def test_a_label_that_is_not_a_step_is_told_its_neighbours():
    y = counting(WEEKS)
    for at, message in (
        ("2020-01-08", "between the steps 2020-01-06 and 2020-01-13"),
        ("2021-03-31", "between the steps 2021-03-29 and 2021-04-05"),
        ("2021-06-02", "between the steps 2021-05-31 and 2021-06-07"),
        ("2019-01-07", "runs from 2019-12-02"),
    ):
        with pytest.raises(ValueError, match=message):
            dlm.DLM(dlm.Level(sigma=1) + dlm.Step(at), obs_sigma=1).filter(y)
    with pytest.raises(ValueError, match=r"one label.*y.loc\[:end\]"):
        LEVEL.impact(y, at=("2020-06-01", "2020-09-07"))
