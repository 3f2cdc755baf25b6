"""Sensitivity to priors, and calibration."""

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Prior, Seasonal, Trend
from bayes_dlm.checks import calibration

QUIET = {"seed": 1, "progressbar": False}
QUICK = {"sampler": "independence", **QUIET}  # where the sampler is not the subject: it compiles no graph


def test_the_textbook_trap_is_caught(air, air_fit, nile_fit):
    vague = Prior("InverseGamma", alpha=0.001, beta=0.001)
    found = DLM(Trend() + Seasonal(12)).replace(trend_slope_variance=vague).fit(air, **QUICK).sensitivity()
    assert found.influential == ["trend_slope_variance"]
    assert "The prior on trend_slope_variance drives the answer" in found.verdict and "interval width" in found.verdict
    assert nile_fit.sensitivity().influential == air_fit.sensitivity().influential == []


def test_power_scaling_is_that_of_arviz_stats(nile_fit):
    posterior = nile_fit.idata.posterior["level_sigma"].to_dataset()
    tree = xr.DataTree.from_dict(
        {"posterior": posterior, "log_likelihood": nile_fit.log_likelihood().to_dataset(name="y")}
    )
    theirs = arviz_stats.psense(tree, group="likelihood")["level_sigma"]
    assert nile_fit.sensitivity().table.loc["level_sigma", "likelihood"] == pytest.approx(float(theirs), rel=0.02)


def test_reweighting_agrees_with_refitting(nile_fit):
    study = {"on the variance": {"level_variance": Prior("InverseGamma", alpha=2, beta=1500)}}
    cheap, dear = (
        nile_fit.try_priors(study, method=method).table.loc["on the variance"] for method in ("auto", "refit")
    )
    assert set(cheap["method"]) == {"reweighted"} and set(dear["method"]) == {"refit"}
    assert (
        abs(cheap["mean"] - dear["mean"]) < 4 * dear["sd"] * np.sqrt(1 / 1000 + 1 / 500)
    ).all()  # the effective draws of each
    assert cheap.loc["level_sigma", "mean"] < nile_fit.summary().loc["level_sigma", "mean"] - 5


def test_far_priors_and_fixed_values_are_refitted(nile_fit):
    table = nile_fit.try_priors(
        level_sigma=[Prior("HalfNormal", sigma=100), Prior("HalfNormal", sigma=1), 0.0], workers=1
    ).table
    rows = table.xs("obs_sigma", level="quantity")
    assert list(rows["method"]) == ["fit", "reweighted", "refit", "refit"] and rows["pareto_k"].iloc[2] > 0.7
    assert rows.index[1] == "level_sigma ~ HalfNormal(sigma=100)"
    with pytest.raises(ValueError, match="levl_sigma"):
        nile_fit.try_priors(levl_sigma=Prior("HalfNormal", sigma=1))


def test_a_prior_that_reaches_further_than_the_fitted_one_is_refitted(nile):
    fit = DLM(Level(discount=Prior("Uniform", lower=0.8, upper=1)), obs_sigma=125).fit(nile, **QUICK)
    table = fit.try_priors({"wide": {"level_discount": Prior("Uniform", lower=0.3, upper=1)}}).table
    assert (
        table.loc[("wide", "level_discount"), "method"] == "refit"
        and table.loc[("wide", "level_discount"), "mean"] < 0.8
    )


def test_the_prior_predictive(nile):
    found = DLM(Level(sigma=Prior("HalfNormal", sigma=1)), obs_sigma=0).prior_predictive(nile, draws=400, seed=0)
    assert stats.kstest(found.draws.diff("time").std("time"), "halfnorm").pvalue > 1e-3
    assert "unusual" in found.verdict
    assert_allclose(found.draws[:, 0], nile.iloc[0])


def test_calibration_passes_and_would_catch_a_wrong_prior(monkeypatch):
    model = DLM(Level(sigma=Prior("HalfNormal", sigma=1)), obs_sigma=Prior("HalfNormal", sigma=1))
    options = {"simulations": 100, "draws": 300, "tune": 200, "workers": 1, **QUIET}
    found = model.calibrate(20, **options)
    assert found.ranks.shape == (100, 5) and found.table["p_value"].min() > 1e-3
    draw = calibration.draw_parameters
    monkeypatch.setattr(
        calibration, "draw_parameters", lambda *given: {name: 3 * value for name, value in draw(*given).items()}
    )
    assert "not uniform for obs_sigma" in model.calibrate(20, **options | QUICK).verdict
    with pytest.raises(ValueError, match="depend on data"):
        DLM(Level()).calibrate(20)


@pytest.mark.parametrize(
    ("options", "name", "words"),
    [
        ({"obs_variance": dlm.Conjugate(200, 100)}, "obs_variance", "(Conjugate) drives the answer for obs_variance"),
        ({"start": dlm.NormalStart(0, 1)}, "start", "(NormalStart) drives the answer for obs_sigma, level_sigma"),
        ({"level_sigma": Prior("Uniform", lower=0, upper=5)}, "level_sigma", "piled against its prior's bound at 5"),
        ({"obs_variance": dlm.Conjugate(1, 1e4)}, None, "No prior"),
        ({"start": dlm.NormalStart(1100, 100**2)}, None, "No prior"),
        ({"level_sigma": Prior("Uniform", lower=0, upper=150)}, None, "No prior"),
    ],
)
def test_the_start_a_conjugate_prior_and_a_bound_are_examined(nile, options, name, words):
    found = DLM(Level()).replace(**options).fit(nile, **QUICK).sensitivity()
    assert found.influential == ([name] if name else []) and words in found.verdict


def test_a_start_that_decides_a_coefficient_is_named_with_every_parameter_fixed(nile):
    start = dlm.NormalStart([1100, 0], [1e6, 1])
    found = DLM(Level(sigma=40) + dlm.Step(1899), obs_sigma=120, start=start).fit(nile, **QUIET).sensitivity()
    assert found.influential == ["start"] and found.table.loc["step", "diagnosis"] == "the prior decides"


@pytest.mark.parametrize(
    ("components", "start", "row"),
    [
        (Level(sigma=40) + dlm.Step(1899), dlm.NormalStart([1100, 0], [1e6, 0]), "step"),
        (Level(sigma=0), dlm.NormalStart(0, 0), "level at 1970"),
        (dlm.Trend(sigma=(40, 0)), dlm.NormalStart([1100, 5], [1e6, 0]), "trend_slope"),
    ],
)
def test_a_start_without_variance_decides_a_state_that_nothing_moves(nile, components, start, row):
    found = DLM(components, obs_sigma=120, start=start).fit(nile, **QUIET).sensitivity()
    assert found.influential == ["start"] and found.table.loc[row, "start"] == np.inf


def test_gaps_do_not_shrink_the_prior_of_a_noise_that_does_not_accumulate():
    readings = pd.Series(np.random.default_rng(0).normal(size=36), pd.date_range("2020-01-01", periods=36, freq="30D"))
    model = DLM(Level() + dlm.ARMA(1))
    monthly, daily = (model.priors(y) for y in (readings, readings.asfreq("D")))
    for name, ratio in (("obs_sigma", 1), ("arma_sigma", 1), ("level_sigma", 30**-0.5)):
        assert daily[name].params["sigma"] == pytest.approx(ratio * monthly[name].params["sigma"])


def test_the_width_of_an_interval_is_that_of_the_reweighted_forecast():
    """A prior that moves the forecast moves the point from which its width is measured."""
    y = np.r_[np.random.default_rng(0).poisson(100, 30), 118, 124, 121]
    model = dlm.DGLM(dlm.Level(), method="exact")
    narrow = {"narrow": {"level_sigma": dlm.Prior("HalfNormal", sigma=0.005)}}
    fit = model.fit(y, seed=1, progressbar=False)
    found, refit = (fit.try_priors(narrow, method=how, workers=1).table.loc["narrow"] for how in ("auto", "refit"))
    assert (found["method"] == "reweighted").all()
    assert found["mean"].iloc[-1] == pytest.approx(refit["mean"].iloc[-1], abs=2)  # each end is a whole count
