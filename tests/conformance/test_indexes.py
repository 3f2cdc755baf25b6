"""A CSV file keeps the labels of an index and loses its frequency. No result may depend on that."""

import io
from functools import cache
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Fourier, Holidays, Intervention, Level, Seasonal, Step
from tests.conformance.kinds import KINDS, N

AHEAD = 4
LENGTH = N + AHEAD


def dates(start, freq, **options):
    return pd.date_range(start, periods=LENGTH, freq=freq, **options)


# Each index, with a period of the calendar that it can show.
INDEXES = {
    "days": (dates("2024-01-01", "D"), "week"),
    "business days": (dates("2024-01-03", "B"), "week"),
    "six-day weeks": (dates("2024-01-03", pd.offsets.CDay(weekmask="Mon Tue Wed Thu Fri Sat")), "week"),
    "Mondays": (dates("2023-01-02", "W-MON"), "year"),
    "Fridays": (dates("2023-01-06", "W-FRI"), "year"),
    "fortnights": (dates("2022-01-05", "2W-WED"), "year"),
    "twice a month": (dates("2020-01-01", "SMS"), "year"),
    "month starts": (dates("2015-01-01", "MS"), "year"),
    "month ends": (dates("2015-02-28", "ME"), "year"),
    "business month starts": (dates("2015-02-02", "BMS"), "year"),
    "business month ends": (dates("2015-02-27", "BME"), "year"),
    "mid-month": (dates("2015-01-15", pd.DateOffset(months=1)), "year"),
    "first Fridays": (dates("2015-01-02", "WOM-1FRI"), "year"),
    "quarter starts": (dates("2000-01-01", "QS"), "year"),
    "quarter ends": (dates("2000-03-31", "QE"), "year"),
    "year ends": (dates("1940-12-31", "YE"), None),
    "half hours": (dates("2024-01-01", "30min"), "day"),
    "hours over a clock change": (dates("2024-10-25 08:00", "h", tz="Europe/London"), "day"),
    "days over a clock change": (dates("2024-03-10", "D", tz="Europe/Berlin"), "week"),
    "weeks in a time zone": (dates("2023-01-06", "W-FRI", tz="America/New_York"), "year"),
    "periods": (pd.period_range("2000Q2", periods=LENGTH, freq="Q"), "year"),
    "years": (pd.RangeIndex(1900, 1900 + LENGTH), None),
    "decades": (pd.RangeIndex(1100, 1100 + 10 * LENGTH, 10), None),
    "fractional years": (pd.Index(1990 + np.arange(LENGTH) / 4), None),
    "durations": (pd.timedelta_range(0, periods=LENGTH, freq="30s"), None),
}
EVEN = [kind for kind in KINDS if kind.labels.dtype.kind != "f"]  # the others have times of their own


@cache
def through_csv(name):
    """Return the index as a user gets it back from a file."""
    index = INDEXES[name][0]
    text = pd.read_csv(io.StringIO(pd.Series(0, index).to_csv()), index_col=0).index
    if isinstance(index, pd.DatetimeIndex):
        return pd.to_datetime(text, utc=True).tz_convert(index.tz)
    return pd.to_timedelta(text) if isinstance(index, pd.TimedeltaIndex) else text


@cache
def values_of(kind):
    return kind.y.to_numpy(), None if kind.X is None else kind.X[:LENGTH]


def result_of(model, y, X, has_filter=True):
    if has_filter:
        return model.filter(y, X)
    return model.fit(y, X, draws=20, tune=20, chains=1, seed=0, progressbar=False)


def assert_same(found, expected, X, index):
    assert repr(found) == repr(expected)
    few = {"draws": 2} if isinstance(expected, dlm.Filtered) else {}
    if few:
        assert found.loglik == pytest.approx(expected.loglik, rel=1e-12)
    ours, theirs = (result.forecast(AHEAD, X, seed=0, **few).mean for result in (found, expected))
    assert list(ours.indexes["time"]) == list(theirs.indexes["time"]) == list(index[N:])
    assert_allclose(ours, theirs, rtol=1e-12)


def assert_frequency_is_not_needed(model, values, X, name, path, has_filter=True):
    index, bare = INDEXES[name][0], through_csv(name)
    inputs = [None if X is None else X.set_axis(labels) for labels in (index, bare)]
    expected = result_of(model, pd.Series(values, index[:N]), inputs[0], has_filter)
    found = result_of(model, pd.Series(values, bare[:N]), inputs[1], has_filter)
    assert_same(found, expected, inputs[1], index)
    if path:
        found.save(path)
        assert_same(type(found).load(path), expected, inputs[1], index)


@pytest.mark.filterwarnings("ignore::bayes_dlm.DLMWarning")  # of chains this short, and of periods that count steps
@pytest.mark.parametrize("kind", EVEN, ids=repr)
def test_every_kind_of_model(kind, tmp_path):
    """Saving and sampling are slow, so the kinds take the indexes in turn for those."""
    for number, name in enumerate(INDEXES):
        is_its_turn = number % len(EVEN) == EVEN.index(kind)
        if "fair 0" in kind.model.states and name != "business days":
            continue
        if kind.has_filter or is_its_turn:
            path = tmp_path / "result.nc" if is_its_turn else None
            assert_frequency_is_not_needed(kind.model, *values_of(kind), name, path, kind.has_filter)


@pytest.mark.parametrize("name", INDEXES)
def test_the_components_that_follow_the_calendar(name, tmp_path):
    index, period = INDEXES[name]
    common = Level(sigma=0.1) + Step(index[30])
    choices = [common]
    if period:
        fair = Holidays({"fair": index[[9, 50, N + 1]].astype(str).str[:10]}, sigma=1)
        choices = [common + Fourier(period, 1, sigma=0) + fair]
        choices.append(common + Seasonal(period, sigma=0))
    for parts, path in zip(choices, (tmp_path / "result.nc", None), strict=False):
        model = DLM(parts, obs_sigma=1, interventions=[Intervention(index[N + 2], shift=3)])
        assert_frequency_is_not_needed(model, np.sin(np.arange(N) ** 2.0), None, name, path)


@pytest.mark.parametrize("index", [pd.period_range("1900", periods=N, freq="Y"), pd.RangeIndex(1900, 1900 + N)])
def test_a_year_may_be_a_numpy_integer(index):
    y = pd.Series(np.sin(np.arange(N) ** 2.0), index)
    found = [DLM(Level(sigma=1) + Step(at), obs_sigma=1).loglik(y) for at in (1930, np.int64(1930), np.int32(1930))]
    assert found[0] == found[1] == found[2]


@pytest.fixture(scope="module")
def gasoline():
    with resources.files("bayes_dlm.datasets").joinpath("data", "gasoline.csv").open() as file:
        return pd.read_csv(file, index_col=0, parse_dates=True)["y"]


def test_weekly_gasoline_from_its_file(gasoline):
    model = DLM(Level(sigma=0.1) + Fourier(52.18, 2, sigma=0), obs_sigma=1)
    assert gasoline.index.freq is None
    assert model.loglik(gasoline) == pytest.approx(-1380.5024, abs=1e-4)
    past, future = gasoline[:-52], gasoline[-52:]
    best = model.replace(level_sigma=None, obs_sigma=None).mle(past, starts=1)
    forecast = best.model.filter(past).forecast(52).to_frame()
    assert list(forecast.index) == list(future.index)
    assert (forecast["mean"] - future).std() < future.std()  # the harmonics explain part of the year


def test_auto_on_weekly_gasoline_from_its_file(gasoline):
    past, future = gasoline[-134:-4], gasoline[-4:]
    found = dlm.auto(past, draws=200, seed=0, progressbar=False)
    forecast = found.forecast(4).to_frame()
    assert list(forecast.index) == list(future.index) and "Fourier(period='year'" in found.code
    assert ((forecast["mean"] - future).abs() < 4 * forecast["sd"]).all()
