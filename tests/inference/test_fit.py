"""model.fit, end to end."""

import subprocess
import sys
import time

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Prior, Regression, Seasonal, Trend
from bayes_dlm.inference import sampling, summaries

QUIET = {"seed": 1, "progressbar": False}
V_PRIOR, W_PRIOR = Prior("InverseGamma", alpha=2, beta=15000), Prior("InverseGamma", alpha=2, beta=1500)


def assert_posterior(summary, expected):
    """Means and sds agree within four Monte Carlo errors."""
    for name, (mean, sd) in expected.items():
        row = summary.loc[name]
        assert abs(row["mean"] - mean) < 4 * row["mcse_mean"], name
        assert abs(row["sd"] - sd) < 4 * row["mcse_sd"], name


def assert_healthy(fit):
    summary = fit.summary()
    assert not fit.idata.sample_stats["diverging"].any()
    assert summary["r_hat"].max() < 1.01 and summary["ess_bulk"].min() > 400


def test_the_nile_posterior_under_inverse_gamma_priors(nile):
    fit = DLM(Level(variance=W_PRIOR), obs_variance=V_PRIOR).fit(nile, draws=4000, **QUIET)
    assert_posterior(fit.summary(), {"obs_variance": (15439, 2792), "level_variance": (1366.9, 919.1)})
    assert list(fit.summary("sigma").index) == ["obs_sigma", "level_sigma"]
    assert_allclose(fit.idata.posterior["level_sigma"] ** 2, fit.idata.posterior["level_variance"])


def test_the_nile_discount_posterior(nile):
    fit = DLM(Level(discount=Prior("Beta", alpha=2, beta=1)), obs_variance=V_PRIOR).fit(nile, draws=4000, **QUIET)
    assert_posterior(fit.summary(), {"obs_variance": (14546, 2916), "level_discount": (0.7011, 0.104)})


def test_the_default_posterior_and_its_forecast_equal_quadrature(nile):
    model = DLM(Level())
    problem, priors = model._join(nile, None, None), model.priors(nile)
    grid = np.array([(v, w) for v in np.arange(41, 200, 3.0) for w in np.arange(1, 160, 2.0)])
    runs = [problem.run(x) for x in grid**2]
    density = np.array([np.nansum(run.terms) for run in runs]) - 0.5 * (
        (grid / priors["obs_sigma"].params["sigma"]) ** 2
    ).sum(axis=1)
    weights = np.exp(density - density.max()) / np.exp(density - density.max()).sum()
    fit, mean = model.fit(nile, draws=2000, **QUIET), weights @ grid
    assert_posterior(
        fit.summary(), dict(zip(priors, zip(mean, np.sqrt(weights @ grid**2 - mean**2), strict=True), strict=True))
    )

    level, spread = np.array([[run.state.M[-1, 0], run.state.C[0, 0]] for run in runs]).T
    centre = weights @ level
    var = weights @ (spread + grid[:, 0] ** 2 + 10 * grid[:, 1] ** 2 + (level - centre) ** 2)
    forecast, error = fit.forecast(10), 4 / fit.summary()["ess_bulk"].min() ** 0.5
    assert forecast.mean[-1] == pytest.approx(centre, abs=error * np.sqrt(weights @ (level - centre) ** 2))
    assert forecast.var[-1] == pytest.approx(
        var, abs=error * np.sqrt(weights @ (10 * grid[:, 1] ** 2 - 10 * weights @ grid[:, 1] ** 2) ** 2)
    )
    assert forecast.draws[:, -1].var() == pytest.approx(var, rel=error * 2)
    lower, upper = forecast.interval(0.8)[-1]
    assert ((forecast.draws[:, -1] > lower) & (forecast.draws[:, -1] < upper)).mean() == pytest.approx(
        0.8, abs=4 * 0.4 / 8000**0.5
    )
    assert fit.states()[..., -1, 0].mean() == pytest.approx(centre, abs=error * np.sqrt(weights @ spread))


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("nile", Level()),
        ("nile", Trend()),
        ("air_passengers", Trend() + Seasonal(12)),
        ("uk_gas", Trend() + Seasonal(4)),
        ("co2", Trend() + Seasonal(12)),
    ],
)
def test_defaults_sample_well(name, parts):
    y = dlm.datasets.load(name)
    assert_healthy(DLM(parts).fit(np.log(y) if name in ("air_passengers", "uk_gas") else y, **QUIET))


def test_the_seat_belt_law():
    data = dlm.datasets.load("seatbelts")
    fit = DLM(Level() + Seasonal(12) + Regression(["log_petrol_price", "law"])).fit(np.log(data["y"]), data, **QUIET)
    assert_healthy(fit)
    law, paths = fit.summary().loc["law"], fit.states(draws=800).sel(state="law")
    assert law["eti90_ub"] < -0.1
    assert paths[..., 0].mean() == pytest.approx(law["mean"], abs=5 * law["sd"] / 800**0.5)
    on, off = (fit.forecast(2, {"law": [value] * 2, "log_petrol_price": [-2.1] * 2}).mean for value in (1, 0))
    assert_allclose(on - off, law["mean"], atol=5 * law["mcse_mean"])


def test_lynx_has_a_ten_year_cycle():
    model = DLM(Level() + dlm.Cycle(Prior("Uniform", lower=4, upper=25)))
    fit = model.fit(np.log(dlm.datasets.load("lynx")), **QUIET)
    assert_healthy(fit)
    assert 9 < fit.summary().loc["cycle_period", "eti90_lb"] < fit.summary().loc["cycle_period", "eti90_ub"] < 11
    assert np.isfinite(fit.forecast(3, draws=40).draws).all() and np.isfinite(fit.components(draws=40)).all()


def test_an_arma_order_and_a_pegged_ratio():
    y = dlm.datasets.load("lake_huron")
    model = DLM(Level(sigma=0) + dlm.ARMA(2), obs_variance=dlm.Ratio(1e-4, of="arma"))
    fit, best = model.fit(y, **QUIET), model.mle(y)
    for name, row in fit.summary().loc[["arma_ar1", "arma_ar2", "arma_sigma"]].iterrows():
        assert abs(row["mean"] - best.params[name]) < row["sd"] / 2
    assert_allclose(fit.idata.posterior["obs_variance"], 1e-4 * fit.idata.posterior["arma_variance"])


def test_an_automatic_discount_can_be_one_half():
    """A level with W / V = 1/2 has the limiting gain 1/2."""
    y = DLM(Level(variance=0.25), obs_variance=0.5).simulate(600, seed=0).y
    fit = DLM(Level(discount="auto"), obs_variance=dlm.Conjugate(1, 1)).fit(y, **QUIET)
    summary = fit.summary()
    assert fit.model.free_parameters == ["level_discount"] and summary.loc["level_discount", "sd"] < 0.05
    assert (abs(summary["mean"] - 0.5) < 3 * summary["sd"]).all()


@pytest.mark.parametrize(("scale", "shift"), [(1e-7, 0), (1e7, 0), (1, 1e9)])
def test_a_rescaled_series_reuses_the_compiled_model_and_gives_the_same_answer(
    nile, nile_fit, scale, shift, monkeypatch
):
    DLM(Level()).fit(nile[:50], **QUIET)
    monkeypatch.setattr(sampling, "Template", None)
    monkeypatch.setattr(sampling, "Density", None)
    found, expected = DLM(Level()).fit(nile * scale + shift, **QUIET).summary() / scale, nile_fit.summary()
    assert (abs(found["mean"] - expected["mean"]) < 4 * np.hypot(found["mcse_mean"], expected["mcse_mean"])).all()


def test_new_prior_constants_compile_nothing_and_take_effect(nile, nile_fit, monkeypatch):
    DLM(Level()).fit(nile[:50], **QUIET)
    monkeypatch.setattr(sampling, "Template", None)
    assert (
        DLM(Level(sigma=Prior("HalfNormal", sigma=0.01))).fit(nile, **QUIET).summary().loc["level_sigma", "mean"] < 0.01
    )
    xr.testing.assert_equal(
        DLM(Level()).fit(nile, cores=1, **QUIET).idata.posterior["obs_sigma"], nile_fit.idata.posterior["obs_sigma"]
    )


def test_fixed_parameters_need_no_mcmc_nor_pymc():
    code = """if True:
        import sys, bayes_dlm as dlm
        model, y = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099), dlm.datasets.load("nile")
        model.filter(y).forecast(3).draws, model.smooth(y).mean, model.fit(y).states()
        assert not {"pymc", "pytensor", "matplotlib", "arviz"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_fixed_fit_matches_the_filter_and_smoother(nile, nile_model):
    fit, smoothed = nile_model.fit(nile, **QUIET), nile_model.smooth(nile)
    assert_allclose(fit.forecast(4).to_frame(), nile_model.filter(nile).forecast(4).to_frame())
    assert (
        abs(fit.states().mean(["chain", "draw"]) - smoothed.mean)[:, 0] < 5 * np.sqrt(smoothed.signal_var / 4000)
    ).all()
    assert fit.summary().empty and "Every parameter fixed" in repr(fit)


def test_poor_sampling_warns_and_says_what_to_try(nile):
    with pytest.warns(dlm.DLMWarning, match=r"diverged.*target_accept.*R-hat.*more"):
        DLM(Level()).fit(nile, draws=60, tune=30, target_accept=0.05, **QUIET)


def test_results_repeat_and_do_not_disturb_each_other(air_fit):
    first = air_fit.forecast(3, draws=20).draws
    states, parts = air_fit.states(draws=8, seed=5), air_fit.components(draws=8, seed=5)
    assert states.dims == ("chain", "draw", "time", "state") and states.indexes["time"][0] == pd.Timestamp("1949-01-01")
    assert_allclose(parts, states.sel(state=["trend_level", "seasonal"]))
    xr.testing.assert_identical(air_fit.forecast(3, draws=20).draws, first)
    assert first.equals(air_fit.forecast(3, draws=20, seed=1).draws)  # the fit's own seed is the default
    assert not first.equals(air_fit.forecast(3, draws=20, seed=2).draws)
    assert "obs_sigma" in arviz.summary(air_fit.idata).index


def test_summaries_in_chunks_match_those_of_all_the_draws(nile_fit, monkeypatch):
    paths, exact = nile_fit.states(), nile_fit.summarize_states(0.8)
    assert_allclose(exact["lower"], paths.quantile(0.1, ["chain", "draw"]))
    monkeypatch.setattr(summaries, "HELD", 1)
    chunked = nile_fit.summarize_states(0.8)
    xr.testing.assert_allclose(chunked[["mean", "sd"]], exact[["mean", "sd"]])
    for end in ("lower", "upper"):
        assert (abs(chunked[end] - exact[end]) < 0.03 * exact["sd"]).all()


def test_ctrl_c_stops_a_fit(tmp_path):
    import signal

    code = """if True:
        import numpy as np, bayes_dlm as dlm
        model, y = dlm.DLM(dlm.Level()), np.random.default_rng(0).normal(size=20000).cumsum()
        model.fit(dlm.datasets.load("nile"), progressbar=False)
        print("ready", flush=True)
        model.fit(y, draws=500_000, progressbar=False)
        print("finished")
    """
    start = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **start
    ) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=120)  # the fit itself would take an hour
        finally:
            process.kill()
    assert "KeyboardInterrupt" in err and "finished" not in out
