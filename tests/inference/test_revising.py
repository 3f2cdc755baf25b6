"""A fit with more data, and forecasts from an earlier origin."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DGLM, DLM, Intervention, Level, Regression, Seasonal, Trend
from tests.inference.test_fit import assert_healthy

QUICK = {"sampler": "independence", "seed": 1, "progressbar": False}
BELTS = dlm.datasets.load("seatbelts").assign(half=lambda frame: np.where(frame.index.month < 6, "early", "late"))


def how(fit):
    return fit.idata.sample_stats.attrs["update"]


def assert_same_posterior(found, expected):
    first, second = found.summary(), expected.summary()
    for moment in ("mean", "sd"):
        error = np.hypot(first[f"mcse_{moment}"], second[f"mcse_{moment}"])
        assert ((first[moment] - second[moment]).abs() < 4 * error).all()


def test_an_update_agrees_with_a_refit(tmp_path):
    y, model = np.log(BELTS["y"]), DLM(Level() + Seasonal(12, sigma=0) + Regression("log_petrol_price"))
    early = model.fit(y[:150], BELTS, **QUICK)
    later = early.update(y[150:160], BELTS)
    assert how(later) == "reweighted" and len(early.forecast(1, BELTS).plot().lines[0].get_xdata()) == 120
    assert later.model.priors(y, BELTS) == model.priors(y[:150], BELTS)
    assert_same_posterior(later, later.model.fit(y[:160], BELTS, **QUICK))
    later.save(tmp_path / "later.nc")
    assert_allclose(dlm.Fit.load(tmp_path / "later.nc").forecast(2, BELTS).mean, later.forecast(2, BELTS).mean)


def test_surprising_data_force_a_refit_and_so_do_many_small_updates(nile):
    fit = DLM(Level()).fit(nile[:40], draws=500, **QUICK)
    assert how(fit.update([3000.0, 100, 3000])) == "refit"
    methods = []
    for first in range(40, 100, 4):
        fit = fit.update(nile[first : first + 4])
        methods.append(how(fit))
    assert 0 < methods.count("refit") < 5
    assert_healthy(fit)
    assert_same_posterior(fit, fit.model.fit(nile, **QUICK))
    assert how(fit.update(np.nan)) == "reweighted" and fit.update([]).summary().equals(fit.summary())


def test_an_origin_filters_the_states_up_to_it():
    y = np.log(BELTS["y"])
    parts = Trend(damping=0.9, sigma=(0.02, 0.001)) + Regression(["log_petrol_price", "half"])
    model = DLM(parts, obs_sigma=0.1, interventions=Intervention("1980-06", shift=0.2, component="trend_level"))
    fit = model.fit(y, BELTS, draws=5, **QUICK)
    expected = model.filter(y[:"1980-03"], BELTS).forecast(6, BELTS)
    for found in (fit.forecast(6, origin="1980-03-01"), fit.forecast(6, BELTS, origin="1980-03-01")):
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
        assert_allclose(pickle.loads(pickle.dumps(found)).components.sum("component"), expected.mean)
    for origin in ("1960-01-01", "1990-01-01"):
        with pytest.raises(ValueError, match="origin"):
            fit.forecast(1, origin=origin)
    with pytest.raises(ValueError, match="1985-01"):
        fit.forecast(3, origin="1984-11-01")


def test_an_origin_for_models_with_latent_variables():
    y = pd.Series(np.r_[np.full(20, 3), np.full(20, 30)])
    model = DGLM(Level(sigma=0.3), method="exact")
    found, expected = model.fit(y, **QUICK).forecast(1, origin=19), model.fit(y[:20], **QUICK).forecast(1)
    assert found.mean.item() == pytest.approx(expected.mean.item(), abs=4 * np.sqrt(expected.signal_var.item() / 1500))
    with pytest.raises(ValueError, match="use backtest"):
        DLM(Level(sigma=1), obs_sigma=1, obs_dof=4).fit(y, draws=5, tune=5, **QUICK).forecast(1, origin=19)


def test_a_forecasts_components_are_the_smoothed_ones_over_a_gap():
    y = np.log(BELTS["y"])
    model = DLM(Trend(sigma=0.01) + Seasonal(12, sigma=0.01) + Regression("log_petrol_price"), obs_sigma=0.1)
    expected = model.smooth(y.where(y.index < "1984"), BELTS).components[-12:]
    assert_allclose(model.filter(y[:"1983"], BELTS).forecast(12, BELTS).components, expected)
    unseen = DLM(Level(sigma=0.1) + Regression("law"), obs_sigma=0.1).filter(y[:"1982"], BELTS).forecast(2, BELTS)
    assert unseen.components.isnull().to_numpy().tolist() == [[False, False], [False, True]]


def test_an_update_of_counts_may_bring_a_new_season():
    y = pd.Series(np.random.default_rng(0).poisson(5, 35), pd.date_range("2024-01-01", periods=35), float)
    y.iloc[6:28:7] = np.nan
    model = DGLM(Level(discount=0.95) + Seasonal("week", sigma=0))
    updated = model.fit(y[:21], **QUICK).update(y[21:26]).update(y[26:])
    assert_allclose(updated.forecast(1).mean, model.filter(y).forecast(1).mean)


def test_an_origin_may_come_before_the_base_level():
    y, X = BELTS["y"].to_numpy()[:20], pd.DataFrame({"g": list("bc" * 8 + "aaaa")})
    model = DLM(Level(sigma=50) + Regression("g"), obs_sigma=100)
    fit = model.fit(y, X, **QUICK)
    with pytest.warns(dlm.DLMWarning, match="cannot forecast 16"):
        found = fit.forecast(3, origin=13).mean
    assert_allclose(found, [*model.filter(y[:14], X[:14]).forecast(2, X[14:16]).mean, np.nan])


def test_an_origin_before_a_step_in_counts_gets_a_warning():
    fit = DGLM(Level(discount=0.95) + dlm.Step(5)).fit([3, 4, 2, 5, 3, 9, 8], **QUICK)
    with pytest.warns(dlm.DLMWarning, match="cannot forecast 5"):
        fit.forecast(2, origin=3)
