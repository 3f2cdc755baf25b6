"""Periods by name, and the warnings of periods that count rows."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar

import bayes_dlm as dlm
from bayes_dlm.kalman.recursions.packed import LAG_ROWS, REGIMES
from bayes_dlm.solvers.problem import Problem
from tests.cases import assert_gradient_matches

US_DAYS = pd.date_range(
    "2023-06-01", "2023-12-20", freq=pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
)
BERLIN = pd.date_range("2024-03-10", "2024-04-02", freq="h", tz="Europe/Berlin")
FILLED = "y has no rows"


def noisy(signal, index, sd=0.1):
    return pd.Series(10 + signal + sd * np.random.default_rng(0).normal(size=len(index)), index)


def fixed(*parts):
    return dlm.DLM([dlm.Level(sigma=0.01), *parts], obs_sigma=0.1)


def forecast(model, y, steps):
    return model.filter(y).forecast(steps).mean.to_series()


def test_weekdays_only():
    days = pd.bdate_range("2024-01-01", periods=120)
    y = noisy(5 * (days.day_of_week == 4), days)
    with pytest.warns(dlm.DLMWarning, match=r'has 5 steps. Use Seasonal\("week"\)'):
        fixed(dlm.Seasonal(7, sigma=0)).filter(y)
    ahead = forecast(fixed(dlm.Seasonal("week", sigma=0)), y, 10)
    assert_allclose(ahead, 10 + 5 * (ahead.index.day_of_week == 4), atol=0.15)


@pytest.mark.parametrize(
    "part", [dlm.Seasonal("day", sigma=0), dlm.Fourier("day", 6, sigma=0), dlm.Fourier("day", 12, sigma=0)]
)
@pytest.mark.parametrize("end", ["2024-03-29", "2024-04-02"], ids=["the change is ahead", "it is in the data"])
def test_a_peak_keeps_its_hour_across_a_clock_change(part, end):
    y = noisy(5 * np.exp(-((BERLIN.hour - 8.0) ** 2) / 4), BERLIN)[:end]
    ahead = forecast(fixed(part), y, 24 * 5)
    assert {stamp.hour for stamp in ahead.groupby(ahead.index.date).idxmax()[:-1]} == {8}
    with pytest.warns(dlm.DLMWarning, match=r'clocks change before 2024-03-31 03:00.*Seasonal\("day"\)'):
        forecast(fixed(dlm.Seasonal(24, sigma=0)), y, 24 * 5)


def test_the_hour_that_comes_twice_is_one_season():
    hours = pd.date_range("2024-10-20", "2024-10-30", freq="h", tz="Europe/Berlin")
    signal = fixed(dlm.Seasonal("day", sigma=0.05)).smooth(noisy(hours.hour % 5, hours)).components.to_pandas()
    first, second = signal["seasonal"][(hours.day == 27) & (hours.hour == 2)]
    assert first == pytest.approx(second)


def test_business_days_less_holidays():
    y = noisy(5 * (US_DAYS.day_of_week == 0), US_DAYS)
    with pytest.warns(dlm.DLMWarning, match=r'leaves out a holiday before 2023-06-20.*Seasonal\("week"\)'):
        fixed(dlm.Seasonal(5, sigma=0)).filter(y)
    ahead = forecast(fixed(dlm.Seasonal("week", sigma=0)), y, 15)
    assert "2023-12-25" not in ahead.index
    assert_allclose(ahead, 10 + 5 * (ahead.index.day_of_week == 0), atol=0.15)


@pytest.mark.parametrize(
    ("named", "counted"),
    [
        (dlm.Seasonal("week", sigma=0.3), dlm.Seasonal(5, sigma=0.3)),
        (dlm.Fourier("week", 2, sigma=0), dlm.Fourier(7, 2, sigma=0)),
    ],
)
def test_a_day_left_out_is_a_day_missing(named, counted):
    y = noisy(US_DAYS.day_of_week % 3, US_DAYS, 1)
    full = y.asfreq("B" if isinstance(named, dlm.Seasonal) else "D")
    ours, theirs = (dlm.DLM(dlm.Level(sigma=0) + part, obs_sigma=1) for part in (named, counted))
    assert ours.loglik(y) == pytest.approx(theirs.loglik(full), rel=1e-10)
    assert_allclose(ours.smooth(y).signal_var, theirs.smooth(full).signal_var.sel(time=y.index.to_numpy()))
    assert_gradient_matches(ours, y)


@pytest.mark.parametrize(
    ("freq", "named", "counted"),
    [
        ("D", dlm.Seasonal("week"), dlm.Seasonal(7)),
        ("B", dlm.Seasonal("week"), dlm.Seasonal(5)),
        ("30min", dlm.Seasonal("day"), dlm.Seasonal(48)),
        ("ME", dlm.Seasonal("year"), dlm.Seasonal(12)),
        ("QS", dlm.Seasonal("year"), dlm.Seasonal(4)),
        ("h", dlm.Fourier("day", 3), dlm.Fourier(24, 3)),
        ("MS", dlm.Fourier("year", 6), dlm.Fourier(12, 6)),
        ("W", dlm.Fourier("year", 2), dlm.Fourier(365.2425 / 7, 2)),
        ("D", dlm.Fourier("year", 1), dlm.Fourier(365.2425, 1)),
    ],
)
@pytest.mark.parametrize("periods", [False, True])
def test_on_regular_dates_a_name_is_the_constant_model(freq, named, counted, periods):
    y = noisy(0, pd.date_range("2021-01-04", periods=200, freq=freq), 1)
    y = y.to_period() if periods and freq != "B" else y
    ours, theirs = (Problem.read(dlm.DLM(dlm.Level() + part), y) for part in (named, counted))
    arrays, expected = ours.solver.objective.arrays, theirs.solver.objective.arrays
    assert arrays.ints[REGIMES] == 1 and bool(arrays.ints[LAG_ROWS]) == isinstance(named, dlm.Seasonal)
    assert_allclose(arrays.floats, expected.floats, atol=1e-12)
    assert np.array_equal(arrays.ints, expected.ints) and ours.priors() == theirs.priors()


def test_only_the_hours_that_occur_have_states_or_forecasts():
    hours = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
    hours = hours[(hours.hour >= 8) & (hours.hour <= 17)]
    y = noisy(8 * (hours.hour == 12), hours)
    with pytest.warns(dlm.DLMWarning, match=FILLED), pytest.raises(ValueError, match=r'told apart.*Seasonal\("day"\)'):
        fixed(dlm.Seasonal(24, sigma=0)).filter(y)
    with pytest.warns(dlm.DLMWarning, match=FILLED):
        filtered = fixed(dlm.Seasonal("day", sigma=0)).filter(y)
    ahead = filtered.forecast(20).mean.to_series()
    assert len(filtered.model.states) == 10 and list(ahead.index.hour) == [*range(8, 18)] * 2
    assert_allclose(ahead, 10 + 8 * (ahead.index.hour == 12), atol=0.2)
    assert filtered.update(10.0).table()["y"].dropna().index[-1] == ahead.index[0]
    with pytest.warns(dlm.DLMWarning, match="no forecast for 2024-01-21 03:00"):
        assert np.isnan(filtered.forecast(["2024-01-21 03:00"]).mean.item())


def test_a_season_that_comes_later_gets_its_state():
    days = pd.date_range("2024-01-01", periods=70)
    y = noisy(days.day_of_week, days).where((days.day_of_week < 6) | (days > "2024-02-15"))
    model = fixed(dlm.Seasonal("week", sigma=0.05))
    early = model.filter(y[:40])
    assert len(early.model.states) == 6 and 6 not in early.forecast(14).mean.time.dt.dayofweek
    pd.testing.assert_frame_equal(early.update(y[40:]).table(), model.filter(y).table())
    proper = model.replace(start=dlm.NormalStart(0, 100))
    pd.testing.assert_frame_equal(proper.filter().update(y).table(), proper.filter(y).table())
    assert early.model == model and len(model.states) == 2


def test_months_of_the_year_on_daily_data():
    days = pd.date_range("2021-01-01", "2023-12-20")
    ahead = forecast(fixed(dlm.Seasonal("year", by="month", sigma=0)), noisy(days.month % 4, days), 120)
    assert list(ahead.index[ahead.diff().abs() > 1e-9].day) == [1] * 4
    assert_allclose(ahead, 10 + ahead.index.month % 4, atol=0.2)


def test_a_season_not_yet_reached_is_not_passed_over():
    days = pd.date_range("2021-01-01", "2021-08-30")
    with pytest.warns(dlm.DLMWarning, match="no forecast for 2021-09-01"):
        ahead = forecast(fixed(dlm.Seasonal("year", by="month", sigma=0)), noisy(days.month, days), 3)
    assert list(ahead.isna()) == [False, True, True]


@pytest.mark.parametrize(
    "part", [dlm.Seasonal(52, sigma=0), dlm.Fourier(365.25, 2, sigma=0), dlm.Fourier(52, 2, sigma=0)]
)
def test_a_year_of_weeks(part):
    weeks = pd.date_range("2010-01-03", periods=600, freq="W")
    y = noisy(3 * np.cos(2 * np.pi * weeks.day_of_year / 365.25), weeks)
    with pytest.warns(
        dlm.DLMWarning, match=r'slips from the year: a year of this index has 52.178 steps.*Fourier\("year"'
    ):
        fixed(part).loglik(y)
    ahead = forecast(fixed(dlm.Fourier("year", 2, sigma=0)), y[:550], 50)
    assert (ahead - y[550:]).std() < 0.13


def test_periods_that_do_not_slip_are_left_in_peace():
    y = noisy(0, pd.date_range("2015-01-01", periods=3000, tz="Europe/Berlin"))
    assert np.isfinite(
        fixed(dlm.Seasonal(7, sigma=0), dlm.Fourier(365.25, 1, sigma=0), dlm.Fourier(30, 1, sigma=0)).loglik(y)
    )
    assert np.isfinite(fixed(dlm.Fourier(24, 2, sigma=0)).loglik(noisy(0, BERLIN.tz_convert("UTC"))))


def test_a_name_in_continuous_time_follows_the_local_clock():
    rng = np.random.default_rng(1)
    times = BERLIN[0] + pd.to_timedelta(np.sort(rng.uniform(0, 40, 200)), "D")
    hours = times.hour + times.minute / 60 + times.second / 3600 + times.microsecond / 3.6e9
    design = np.column_stack([np.ones(200), np.cos(np.pi * hours / 12), np.sin(np.pi * hours / 12)])
    y = noisy(design[:, 1], times)
    model = dlm.DLM(dlm.Level(sigma=0) + dlm.Fourier("day", 1, sigma=0), obs_sigma=0.1, time_unit="1D")
    assert_allclose(model.smooth(y).signal, design @ np.linalg.lstsq(design, y, rcond=None)[0], atol=1e-7)


def test_counts_follow_the_calendar_too():
    y = pd.Series(np.random.default_rng(0).poisson(20 + 40 * (US_DAYS.day_of_week == 0)), US_DAYS)
    model = dlm.DGLM(dlm.Level(discount=0.98) + dlm.Seasonal("week", discount=1))
    ahead = forecast(model, y, 10)
    assert list(ahead > 40) == list(ahead.index.day_of_week == 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dlm.Seasonal("month"), "Choose from: day, week, year"),
        (lambda: dlm.Fourier("annual", 2), "Choose from: day, week, year"),
        (lambda: dlm.Seasonal("day", by="7h"), "equal parts"),
        (lambda: dlm.Seasonal("week", by="month"), "equal parts"),
        (lambda: dlm.Seasonal("year", by="hour"), "A year is divided by"),
        (lambda: dlm.Seasonal(7, by="day"), "use duration"),
        (lambda: dlm.Seasonal("week", 24), "as by="),
        (lambda: dlm.DLM(dlm.Seasonal("week")).fit(np.arange(50.0)), "y has no dates"),
        (lambda: dlm.DLM(dlm.Fourier("year", 2)).fit(dlm.datasets.load("nile")), "y has no dates"),
        (lambda: dlm.DLM(dlm.Seasonal("day")).fit(noisy(0, US_DAYS)), "steps shorter than that, not 1 business day"),
        (lambda: dlm.DLM(dlm.Fourier("week", 3)).fit(noisy(0, US_DAYS)), "room for 2 harmonics"),
        (lambda: dlm.DLM(dlm.Seasonal("year")).fit(noisy(0, BERLIN)), "needs by="),
        (lambda: dlm.DGLM(dlm.Seasonal("week", sigma=0)).filter().forecast(3), "needs data before"),
        (lambda: fixed(dlm.Seasonal("week", sigma=0)).structure(), "these vary: seasonal"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("freq", "part", "words"),
    [
        ("MS", dlm.Seasonal(12, sigma=0), r"60 steps of 1 month.*Period: seasonal 12 months \(1 year\)\."),
        ("QE", dlm.Seasonal("year", sigma=0), r"steps of 3 months.*seasonal 12 months \(1 year\)"),
        ("30min", dlm.Fourier(48, 2, sigma=0), r"steps of 30 minutes.*fourier 1440 minutes \(1 day\)"),
        ("B", dlm.Seasonal("week", sigma=0), r"steps of 1 business day.*seasonal 5 business days"),
        ("W", dlm.Cycle(26, 0.9, sigma=1), r"steps of 1 week.*cycle 26 weeks"),
    ],
)
def test_summaries_state_the_step_and_the_periods(freq, part, words):
    y, model = noisy(0, pd.date_range("2020-01-01", periods=60, freq=freq)), fixed(part)
    for result in (model.filter(y), model.smooth(y), model.fit(y, draws=2, progressbar=False), model.mle(y)):
        assert re.search(words, repr(result))


@pytest.mark.parametrize("end", ["2023-10-27", "2023-11-03"])
def test_seasons_shorter_than_an_hour_go_back_with_the_clocks(end):
    times = pd.date_range("2023-10-20", end, freq="30min", tz="Europe/Berlin")
    model = fixed(dlm.Seasonal("day", sigma=0))
    ahead = forecast(model, noisy(10 * (times.strftime("%H:%M") == "08:00"), times), 240)
    assert_allclose(ahead, 10 + 10 * (ahead.index.strftime("%H:%M") == "08:00"), atol=0.3)


@pytest.mark.parametrize(("freq", "count"), [("2W-FRI", 26), ("4W-FRI", 13)])
def test_a_year_of_fortnights_passes_over_none(freq, count):
    dates = pd.date_range("2019-01-04", periods=4 * count, freq=freq)
    ahead = forecast(fixed(dlm.Seasonal("year", sigma=0)), noisy(0, dates)[: 3 * count], count)
    assert ahead.index.equals(dates[3 * count :]) and ahead.notna().all()


def test_a_closed_season_has_no_draws_and_no_count():
    days = pd.date_range("2024-01-01", periods=70)
    y = pd.Series(np.random.default_rng(0).poisson(6, 70), days).where(days.day_of_week < 6)
    for model in (
        fixed(dlm.Seasonal("week", sigma=0)),
        dlm.DGLM(dlm.Level(discount=1) + dlm.Seasonal("week", discount=1)),
    ):
        with pytest.warns(dlm.DLMWarning, match="no forecast for 2024-03-17"):
            found = model.filter(y).forecast(["2024-03-16", "2024-03-17"], draws=20)
        assert list(found.draws.isnull().all("draw")) == list(found.to_frame().isna().all(axis=1)) == [False, True]
    scores = model.backtest(y, horizon=2, origins=["2024-03-02"], draws=5, progressbar=False).scores
    assert list(scores["time"].dt.day) == [4, 5] and list(scores.index.get_level_values("step")) == [1, 2]


def test_a_backtest_knows_only_the_seasons_before_its_origin():
    days = pd.date_range("2021-01-01", "2022-06-30")
    y, model = noisy(days.month, days), fixed(dlm.Seasonal("year", by="month", sigma=0))
    scores = model.backtest(y, horizon=5, origins=["2021-09-10"], draws=5, progressbar=False).scores
    assert_allclose(scores["mean"], forecast(model, y[:"2021-09-10"], 5))
