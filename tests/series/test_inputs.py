"""Data as users have it, at every entry point."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Regression, Seasonal

MODEL = DLM(Level(sigma=1), obs_sigma=2)
WITH_X = DLM(Level(sigma=1) + Regression(["a", "b"]), obs_sigma=2)
DAYS = pd.date_range("2024-01-01", periods=45)
Y = pd.Series(np.round(10 * np.sin(np.arange(40.0))), DAYS[:40])
X = pd.DataFrame({"a": np.cos(np.arange(45.0)), "b": np.arange(45.0) % 3}, DAYS)


def observe(model, y, X):
    with pm.Model():
        return model.observe("y", y, X).tag.bayes_dlm.data.get_value()


# Each gives numbers that depend on every value and on its place.
ENTRIES = {
    "loglik": lambda m, y, X: m.loglik(y, X),
    "filter": lambda m, y, X: m.filter(y, X).mean,
    "smooth": lambda m, y, X: m.smooth(y, X).mean,
    "sample_states": lambda m, y, X: m.sample_states(y, X, draws=2, seed=0),
    "fit": lambda m, y, X: m.fit(y, X, draws=2, chains=1, seed=0).states(),
    "mle": lambda m, y, X: m.replace(obs_sigma=None, level_sigma=0).mle(y, X, starts=1).loglik,
    "to_pymc": lambda m, y, X: m.to_pymc(y, X)["y"].tag.bayes_dlm.data.get_value(),
    "observe": observe,
    "profile": lambda m, y, X: m.profile(y, X, level_sigma=[1]).table,
    "backtest": lambda m, y, X: m.backtest(y, X, origins=1, draws=2).table["log_score"],
    "prior_predictive": lambda m, y, X: m.prior_predictive(y, X, draws=2, seed=0).draws[:, :7],
    "model_probabilities": lambda m, y, X: dlm.model_probabilities({"m": m}, y, X).one_step,
    "quadratic": lambda m, y, X: dlm.classical.quadratic_variances(m.replace(level_sigma=0), y, X).estimates,
    "whittaker": lambda m, y, X: dlm.whittaker(y, 2, 1).trend if X is None else m.loglik(y, X),
}
entries = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
GAPPY = Y.where(np.arange(40) != 7)


@entries
def test_every_container_gives_the_same_result(entry):
    forms = [
        list(GAPPY),
        [None if np.isnan(v) else Decimal(v) for v in GAPPY],
        np.ma.masked_equal(GAPPY.fillna(-99).astype(int).to_numpy(), -99),
        GAPPY.to_numpy()[:, None],
        GAPPY.astype("Int64"),
        GAPPY.astype("float32"),
        GAPPY.astype("category"),
        GAPPY.to_frame(),
        xr.DataArray(GAPPY, dims="date"),
        GAPPY.set_axis(Y.index.strftime("%Y-%m-%d")),
        GAPPY.set_axis(Y.index.strftime("%d/%m/%Y")),
        GAPPY.set_axis(Y.index.strftime("%d %b %Y")),
        GAPPY.set_axis(Y.index.date),
        GAPPY.to_period(),
    ]
    expected = entry(MODEL, GAPPY, None)
    for form in forms:
        assert_allclose(entry(MODEL, form, None), expected)


@entries
def test_missing_and_shuffled_rows_are_mended_with_a_warning(entry):
    expected, order = entry(WITH_X, GAPPY, X), np.random.default_rng(0).permutation(40)
    for rows, message in (
        (np.r_[:7, 8:40], "no rows for 2024-01-08"),
        (order, "sorted"),
        (np.arange(40)[::-1], "sorted"),
    ):
        for regressors in (X, X.to_numpy()[rows]):
            with pytest.warns(dlm.DLMWarning, match=message):
                found = entry(WITH_X, GAPPY.iloc[rows], regressors)
            assert_allclose(np.where(np.isnan(np.asarray(found)), expected, found), expected)


def spoil(value):
    return Y.astype(object).where(Y.index != "2024-01-05", value)


@entries
def test_bad_series_are_named(entry):
    irregular = Y.index.where(Y.index != "2024-01-05", pd.Timestamp("2024-01-05 07:00"))
    for y, message in [
        (spoil("1,5"), "'1,5' at 2024-01-05"),
        (spoil(np.inf), "infinite at 2024-01-05"),
        (spoil(1j), "1j at 2024-01-05"),
        (Y * np.nan, "All 40 values"),
        (pd.concat([Y, Y[4:5]]), "duplicate labels: 2024-01-05"),
        (Y.set_axis(irregular), "irregular.*2024-01-05"),
        (Y[:12].set_axis([f"{k:02}/01/2024" for k in range(1, 13)]), "02/01/2024.*day-first or month-first"),
        (Y.set_axis(Y.index.strftime("%Y%m%d").astype(int)), "dates written as numbers"),
        (Y[:3].set_axis(["a", "b", "c"]), "a, b, c"),
        (Y.set_axis(Y.index.where(Y.index != "2024-01-05")), "no label in rows 4"),
        (pd.concat([Y, Y], axis=1, keys=["a", "a"]), "one column named a" if entry is observe else "one series"),
        (Y.to_frame().stack(), "several levels"),
        (pd.Series(Y.index), "not a real number"),
        ("nile.csv", "one series"),
    ]:
        with pytest.raises(ValueError, match=message):
            entry(MODEL, y, None)


@entries
def test_regressors(entry):
    holed, lost = X.copy(), Y.index[[10, 11, 20]]
    holed.loc[lost, "b"] = np.nan
    y = Y.where(~Y.index.isin(lost))
    expected = entry(WITH_X, y, X)
    for form in (
        holed,
        X[["b", "a"]][::-1],
        dict(X[:40].items()),
        X[:40].to_numpy(),
        X.to_xarray(),
        X[:40].reset_index(),
        X.assign(c="text"),
    ):
        found = np.asarray(entry(WITH_X, y, form))
        assert_allclose(np.where(np.isnan(found), expected, found), expected)
    for series, form, message in [
        (Y, holed, "'b' of X has no value at 2024-01-11, 2024-01-12, 2024-01-21"),
        (Y, X.rename(columns={"b": "B"}), "no column named 'b'.*a, B"),
        (Y, X[:39].to_numpy(), "39 rows.*2024-02-09"),
        (Y, X.assign(b=spoil("1,5")), "'b' of X has '1,5' at 2024-01-05"),
        (Y, X.assign(a=np.inf), "'a' of X is infinite"),
        (Y, X.tz_localize("UTC"), "not of the same kind"),
        (Y[:2], X, "too short|needs data before"),
    ]:
        with pytest.raises(ValueError, match=message):
            entry(WITH_X, series, form)


def test_x_is_neither_assumed_nor_ignored():
    with pytest.raises(ValueError, match="needs X, with the columns a, b"):
        WITH_X.filter(Y)
    with pytest.raises(ValueError, match="no Regression"):
        MODEL.filter(Y, X)


@pytest.mark.parametrize("result", [WITH_X.filter(Y, X), WITH_X.fit(Y, X, draws=5, seed=0)], ids=["filtered", "fit"])
def test_future_regressors(result):
    expected = result.forecast(5, X[40:]).mean
    for form in (X, X[40:][["b", "a"]], X[40:].to_numpy(), X[40:].reset_index(drop=True)):
        assert_allclose(result.forecast(5, form).mean, expected)
    assert_allclose(result.forecast(1, X.iloc[40]).mean, expected[:1])
    for short in (X[40:44], X[40:44].to_numpy()):
        with pytest.raises(ValueError, match="2024-02-14"):
            result.forecast(5, short)
    single = DLM(Level(sigma=1) + Regression("a"), obs_sigma=2).filter(Y, X["a"])
    assert_allclose(single.forecast(5, X["a"][40:]).mean, single.forecast(5, X[40:]).mean)
    with pytest.raises(ValueError, match="no column named 'a'"):
        single.forecast(5, X["b"][40:])


INDEXES = {
    "days": DAYS,
    "business days": pd.bdate_range("2024-01-03", periods=45),
    "six-day weeks": pd.bdate_range("2024-01-03", periods=45, freq="C", weekmask="Mon Tue Wed Thu Fri Sat"),
    "weeks": pd.date_range("2024-01-05", periods=45, freq="W-FRI"),
    "month starts": pd.date_range("2020-01-01", periods=45, freq="MS"),
    "month ends": pd.date_range("2020-02-29", periods=45, freq="ME"),
    "business month ends": pd.date_range("2020-02-28", periods=45, freq="BME"),
    "mid-month": pd.date_range("2020-01-15", periods=45, freq=pd.DateOffset(months=1)),
    "quarters": pd.date_range("2010-02-01", periods=45, freq="3MS"),
    "year ends": pd.date_range("1970-12-31", periods=45, freq="YE"),
    "quarter hours": pd.date_range("2024-01-01", periods=45, freq="15min"),
    "hours over a clock change": pd.date_range("2024-10-26 08:00", periods=45, freq="h", tz="Europe/London"),
    "days over a clock change": pd.date_range("2024-03-10", periods=45).tz_localize("Europe/Berlin"),
    "days up to a clock change": pd.date_range("2024-02-19", periods=45).tz_localize("Europe/Berlin"),
    "fixed offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    "periods": pd.period_range("2015Q2", periods=45, freq="Q"),
    "years": pd.Index(np.arange(1950, 1995)),
    "decades": pd.Index(np.arange(1500, 1950, 10)),
    "fractional years": pd.Index(1990 + np.arange(45) / 4),
    "durations": pd.timedelta_range(0, periods=45, freq="30s"),
}


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(INDEXES)),
    st.sampled_from(["float64", "Float64", "object"]),
    st.sets(st.integers(1, 38), max_size=4),
    st.integers(-12, 12),
    st.integers(30, 39),
)
@pytest.mark.filterwarnings("ignore:y has no rows")
def test_any_index_dtype_gaps_and_scale(kind, dtype, dropped, power, cut):
    index, scale, kept = INDEXES[kind], 10.0**power, np.setdiff1d(np.arange(40), list(dropped))
    y = pd.Series(Y.to_numpy()[kept] * scale, pd.Index(list(index[kept]))).astype(dtype)
    model, plain = (
        DLM(Level(sigma=scale), obs_sigma=2 * scale),
        MODEL.filter(np.where(np.isin(np.arange(40), kept), Y, np.nan)),
    )
    for filtered in (model.filter(y), model.filter(y[kept < cut]).update(y[kept >= cut])):
        forecast = filtered.forecast(5).mean
        assert list(filtered.mean.indexes["time"]) + list(forecast.indexes["time"]) == list(index)
        assert_allclose(forecast / scale, plain.forecast(5).mean)


@pytest.mark.parametrize("kind", INDEXES)
def test_every_index_is_saved_plotted_and_taken_by_pymc(kind, tmp_path):
    index = INDEXES[kind]
    model = DLM(Level(sigma=1) + dlm.Step(index[20]), obs_sigma=2, interventions=[dlm.Intervention(index[42], shift=3)])
    fit = model.fit(Y.set_axis(index[:40]), draws=3, chains=1, seed=0)
    fit.save(tmp_path / "fit.nc")
    forecast = dlm.Fit.load(tmp_path / "fit.nc").forecast(5)
    xr.testing.assert_identical(forecast.draws, fit.forecast(5).draws)
    assert list(forecast.mean.indexes["time"]) == list(index[40:])
    assert_allclose(np.diff(forecast.mean), [0, 3, 0, 0], atol=1e-9)
    assert len(model.to_pymc(Y.set_axis(index[:40])).coords["time"]) == 40
    assert len(forecast.plot().lines[0].get_xdata()) == 40
    dlm.plots.style.plt.close("all")


def test_new_data_must_follow_the_old():
    filtered = MODEL.filter(Y[:30])
    for y in (Y[29:], Y[30:].shift(12, "h")):
        with pytest.raises(ValueError, match="must follow 2024-01-30"):
            filtered.update(y)
    assert filtered.update(list(Y[30:])).loglik == pytest.approx(MODEL.loglik(Y))
    assert filtered.mean.sizes["time"] == 30


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_weekday_effect_changes_at_midnight(zone):
    hours = pd.date_range(
        "2024-02-21 13:00", periods=24 * 24, freq="h", tz=zone
    )  # a Wednesday; clocks change on day 18
    truth = pd.Series(hours.day_of_week**2.0, hours)
    model = DLM(Level(sigma=0) + Seasonal(7, 24, sigma=0), obs_sigma=1)
    filtered = model.filter(truth[:300]).update(truth[300:350])
    assert_allclose(model.smooth(truth).signal, truth, atol=1e-8)
    assert_allclose(filtered.forecast(len(hours) - 350).mean, truth[350:], atol=1e-8)


def test_results_share_no_memory_with_the_input_or_each_other():
    y = Y.to_numpy(copy=True)
    filtered, expected = MODEL.filter(y), MODEL.filter(Y).table().to_numpy()
    y[:] = 0
    for name in ("mean", "cov", "forecast_mean", "residuals", "gain"):
        getattr(filtered, name).values[...] = 0
    assert_allclose(filtered.table(), expected)


def test_datasets_carry_their_origin():
    for name in dlm.datasets.names():
        data = dlm.datasets.load(name)
        assert data.attrs["origin"] and len(data) > 60


@pytest.mark.filterwarnings("ignore:The rows of y")
def test_row_numbers_are_labels_only_when_both_sides_have_them():
    y, x, order = Y.reset_index(drop=True), X[:40].reset_index(drop=True), np.random.default_rng(0).permutation(40)
    for series, regressors in [
        (y.iloc[order], x),
        (y.iloc[order], x.to_numpy()[order]),
        (y.to_numpy(), x.set_axis(order)),
        (y.to_numpy(), x.set_axis(x.index + 1)),
        (y.set_axis(y.index + 1), x),
        (y, X.reset_index()),
    ]:
        assert WITH_X.loglik(series, regressors) == pytest.approx(WITH_X.loglik(Y, X))
    with pytest.raises(ValueError, match="41 rows and 40"):
        WITH_X.loglik(y.set_axis(y.index + 1), X[:41].to_numpy())
    assert_allclose(WITH_X.filter(list(y), x).forecast(5, X[40:]).mean, WITH_X.filter(Y, X).forecast(5, X).mean)
