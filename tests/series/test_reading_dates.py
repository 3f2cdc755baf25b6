"""Dates as people have them, and forecasts at given labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from tests.components.test_calendar import US_DAYS, noisy

LEVEL = dlm.DLM(dlm.Level(sigma=0.1), obs_sigma=1)
WITH_X = dlm.DLM(dlm.Trend(sigma=0.1) + dlm.Regression("x"), obs_sigma=1)
DAYS = pd.date_range("2024-01-01", periods=40)
X = pd.DataFrame({"x": np.sin(np.arange(40.0))}, DAYS)
TRADING = pd.Series(pd.date_range("2020", "2024-06", freq=US_DAYS.freq))
MONTHLY = {
    "last trading day": (TRADING.groupby(TRADING.dt.to_period("M")).max(), ["2024-06-28", "2024-07-31"]),
    "first Friday": (pd.date_range("2020", "2024-06", freq="WOM-1FRI").tolist(), ["2024-06-07", "2024-07-05"]),
    "mid-month": (
        pd.date_range("2020", "2024-05", freq="MS") + pd.to_timedelta(np.arange(53) % 5 + 12, "D"),
        ["2024-06-15", "2024-07-15"],
    ),
}


@pytest.mark.parametrize("name", MONTHLY)
def test_one_row_a_month_on_varying_days(name, tmp_path):
    dates, future = MONTHLY[name]
    y = noisy(0, pd.DatetimeIndex(list(dates)))
    model = dlm.DLM(dlm.Level(sigma=0.1) + dlm.Seasonal("year", sigma=0) + dlm.Step("2022-03"), obs_sigma=1)
    filtered = model.filter(y)
    assert filtered.table().index.equals(y.index) and "steps of 1 month" in repr(filtered)
    assert filtered.loglik == pytest.approx(model.loglik(y.to_period("M")))
    assert filtered.forecast(2).to_frame().index.equals(pd.to_datetime(future))
    assert filtered.forecast(["2024-08-09"]).mean.item() == filtered.forecast(3).mean[2].item()
    model.filter(y[:40]).save(tmp_path / "filter.nc")
    pd.testing.assert_frame_equal(dlm.Filtered.load(tmp_path / "filter.nc").update(y[40:]).table(), filtered.table())
    with pytest.warns(dlm.DLMWarning, match="no rows for 2020-06"):
        assert model.filter(y.drop(y.index[5])).loglik == pytest.approx(model.loglik(y.where(y.index != y.index[5])))


@pytest.mark.parametrize("freq", ["D", "6h", "h"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "America/Santiago"])
def test_text_with_offsets_across_a_clock_change(zone, freq):
    clock = pd.date_range("2024-03-01 03:00", "2024-04-20", freq=freq, tz=zone if freq == "h" else None)
    dates = clock if freq == "h" else clock.tz_localize(zone)
    for index in (dates.astype(str), [stamp.isoformat() for stamp in dates]):
        found = LEVEL.filter(noisy(0, pd.Index(index))).table().index
        assert (found == dates).all() and (found.hour == dates.hour).all()


def test_six_hourly_local_times_go_on_by_the_local_clock(tmp_path):
    times = pd.date_range("2024-03-20", "2024-10-26", freq="6h").tz_localize("Europe/Berlin")
    model = dlm.DLM(dlm.Level(sigma=0.1) + dlm.Seasonal(4, sigma=0), obs_sigma=1)
    model.filter(noisy(times.hour, times)).save(tmp_path / "filter.nc")
    filtered = dlm.Filtered.load(tmp_path / "filter.nc")
    ahead = filtered.forecast(12).mean.to_series()
    assert list(ahead.index.hour) == [6, 12, 18, 0] * 3 and "steps of 6 hours" in repr(filtered)
    assert_allclose(ahead, 10 + ahead.index.hour, atol=0.3)


def test_years_and_weeks_written_as_numbers():
    weeks = pd.Index([100 * year + week for year in (2021, 2022, 2023) for week in range(1, 53)])
    with pytest.raises(ValueError, match=r'years and weeks.*index.astype\(str\) \+ "1", format="%G%V%u"'):
        LEVEL.filter(noisy(0, weeks))
    assert len(LEVEL.filter(noisy(0, pd.to_datetime(weeks.astype(str) + "1", format="%G%V%u"))).mean) == 156


def test_rows_that_are_absent_may_mean_zero():
    with pytest.warns(dlm.DLMWarning, match="If zeros are meant.*fill_value=0"):
        LEVEL.filter(noisy(0, DAYS.delete([5, 9])))


def test_a_number_of_steps_goes_to_the_dates_of_X():
    days = pd.DatetimeIndex(list(pd.date_range("2023-06-01", "2024-01-31", freq=US_DAYS.freq)))
    X = pd.DataFrame({"x": np.sin(np.arange(len(days)))}, days)
    with pytest.warns(dlm.DLMWarning, match="no rows"):
        filtered = WITH_X.filter(noisy(X["x"], days)[:"2023-12-20"], X)
    future = X["2023-12-21":]
    every_day = filtered.forecast(12, X.asfreq("B", fill_value=0)).to_frame()
    for given in (X, future[:10], pl.from_pandas(future.rename_axis("date").reset_index())):
        pd.testing.assert_frame_equal(
            filtered.forecast(10, given).to_frame(), every_day.loc[future.index[:10]], check_names=False
        )


LABELS = DAYS[[31, 35, 39]]
FORMS = [
    LABELS,
    list(LABELS),
    list(LABELS.date),
    LABELS.astype(str).tolist(),
    LABELS.to_numpy(),
    LABELS.to_series(),
    pl.Series(LABELS),
]


@pytest.mark.parametrize("labels", FORMS, ids=lambda labels: type(labels).__name__)
def test_a_forecast_at_labels_is_those_rows_of_the_whole(labels):
    y = noisy(X["x"], DAYS)[:30]
    for result in (WITH_X.filter(y, X), WITH_X.fit(y, X, draws=5, seed=0)):
        whole, some = result.forecast(10, X, seed=0), result.forecast(labels, X.loc[LABELS].to_numpy(), seed=0)
        pd.testing.assert_frame_equal(some.to_frame(), whole.to_frame().iloc[[1, 5, 9]], check_freq=False)
        assert_allclose(some.draws, whole.draws[:, [1, 5, 9]])


def test_counts_at_labels_need_only_their_own_trials():
    model = dlm.DGLM(dlm.Level(discount=0.9), family="binomial")
    filtered = model.filter([5, 6, 4, 5], trials=10)
    assert_allclose(filtered.forecast([5, 9], trials=[10, 100], seed=0).mean, [5, 50], rtol=0.05)


@pytest.mark.parametrize("unit", [None, "1D"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["2024-01-05", "2024-03-01"], "2024-01-05 is not after 2024-02-09"),
        (["2024-03-02", "2024-03-01"], "in time order"),
        ([], "not empty"),
        ([50, 51], "not of the same kind"),
        ("2024-03-01", "steps must be a whole number"),
    ],
)
def test_bad_labels_are_refused(labels, message, unit):
    with pytest.raises(ValueError, match=message):
        dlm.DLM(dlm.Level(sigma=1), obs_sigma=1, time_unit=unit).filter(noisy(0, DAYS)).forecast(labels)


def test_a_label_between_steps_names_continuous_time():
    with pytest.raises(ValueError, match="no step at 2024-03-01 12:00.*time_unit"):
        LEVEL.filter(noisy(0, DAYS)).forecast(["2024-03-01 12:00"])


def test_the_row_numbers_of_X_are_not_the_times_of_a_series_without_labels():
    frame = X.reset_index(drop=True)
    filtered = WITH_X.filter(np.arange(20.0), frame[10:30])
    assert_allclose(filtered.forecast(3, frame[30:33]).mean, [20, 21, 22], atol=1e-9)


def test_later_dates_may_show_that_the_step_is_looser():
    months = noisy(0, pd.DatetimeIndex(list(MONTHLY["last trading day"][0])))
    times = noisy(0, pd.date_range("2024-03-20", "2024-04-10", freq="6h").tz_localize("Europe/Berlin"))
    for y in (months, times):
        pd.testing.assert_frame_equal(LEVEL.filter(y[:12]).update(y[12:]).table(), LEVEL.filter(y).table())
    with pytest.raises(ValueError, match="no step at 2024-06-20"):
        LEVEL.filter(months).forecast(["2024-06-10", "2024-06-20"])


def test_text_whose_offset_changes_in_an_update_is_not_passed_in_silence():
    y = noisy(0, pd.date_range("2024-03-30", "2024-04-01", freq="h", tz="Europe/Berlin").astype(str))
    with pytest.warns(dlm.DLMWarning, match=r"time zone UTC\+01:00, whose clock does not show 2024-03-31 03:00"):
        LEVEL.filter(y[:20]).update(y[20:])
