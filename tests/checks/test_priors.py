"""Sensitivity to priors, and calibration."""

import arviz_stats
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from bayes_dlm import DLM, Level, Prior, Seasonal, Trend
from bayes_dlm.checks import calibration

QUIET = {"seed": 1, "progressbar": False}


def test_the_textbook_trap_is_caught(air, air_fit, nile_fit):
    vague = Prior("InverseGamma", alpha=0.001, beta=0.001)
    found = DLM(Trend() + Seasonal(12)).replace(trend_slope_variance=vague).fit(air, **QUIET).sensitivity()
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
    fit = DLM(Level(discount=Prior("Uniform", lower=0.8, upper=1)), obs_sigma=125).fit(nile, **QUIET)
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
    assert "not uniform for obs_sigma" in model.calibrate(20, **options).verdict
    with pytest.raises(ValueError, match="depend on data"):
        DLM(Level()).calibrate(20)
