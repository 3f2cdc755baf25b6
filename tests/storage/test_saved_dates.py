"""Dates and calendars in saved files."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import FR
from numpy.testing import assert_allclose
from pandas import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

import bayes_dlm as dlm
from bayes_dlm import DLM, Filtered, Fit, Level

DATA = Path(__file__).parents[1] / "data"
MODEL = DLM(Level(sigma=1), obs_sigma=1)
VALUES = np.sin(np.arange(24.0))
HOLIDAYS = ["2022-01-03", "2023-01-02", "2023-05-31", "2024-01-01"]


def future(result, steps):
    return result.forecast(steps).mean.indexes["time"]


def format_of(path):
    with h5py.File(path) as file:
        return file.attrs["bayes_dlm_format"]


@pytest.mark.parametrize(
    ("step", "version"),
    [
        (offsets.CustomBusinessMonthBegin(calendar=USFederalHolidayCalendar()), 2),
        (offsets.CustomBusinessMonthEnd(weekmask="Sun Mon Tue", holidays=HOLIDAYS), 2),
        (offsets.CustomBusinessHour(weekmask="Mon Sat", holidays=HOLIDAYS, start="08:30", end="11:30"), 2),
        (offsets.CustomBusinessDay(calendar=np.busdaycalendar("Mon Sat", HOLIDAYS)), 2),
        (offsets.CustomBusinessDay(weekmask=[1, 0, 1, 0, 0, 0, 0]), 2),
        (offsets.DateOffset(months=1, day=1, weekday=FR(2)), 2),
        (offsets.DateOffset(hours=1.5), 2),
        (offsets.Week(), 2),
        (offsets.Easter(), 2),
        (offsets.CustomBusinessDay(weekmask="Mon Sat", holidays=HOLIDAYS), 1),
        (offsets.BusinessHour(start=["08:00", "13:00"], end=["12:00", "15:00"]), 1),
        (offsets.FY5253Quarter(weekday=5, startingMonth=1, variation="last"), 1),
        (offsets.LastWeekOfMonth(weekday=4), 1),
        (offsets.SemiMonthEnd(day_of_month=20), 1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_calendar_goes_on_after_saving_and_updating(step, version, tmp_path):
    dates = pd.date_range("2022-01-01", periods=40, freq=step)
    MODEL.filter(pd.Series(VALUES[:10], dates[:10])).save(tmp_path / "filter.nc")
    loaded = Filtered.load(tmp_path / "filter.nc")
    assert list(future(loaded, 30)) == list(dates[10:])
    assert list(future(loaded.update(pd.Series(1.0, dates[10:12])), 28)) == list(dates[12:])
    assert format_of(tmp_path / "filter.nc") == version


def test_a_step_of_the_users_own_class_is_saved_as_its_parent(tmp_path):
    class Trading(offsets.CustomBusinessDay):
        pass

    dates = pd.date_range("2022-12-01", periods=30, freq=Trading(holidays=HOLIDAYS))
    with pytest.warns(dlm.DLMWarning, match="Trading is saved as pandas' CustomBusinessDay"):
        MODEL.filter(pd.Series(VALUES[:10], dates[:10])).save(tmp_path / "filter.nc")
    assert list(future(Filtered.load(tmp_path / "filter.nc"), 20)) == list(dates[10:])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("1659-01-01", periods=24, freq="MS", unit="s"),
        pd.date_range("0622-01-01", periods=24, freq="50YS", unit="s"),
        pd.date_range("2300-01-01", periods=24, freq="h", unit="ms", tz="UTC"),
        pd.date_range("2000-01-01", periods=24, freq="ns"),
        pd.to_timedelta(np.arange(24) * np.timedelta64(400 * 365 * 86400, "s")),
    ],
    ids=["1659", "622", "2300", "nanoseconds", "centuries"],
)
def test_a_fit_opens_whatever_the_range_of_its_dates(index, tmp_path):
    fit = MODEL.fit(pd.Series(VALUES, index), draws=2, chains=1)
    fit.save(tmp_path / "fit.nc")
    loaded = Fit.load(tmp_path / "fit.nc")
    assert list(future(loaded, 2)) == list(future(fit, 2))
    assert list(loaded.idata.observed_data.indexes["time"]) == list(fit.idata.observed_data.indexes["time"])


# The files below must open in every later version. Never write them again.


def test_a_format_1_fit_from_1659_opens():
    fit = Fit.load(DATA / "format1_1659.nc")
    assert fit.idata.observed_data.indexes["time"][0] == pd.Timestamp("1659-01-01")
    assert list(future(fit, 1)) == [pd.Timestamp("1661-01-01")]
    assert_allclose(fit.forecast(1).mean, MODEL.filter(VALUES).forecast(1).mean)


def test_a_format_1_file_that_lost_its_holidays_opens_and_says_so():
    with pytest.warns(dlm.DLMWarning, match="do not follow the step.*save it"):
        loaded = Filtered.load(DATA / "format1_lost_holidays.nc")
    assert loaded.loglik == pytest.approx(MODEL.loglik(VALUES))


def test_format_2_opens():
    fit = Fit.load(DATA / "format2_fit.nc")
    assert list(future(fit, 2)) == list(pd.to_datetime(["2024-01-02", "2024-02-01"]))
    assert_allclose(fit.forecast(1).mean, MODEL.filter(VALUES).forecast(1).mean)
    filtered = Filtered.load(DATA / "format2_filtered.nc")
    assert list(future(filtered, 1)) == [pd.Timestamp("2023-12-27 08:00", tz="Europe/Berlin")]
    assert filtered.loglik == pytest.approx(MODEL.loglik(VALUES))


def test_format_3_opens():
    fit = Fit.load(DATA / "format3_fit.nc")
    assert {"holidays_sigma", "Christmas Day -1", "shop[south]"} <= set(fit.summary().index)
    assert len(fit.model.states) == 30
    ahead = fit.forecast(["2023-12-22", "2023-12-25"], {"shop": ["north", "south"]})
    assert_allclose(ahead.mean, [0.701489855, 1.2636020108])
    polls = Filtered.load(DATA / "format3_uneven.nc")
    assert (polls.model.time_unit, polls.model.weights, polls.model.known_sigma) == ("1D", "sample_size", "se")
    assert polls.loglik == pytest.approx(-83.88584218)
    monthly = Filtered.load(DATA / "format3_by_month.nc")
    assert list(future(monthly, 2)) == list(pd.to_datetime(["2022-01-07", "2022-02-04"]))
    assert monthly.loglik == pytest.approx(MODEL.loglik(VALUES))


def test_format_4_opens():
    student = Fit.load(DATA / "format4_student.nc")
    trend = dlm.Trend(damping=0.5, drift=True, sigma=(None, 0.01), dof=(3, None))
    assert student.model == dlm.DLM(trend, obs_dof="auto", transform="log")
    assert_allclose(student.summary()["mean"], [0.1546654, 21.89175985, 0.06767287], rtol=1e-6)
    assert_allclose(student.forecast(2).components[:, 0], [6.5193423103, 6.4960357282])
    assert_allclose(student.outliers().weight.iloc[8], [0.9501081065, 0.8670062285])
    counts = Fit.load(DATA / "format4_counts.nc")
    assert counts.model == dlm.DGLM(dlm.Level(), "negative_binomial", exposure="people")
    assert_allclose(counts.forecast(2, {"people": [4, 4.1]}).mean, [5.4503812573, 5.5894909719])
    assert_allclose(counts.correction, [8, 0.0069492418, 0.9753633680, -0.0804763602])
    assert Filtered.load(DATA / "format4_exposure.nc").loglik == pytest.approx(-71.31530573)


def test_format_5_opens():
    shrunk = Fit.load(DATA / "format5_horseshoe.nc")
    other = dlm.Regression("b", prior=dlm.Prior("Normal", mu=0.1, sigma=0.5), name="other")
    assert repr(shrunk.model) == repr(dlm.DLM(dlm.Level() + dlm.Regression(["a", "c"], prior="horseshoe") + other))
    assert_allclose(shrunk.relevance().table["mean"], [1.91081067, -0.22619383, 0.18377755, 0.05561515], rtol=1e-6)
    assert_allclose(shrunk.forecast(2, {"a": [1, 0], "b": [4, 6], "c": ["w", "u"]}).mean, [22.22205121, 19.62871338])
    pool = dlm.Combination.load(DATA / "format5_auto.nc")
    assert pool.weights.tolist() == [0.5, 0.5]
    assert pool.code.count("{'sale': ['2021-11-26', '2021-12-15']}") == 2
    assert_allclose(pool.forecast(2).to_frame().iloc[1], [-1.4405492, 3.4660844, -7.1972371, 4.1477829], rtol=1e-6)


def test_a_step_cannot_name_code():
    from bayes_dlm.storage.calendars import decode_timeline

    about = json.loads('{"kind": "number", "step": {"class": "builtins.print", "arguments": {}}}')
    with pytest.raises(KeyError, match=r"builtins\.print"):
        decode_timeline(about, np.arange(3))
