"""Regressors of categories and of text, and whole tables from polars and pyarrow."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm

DAYS = pd.date_range("2024-01-01", periods=63, name="date")
CODES = np.random.default_rng(0).integers(3, size=63)
NAMES = np.array(["low", "high", "mid"])[CODES]
Y = pd.Series(np.array([0, 5, -2])[CODES] + 0.1 * np.random.default_rng(1).normal(size=63), DAYS, name="y")
MODEL = dlm.DLM(dlm.Level(sigma=0) + dlm.Regression("kind"), obs_sigma=0.1)
ORDER = ["low", "mid", "high", "unused"]


@pytest.mark.parametrize(
    ("X", "effects"),
    [
        (pd.DataFrame({"kind": pd.Categorical(CODES + 1)}, DAYS), {"2": 5, "3": -2}),
        (pd.DataFrame({"kind": pd.Categorical(NAMES, ORDER)}, DAYS), {"mid": -2, "high": 5}),
        (pd.DataFrame({"kind": NAMES}, DAYS), {"low": -5, "mid": -7}),
        ({"kind": [f" {name}" for name in NAMES]}, {"low": -5, "mid": -7}),
        (NAMES, {"low": -5, "mid": -7}),
        (pl.DataFrame({"kind": NAMES}), {"low": -5, "mid": -7}),
        (pl.DataFrame({"kind": pl.Series(NAMES, dtype=pl.Categorical)}), {"low": -5, "mid": -7}),
        (pl.DataFrame({"kind": pl.Series(NAMES, dtype=pl.Enum(ORDER))}), {"mid": -2, "high": 5}),
        (pa.table({"kind": pd.Categorical(NAMES, ORDER, ordered=True)}), {"mid": -2, "high": 5}),
        (pa.table({"kind": pa.array(CODES + 1).dictionary_encode()}), {"2": 5, "3": -2}),
    ],
)
def test_a_coefficient_for_each_level_but_the_first(X, effects):
    summary = MODEL.fit(Y, X, draws=200, seed=0).summary()
    assert list(summary.index) == [f"kind[{level}]" for level in effects]
    assert_allclose(summary["mean"], list(effects.values()), atol=0.15)


def test_it_equals_dummies_and_keeps_its_levels(tmp_path):
    X = pd.DataFrame({"kind": NAMES, "x": np.sin(np.arange(63.0))}, DAYS)
    dummies = pd.get_dummies(X, drop_first=True)
    ours = dlm.DLM(dlm.Level(sigma=0.1) + dlm.Regression(["kind", "x"], sigma=(0.2, 0)), obs_sigma=1)
    theirs = dlm.Regression(["kind_low", "kind_mid", "x"], sigma=(0.2, 0.2, 0))
    expected = dlm.DLM(dlm.Level(sigma=0.1) + theirs, obs_sigma=1).filter(Y[:60], dummies).forecast(3, dummies)
    ours.filter(Y[:30], X).save(tmp_path / "filter.nc")
    filtered = dlm.Filtered.load(tmp_path / "filter.nc").update(Y[30:31], X[30:31]).update(Y[31:60], X)
    reordered = X[60:].astype({"kind": pd.CategoricalDtype(ORDER)})
    pd.testing.assert_frame_equal(filtered.forecast(3, reordered).to_frame(), expected.to_frame())
    with pytest.raises(ValueError, match="new level 'vast' at 2024-03-02.*high, low, mid"):
        filtered.forecast(2, {"kind": ["low", "vast"], "x": [0, 0]})
    with pytest.raises(ValueError, match="'kind' of X has no value at 2024-03-02"):
        filtered.forecast(2, {"kind": ["low", np.nan], "x": [0, 0]})


def test_a_filter_without_data_takes_its_levels_from_the_first():
    model = MODEL.replace(start=dlm.NormalStart(0, 100))
    assert model.filter().update(Y, {"kind": NAMES}).loglik == pytest.approx(model.loglik(Y, {"kind": NAMES}))


def test_a_level_seen_only_in_a_gap_has_no_coefficient():
    filtered = MODEL.filter(Y.where(NAMES != "mid"), {"kind": NAMES})
    assert filtered.model.states == ["level", "kind[low]"]
    assert filtered.forecast_mean[NAMES == "mid"].isnull().all()


@pytest.mark.parametrize("odd", ["1,5", "n/a", "12%", "$3"])
def test_numbers_as_text_are_not_categories(odd):
    assert MODEL.filter(Y, {"kind": CODES.astype(str)}).model.states == ["level", "kind"]
    with pytest.raises(ValueError, match="not a real number"):
        MODEL.filter(Y, {"kind": [odd, *CODES[1:].astype(str)]})
    with pytest.raises(ValueError, match="'low' at every observation"):
        MODEL.filter(Y, {"kind": ["low"] * 63})


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda frame: pl.from_pandas(frame).lazy()])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_table_brings_its_own_dates(convert, zone):
    frame = Y.to_frame().assign(kind=NAMES).tz_localize(zone)
    model = dlm.DLM(MODEL.components + dlm.Seasonal("week", sigma=0), obs_sigma=0.1)
    expected = model.filter(frame["y"][:60], frame).forecast(3, frame).to_frame()
    y, X = frame[["y"]].reset_index(), convert(frame[::-1].reset_index())
    found = model.filter(convert(y[:59]), X).update(convert(y[59:60].reset_index(drop=True)), X).forecast(3, X)
    assert_allclose(found.to_frame(), expected)
    assert (found.to_frame().index == expected.index).all()


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_many_series_from_a_table(convert):
    options = {"steps": 3, "draws": 4, "workers": 1, "progressbar": False}
    long = pd.concat([Y.reset_index().assign(shop=shop, kind=NAMES) for shop in "ab"], ignore_index=True)
    past, future = (rows.reset_index(drop=True) for _, rows in long.groupby(long["date"] >= DAYS[60]))
    expected = dlm.fit_many(MODEL, past, by="shop", time="date", future=future, **options).forecasts
    for time in ("date", None):
        found = dlm.fit_many(MODEL, convert(past), by="shop", time=time, future=convert(future), **options)
        pd.testing.assert_frame_equal(found.forecasts, expected)
    wide = convert(pd.DataFrame({"a": Y, "b": -Y}).reset_index())
    fits = dlm.fit_many(dlm.DLM(dlm.Level(sigma=1), obs_sigma=1), wide, **options)
    assert list(fits) == ["a", "b"] and fits.forecasts["time"][0] == pd.Timestamp("2024-03-04")


def test_a_tables_times_are_held_to_as_an_index_is():
    X = pl.DataFrame({"date": DAYS[::-1], "kind": NAMES[::-1]})
    with pytest.raises(ValueError, match="not of the same kind"):
        MODEL.filter(Y.tz_localize("UTC"), X)
    with pytest.raises(ValueError, match="no value at 2024-03-04"):
        MODEL.filter(Y, X).forecast(3, X[:3])
    counted = pl.DataFrame({"time": range(63), "y": Y.to_numpy(), "kind": NAMES})
    assert MODEL.loglik(counted.drop("kind"), counted.reverse()) == pytest.approx(MODEL.loglik(Y, X))


def test_a_backtest_may_begin_before_the_first_level_does():
    X = pd.DataFrame({"kind": np.where(np.arange(63) == 60, "absent", NAMES)}, DAYS)
    scores = MODEL.backtest(Y, X, horizon=3, origins=[DAYS[40]], draws=5, progressbar=False).scores
    assert_allclose(scores["mean"], MODEL.filter(Y[:41], X).forecast(3, X).mean)
    assert (
        len(MODEL.replace(obs_sigma=None).fit(Y, X, sampler="independence", seed=0, progressbar=False).lfo(58).table)
        == 4
    )
