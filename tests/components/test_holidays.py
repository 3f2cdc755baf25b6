"""Holidays, against a dense regression with a normal prior."""

import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm.components.holiday_dates import national_dates
from bayes_dlm.solvers.problem import Problem
from tests.cases import assert_gradient_matches

DAYS = pd.date_range("2022-01-10", "2023-11-30")
FEASTS = {"fair": ["2022-03-01", "2022-03-02", "2023-03-01", "2024-03-01"], "jubilee": "2023-12-05"}
Y = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)) - 6.0 * DAYS.isin(pd.to_datetime(FEASTS["fair"])), DAYS)


def design(part, index):
    problem = Problem.read(dlm.DLM(part), pd.Series(np.arange(len(index)), index))
    return pd.DataFrame(problem.packed.known().F, index, problem.spec.states)


@pytest.mark.parametrize("start", [dlm.DiffuseStart(), dlm.NormalStart(1, 3), dlm.ConsistentStart(10)], ids=repr)
def test_it_is_a_regression_with_a_normal_prior(start):
    model = dlm.DLM(dlm.Holidays(FEASTS, 1, 1, sigma=2), obs_sigma=1, start=start)
    dates = {
        "fair -1": ["2022-02-28", "2023-02-28"],
        "fair": FEASTS["fair"],
        "fair +1": ["2022-03-03", "2023-03-02"],
    }
    X = np.column_stack([DAYS.isin(pd.to_datetime(days)) for days in dates.values()]) * 1.0
    assert model.loglik(Y) == pytest.approx(stats.multivariate_normal(cov=np.eye(len(Y)) + 4 * X @ X.T).logpdf(Y))
    effects = model.filter(Y).last_mean.sel(state=list(dates))
    assert_allclose(effects, np.linalg.solve(X.T @ X + np.eye(3) / 4, X.T @ Y))


@pytest.mark.parametrize("level", [dlm.Level(sigma=0.1), dlm.Trend(discount=0.95)], ids=repr)
def test_gradient(level):
    assert_gradient_matches(dlm.DLM(level + dlm.Holidays(FEASTS, sigma=2), obs_sigma=1), Y[:100])


def test_a_holiday_not_yet_seen_adds_its_prior_to_a_forecast():
    model = dlm.DLM(dlm.Level(sigma=0) + dlm.Holidays(FEASTS, sigma=20), obs_sigma=1)
    forecast = model.filter(Y).forecast(["2023-12-04", "2023-12-05", "2024-03-01"])
    assert forecast.mean[0] == forecast.mean[1] and forecast.mean[2].item() == pytest.approx(-6, abs=2)
    assert (forecast.var[1] - forecast.var[0]).item() == pytest.approx(400)


def test_the_summary_lists_each_effect_and_a_saved_fit_keeps_its_dates(tmp_path, monkeypatch):
    y = Y - 8 * (DAYS.strftime("%m-%d") == "07-04")
    model = dlm.DLM(dlm.Level(sigma=0) + dlm.Holidays("US", after=1), obs_sigma=1)
    fit = model.fit(y, sampler="independence", draws=300, seed=1, progressbar=False)
    summary = fit.summary()
    assert {"holidays_sigma", "Independence Day", "Thanksgiving Day +1"} <= set(summary.index)
    assert summary.loc["Independence Day", "mean"] == pytest.approx(-8, abs=3)
    fit.save(tmp_path / "fit.nc")
    expected = fit.forecast(400, draws=8).to_frame()

    national_dates.cache_clear()
    for name in ("country_holidays", "list_supported_countries"):
        monkeypatch.delattr(holidays, name)
    loaded = dlm.Fit.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.forecast(400, draws=8).to_frame(), expected)
    pd.testing.assert_frame_equal(loaded.summary(), summary)
    assert loaded.model == model and np.isfinite(loaded.model.replace(holidays_sigma=1).loglik(y))
    with pytest.raises(ValueError, match="kept for 20 years"):
        loaded.forecast(["2050-01-01"])


def test_it_covers_the_local_day():
    hours = pd.date_range("2023-12-24", "2023-12-27", freq="h", tz="America/New_York")
    assert np.array_equal(design(dlm.Holidays("us"), hours)["Christmas Day"], hours.day == 25)
    with pytest.warns(dlm.DLMWarning, match="only the step at midnight.*Holidays"):
        design(dlm.Pulse("2023-12-25"), hours)
    assert design(dlm.Pulse("2023-12-25 00:00"), hours)["pulse"].sum() == 1


@pytest.mark.parametrize(
    ("index", "shares"),
    [
        (pd.date_range("2022-02-20", periods=3, freq="W-SUN"), [0, 0, 2 / 7]),
        (pd.date_range("2022-02-21", periods=3, freq="W-MON"), [0, 2 / 7, 0]),
        (pd.date_range("2022-02-22", periods=3, freq="W-TUE"), [0, 1 / 7, 1 / 7]),
        (pd.period_range("2022-02-22", periods=3, freq="W-MON"), [0, 2 / 7, 0]),
        (pd.date_range("2022-02-15", periods=3, freq="SMS"), [0, 2 / 14, 0]),
        (pd.date_range("2022-02-28", periods=3, freq="SME"), [0, 2 / 15, 0]),
        (pd.date_range("2022-02-01", periods=3, freq="MS"), [0, 2 / 31, 0]),
        (pd.date_range("2022-02-01", periods=3, freq="BME"), [0, 2 / 31, 0]),
        (pd.date_range("2021-12-01", periods=3, freq="QE"), [0, 2 / 90, 0]),
        (pd.date_range("2021-10-01", periods=3, freq="QS"), [0, 2 / 90, 0]),
        (pd.period_range("2021-12", periods=3, freq="Q"), [0, 2 / 90, 0]),
    ],
)
def test_it_takes_its_share_of_a_longer_step(index, shares):
    assert_allclose(design(dlm.Holidays(FEASTS), index)["fair"], shares)


def test_regions_and_estimated_dates():
    assert "Epiphany" in design(dlm.Holidays("DE-BY"), DAYS) and "Epiphany" not in design(dlm.Holidays("DE"), DAYS)
    assert [name for name in design(dlm.Holidays("TR"), DAYS) if "Fitr" in name] == ["Eid al-Fitr"]


def test_in_a_count_model_and_in_continuous_time():
    y = pd.Series(np.random.default_rng(0).poisson(np.where(Y < -3.5, 5, 50)), DAYS)
    counts = dlm.DGLM(dlm.Level(discount=0.99) + dlm.Holidays(FEASTS, sigma=2))
    assert_allclose(counts.filter(y).forecast(["2024-02-29", "2024-03-01"], seed=0).mean, [50, 5], atol=4)
    assert_gradient_matches(counts, y[:100])
    plain, timed = (
        dlm.DLM(dlm.Level(sigma=0.1) + dlm.Holidays("US", sigma=2), obs_sigma=1, time_unit=u) for u in (None, "1D")
    )
    holed = Y.where(np.arange(len(Y)) % 3 != 1)
    assert timed.loglik(holed.dropna()) == pytest.approx(plain.loglik(holed))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dlm.Holidays("Narnia"), "Unknown country 'Narnia'"),
        (lambda: dlm.Holidays("US-ZZ"), "Unknown region 'ZZ' of US. Choose from: AK"),
        (lambda: dlm.Holidays(["2024-01-01"]), "dict of names to dates"),
        (lambda: dlm.Holidays(holidays.US(years=2024)), "takes a country code"),
        (lambda: dlm.Holidays({"fair": []}), "one or more dates"),
        (lambda: dlm.Holidays({"fair": [3]}), "one or more dates"),
        (lambda: dlm.Holidays({"fair": ["01/02/2024"]}), "day-first or month-first"),
        (lambda: dlm.Holidays("US", label="Sunday"), "Unknown label 'Sunday'. Choose from: start, end"),
        (lambda: dlm.Holidays("US", before=-1), "before must be a whole number"),
        (lambda: dlm.DLM(dlm.Level() + dlm.Holidays("US")).fit(Y.to_numpy()), "y has no dates"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_discount_on_the_whole_model_leaves_the_holidays_alone():
    model = dlm.DLM(dlm.Level(sigma=0) + dlm.Holidays(FEASTS, sigma=3), obs_sigma=1)
    filtered = model.replace(interventions=dlm.Intervention("2023-06-01", discount=0.1)).filter(Y)
    assert filtered.last_cov.sel(state="jubilee", other_state="jubilee") == pytest.approx(9)
