"""Where a calendar's dates run out, the names that hold a date, and which end of a step its label is."""

from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm.components.holiday_dates import national_dates
from tests.components.test_holidays import FEASTS, design

DATA = Path(__file__).parents[1] / "data"
CHRISTMAS = [f"{year}-12-25" for year in range(2018, 2023)]
EASTER = ["2018-04-01", "2019-04-21", "2020-04-12", "2021-04-04", "2022-04-17"]
PAYDAYS = pd.date_range("2022-01-01", "2022-12-31", freq="ME")
BANK = [f"{year}-{day}" for year in (2021, 2022) for day in ("01-01", "05-01", "12-25")]


def model(calendar, **options):
    return dlm.DLM(dlm.Level(sigma=0) + dlm.Holidays(calendar, sigma=3000, **options), obs_sigma=1)


def daily(first, last):
    days = pd.date_range(f"{first}-01-01", f"{last}-12-31")
    return pd.Series(100 + np.random.default_rng(0).normal(size=len(days)), days)


def test_years_that_a_calendar_does_not_cover_are_named():
    first = holidays.country_holidays("ES").start_year
    y = daily(first - 2, first)
    with pytest.warns(dlm.DLMWarning, match=f"'ES' has no dates for {first - 2} to {first - 1}"):
        model("ES").filter(y)
    assert np.isfinite(model("ES").loglik(y.where(y.index.year == first)))
    assert np.isfinite(model("ES").loglik(y[f"{first - 1}-12-31" :].resample("W").mean()))


def test_a_forecast_or_an_update_past_a_calendars_end_warns():
    last = holidays.country_holidays("LK").end_year
    filtered = model("LK").filter(daily(last, last)[:-5])
    assert np.isfinite(filtered.forecast(5).mean).all()
    for go_on in (lambda: filtered.forecast(6), lambda: filtered.update(np.full(6, 100.0))):
        with pytest.warns(dlm.DLMWarning, match=f"'LK' has no dates for {last + 1}"):
            go_on()


@pytest.mark.filterwarnings("error")
def test_a_table_of_dates_that_ends_matters_only_to_those_who_reach_its_end():
    assert np.isfinite(model("IN", after=1).loglik(daily(2001, 2001)))
    for code, message in (("IN", "no dates after 2035 for"), ("FJ", "no dates after 2035 for Diwali")):
        filtered = model(code).filter(daily(2024, 2024))
        assert np.isfinite(filtered.forecast(["2035-12-31"], draws=1).mean).all()
        with pytest.warns(dlm.DLMWarning, match=message):
            filtered.forecast(["2036-10-19"], draws=1)
    assert np.isfinite(model("DK").filter(daily(2018, 2022)).forecast(900).mean).all()  # one was abolished in 2024


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", ["IN", "IN-MH"])
def test_fixed_holidays_outlast_the_table_of_movable_ones(code):
    y = daily(2030, 2037)
    y[(y.index.month == 1) & (y.index.day == 26)] -= 50
    early = model(code).filter(y[:"2034"])
    with pytest.warns(dlm.DLMWarning, match="no dates after 2035 for") as caught:
        fits = [early, early.update(y["2035":]), model(code).filter(y)]
        ahead, updated, at_once = (fit.forecast(["2038-01-26"], draws=1).mean.item() for fit in fits)
    assert {warning.category for warning in caught} == {dlm.DLMWarning}
    assert [ahead, at_once] == pytest.approx([50, 50], abs=1.5)
    assert updated == pytest.approx(at_once, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_partial_years_get_our_warning_alone_and_other_calendars_keep_theirs():
    with pytest.warns(dlm.DLMWarning, match="only some of the holidays of 1999 to 2000") as caught:
        model("IN").filter(daily(1999, 2001))
    assert {warning.category for warning in caught} == {dlm.DLMWarning}
    with pytest.warns(Warning, match="available only from"):
        theirs = holidays.country_holidays("IN", years=range(1999, 2040), language="en_US")
    assert set().union(*national_dates("IN", range(1999, 2040)).values()) == {day.isoformat() for day in theirs}


@pytest.mark.parametrize(
    ("dates", "quiet", "late"),
    [
        ({"feast": CHRISTMAS}, 350, 365),
        ({"feast": CHRISTMAS[:2]}, 350, 365),
        ({"feast": EASTER, "other": "2030-01-01"}, 60, 120),
        ({"feast": PAYDAYS}, 20, 31),
        ({"feast": [*BANK, "2023-01-01"]}, 110, 130),
        ({"strike": ["2019-03-04", "2019-08-20", "2022-02-02"], "jubilee": "2022-06-03"}, 2000, None),
        ({"abolished": CHRISTMAS[:3], "other": "2030-01-01"}, 2000, None),
    ],
)
def test_dates_that_recur_and_stop_before_the_forecast_does(dates, quiet, late):
    filtered = model(dates).filter(daily(2018, 2022))
    assert np.isfinite(filtered.forecast(quiet, draws=1).mean).all()
    if late:
        with pytest.warns(dlm.DLMWarning, match="end before the forecast does: 'feast' on 20"):
            filtered.forecast(late, draws=1)


def test_bridge_days_share_one_effect():
    calendar = holidays.country_holidays("CN", years=range(2015, 2026), language="en_US")
    bridges = pd.to_datetime(sorted(day for day, name in calendar.items() if "substituted" in name))
    y = daily(2021, 2024)
    filtered = model("CN").filter(y - 30 * y.index.isin(bridges))
    forecast = filtered.forecast(bridges[bridges.year == 2025][:1])
    assert forecast.mean.item() == pytest.approx(70, abs=1) and forecast.var.item() < 1.1
    assert [name for name in filtered.model.states if "substituted" in name] == ["Day off (substituted)"]


@pytest.mark.parametrize(
    ("index", "label", "shares"),
    [
        (pd.date_range("2022-02-20", periods=3, freq="W-SUN"), "start", [0, 2 / 7, 0]),
        (pd.date_range("2022-02-21", periods=3, freq="W-MON"), "end", [0, 0, 2 / 7]),
        (pd.date_range("2022-02-15", periods=3, freq="W-TUE"), "start", [0, 0, 2 / 7]),
        (pd.date_range("2022-02-20", periods=3, freq="2W-SUN", tz="Europe/Paris"), "start", [2 / 14, 0, 0]),
        (pd.date_range("2022-02-26", periods=3, freq="3D"), "end", [0, 1 / 3, 1 / 3]),
        (pd.date_range("2022-01-20", periods=3, freq=pd.DateOffset(months=1)), "start", [0, 2 / 28, 0]),
        (pd.date_range("2022-02-10", periods=3, freq=pd.DateOffset(months=1)), "end", [0, 2 / 28, 0]),
        (pd.period_range("2022-02-22", periods=3, freq="W-MON"), "end", [0, 2 / 7, 0]),
        (pd.date_range("2022-02-28", periods=3), "end", [0, 1, 1]),
    ],
)
def test_a_label_is_at_the_end_of_its_step_that_the_user_names(index, label, shares):
    assert_allclose(design(dlm.Holidays(FEASTS, label=label), index)["fair"], shares)


def sales(freq, label, seed=0, dip=300.0):
    """Return totals of days that sell 1000 / 7 each, with a dip at Christmas and at Thanksgiving."""
    days = pd.date_range("2016-01-01", "2021-10-31")
    names = pd.Series(days.map(holidays.country_holidays("US").get), days)
    noise = np.random.default_rng(seed).normal(size=len(days))
    y = 1000 / 7 + 3 * noise - dip * names.isin(["Christmas Day", "Thanksgiving Day"])
    side = "left" if label == "start" else "right"
    return y.resample(freq, label=side, closed=side).sum()[1:-1]


def test_weeks_that_start_on_their_sunday():
    y, weeks = sales("W-SUN", "start"), pd.date_range("2021-12-19", periods=2, freq="W")
    assert_allclose(model("US", label="start").filter(y).forecast(weeks).mean, [700, 1000], atol=12)
    for method in ("filter", "mle", "fit"):
        with pytest.warns(dlm.DLMWarning, match='fit far better if it is their start.*give label="start"'):
            getattr(model("US"), method)(y)
    assert model("US", label="end").loglik(y) < model("US", label="start").loglik(y)


@pytest.mark.parametrize(("freq", "default", "other"), [("W-MON", "start", "end"), ("2W-SAT", "end", "start")])
def test_only_the_reading_that_fits_far_worse_warns(freq, default, other):
    for scale in (1e-7, 1e7):
        with pytest.warns(dlm.DLMWarning, match=f'give label="{other}"'):
            model("US").loglik(scale * sales(freq, other))
    for seed in range(5):
        assert np.isfinite(model("US").loglik(sales(freq, default, seed)))
        y = sales(freq, other, seed, dip=0)
        y.iloc[np.argmin(sales(freq, other, seed)[:30])] -= 1000  # an outlier where the other reading has a holiday
        assert np.isfinite(model("US").loglik(y))


def test_several_series_are_checked_too():
    y = pd.DataFrame({"flat": sales("W-SUN", "start", dip=0), "dips": sales("W-SUN", "start", 1)})
    with pytest.warns(dlm.DLMWarning, match='give label="start"'):
        dlm.MDLM(dlm.Level(sigma=0) + dlm.Holidays("US", sigma=3000), obs_sigma=1).loglik(y)


def test_a_label_is_saved_and_needs_the_seventh_format(tmp_path):
    y = sales("W-SUN", "start")
    for label, number in (("start", 7), (None, 3)):
        filtered = model("US", label=label).filter(y[:30])
        filtered.save(tmp_path / f"{number}.nc")
        with xr.open_dataset(tmp_path / f"{number}.nc", engine="h5netcdf") as file:
            assert file.attrs["bayes_dlm_format"] == number
        assert dlm.Filtered.load(tmp_path / f"{number}.nc").model == filtered.model


def test_the_file_of_that_format_opens():
    loaded = dlm.Filtered.load(DATA / "format7_holiday_label.nc")
    assert loaded.model == model({"feast": CHRISTMAS}, label="start")
    assert_allclose(loaded.forecast(["2021-12-19", "2021-12-26"]).mean, [700, 1000], atol=0.01)
