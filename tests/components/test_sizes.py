"""A component that is past the limit on states is refused before anything of its size is built."""

import tracemalloc

import pandas as pd
import pytest

import bayes_dlm as dlm

HUGE = 10**6


@pytest.mark.parametrize(
    "build",
    [
        lambda: dlm.Seasonal(HUGE),
        lambda: dlm.Fourier(2 * HUGE, HUGE),
        lambda: dlm.Fourier("year", 10**30),
        lambda: dlm.Fourier("year", range(HUGE, 0, -2)),
        lambda: dlm.Trend(HUGE),
        lambda: dlm.ARMA(HUGE),
        lambda: dlm.ARMA(1, HUGE),
        lambda: dlm.ARTrend(HUGE),
        lambda: dlm.ARTrend(2, lag=HUGE),
        lambda: dlm.Holidays({"fair": "2024-03-01"}, before=HUGE),
        lambda: dlm.Holidays({"fair": "2024-03-01", "feast": "2024-09-01"}, after=1000),
    ],
)
def test_it_is_refused_at_once(build):
    tracemalloc.start()
    try:
        with pytest.raises(dlm.limits.TooLargeError, match="MAX_STATES"):
            build()
        assert tracemalloc.get_traced_memory()[1] < HUGE
    finally:
        tracemalloc.stop()


def test_a_countrys_holidays_are_counted_when_it_meets_the_dates():
    model = dlm.DLM(dlm.Holidays("US", before=500, sigma=1), obs_sigma=1)
    with pytest.raises(dlm.limits.TooLargeError, match="before and after"):
        model.filter(pd.Series(1.0, pd.date_range("2024-01-01", periods=9)))


def test_the_limit_itself_is_allowed(monkeypatch):
    monkeypatch.setattr(dlm.limits, "MAX_STATES", 11)
    parts = [dlm.Seasonal(12), dlm.Fourier(12, 6), dlm.Trend(11), dlm.ARMA(11, 10), dlm.ARTrend(1, 11)]
    assert [len(dlm.DLM(part).states) for part in parts] == [11] * 5
    with pytest.raises(ValueError, match="harmonics 1 to 6"):
        dlm.Fourier(12, 10**9)
