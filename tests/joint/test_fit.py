"""Posteriors of MDLMs."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_dlm as dlm
from bayes_dlm import ARMA, MDLM, Level, Prior, Regression, Seasonal
from bayes_dlm.inference.sampling import template_for
from bayes_dlm.joint.covariances import correlation_matrix, lkj_prior
from tests.joint.dense import walk
from tests.joint.test_fixed import LOADINGS, A, V, frame

QUIET = {"seed": 1, "progressbar": False}
SEATS = dlm.datasets.load("seats")
LOGS = np.log(SEATS[["front", "rear"]])


def assert_moments(summary, values, log_weights):
    weights = special.softmax(log_weights)
    for name, value in values.items():
        row, mean = summary.loc[name], weights @ value
        sd = np.sqrt(weights @ (value - mean) ** 2)
        own_error = sd * np.sqrt(weights @ weights)
        assert abs(row["mean"] - mean) < 4 * np.hypot(row["mcse_mean"], own_error)
        assert abs(row["sd"] - sd) < 4 * np.hypot(row["mcse_sd"], own_error)


@pytest.fixture(scope="module")
def seats():
    return MDLM(Level() + Seasonal(12, sigma=0) + Regression("law")).fit(LOGS, SEATS, **QUIET)


@pytest.mark.parametrize("eta", [1, 3])
def test_every_correlation_has_the_margin_of_the_lkj(eta):
    prior = lkj_prior(eta, 5).params
    matrices = correlation_matrix(np.random.default_rng(0).beta(prior["alpha"], prior["beta"], (20_000, 10)), 5)
    assert_allclose(np.einsum("dii->di", matrices), 1)
    margin = stats.beta(eta + 1.5, eta + 1.5, loc=-1, scale=2)
    assert all(stats.kstest(matrices[:, i, j], margin.cdf).pvalue > 1e-4 for i, j in np.argwhere(np.tri(5, k=-1)))


def test_the_seats_fit_on_defaults_and_the_law_helped_those_in_front(seats):
    summary = seats.summary()
    assert not seats.idata.sample_stats["diverging"].any()
    assert (summary["r_hat"] < 1.01).all()
    assert summary.loc["law[front]", "eti90_ub"] < -0.2 < summary.loc["law[rear]", "eti90_lb"]
    assert seats.idata.posterior["obs_corr"].sel(series="front", other_series="rear").mean() == pytest.approx(
        summary.loc["obs_corr[front, rear]", "mean"]
    )


def test_a_fit_forecasts_draws_and_checks_each_series(seats):
    forecast = seats.forecast(6, {"law": [1] * 6})
    below = (forecast.draws < forecast.interval(0.8)).mean("draw")
    assert_allclose(below, np.broadcast_to([0.1, 0.9], below.shape), atol=4.5 * np.sqrt(0.09 / 4000))
    assert (forecast.sum().var[:, 0] > 1.4 * forecast.var.sum("series")).all()
    parts, states = seats.components(draws=40), seats.states(draws=40)
    assert_allclose(parts.sel(component="level"), states.sel(state="level"))
    assert abs(parts.sum("component").mean(["chain", "draw"]) - LOGS.to_numpy()).mean() < 0.08
    assert all(0.9 < found.residuals.std() < 1.1 for found in seats.diagnostics(draws=12).values())


def test_a_loaded_fit_equals_the_saved_one(seats, tmp_path):
    seats.save(tmp_path / "seats.nc")
    for loaded in (dlm.Fit.load(tmp_path / "seats.nc"), pickle.loads(pickle.dumps(seats))):
        assert repr(loaded) == repr(seats)
        assert loaded.forecast(2, {"law": [1, 1]}, draws=40).draws.equals(
            seats.forecast(2, {"law": [1, 1]}, draws=40).draws
        )


def test_format_6_opens():
    """These files must open in every later version. Never write them again."""
    folder, y = Path(__file__).parents[1] / "data", dlm.datasets.load("temperatures")
    fit = dlm.Fit.load(folder / "format6_fit.nc")
    assert fit.model == MDLM(ARMA(1, variance=[[0.01, 0.002], [0.002, 0.003]]), shared=Level(), loadings={"folland": 1})
    assert_allclose(fit.idata.observed_data["y"], y)
    assert fit.summary().loc["shared_level_loading[hl]", "mean"] == pytest.approx(1.1150319716636883)
    assert np.isfinite(fit.forecast(2).to_frame()).all(axis=None)
    model = MDLM(Level(discount=0.9), obs_variance=dlm.Conjugate(1, pd.Series([0.02, 0.01], y.columns)))
    assert dlm.Filtered.load(folder / "format6_filtered.nc").update(y[100:]).loglik == pytest.approx(model.loglik(y))


def test_the_posterior_of_a_covariance_equals_importance_sampling_from_its_prior():
    rng, n = np.random.default_rng(0), 8
    y = rng.multivariate_normal([0, 5], [[1, 60], [60, 10_000]], n)
    fit = MDLM(Level(sigma=0)).fit(y, draws=2000, **QUIET)
    s = np.abs(rng.normal(size=(2, 400_000))) * np.diff(y, axis=0).std(axis=0)[:, None]
    r, S = 2 * rng.beta(2, 2, s.shape[1]) - 1, (n - 1) * np.cov(y.T)
    squares = (S[0, 0] / s[0] ** 2 - 2 * r * S[0, 1] / s.prod(axis=0) + S[1, 1] / s[1] ** 2) / (1 - r**2)
    loglik = -(n - 1) * np.log(s.prod(axis=0) * np.sqrt(1 - r**2)) - squares / 2
    assert_moments(fit.summary(), {"obs_sigma[0]": s[0], "obs_sigma[1]": s[1], "obs_corr[0, 1]": r}, loglik)


def test_simulated_correlations_are_recovered():
    rng, units = np.random.default_rng(0), np.array([1e-3, 1, 1e4])
    shocks, noise = (
        np.array([[1, 0.8, -0.5], [0.8, 1, -0.2], [-0.5, -0.2, 1]]),
        np.array([[1, -0.6, 0], [-0.6, 1, 0.4], [0, 0.4, 1]]),
    )
    y = rng.multivariate_normal([0] * 3, shocks, 400).cumsum(axis=0) + rng.multivariate_normal([0] * 3, noise, 400)
    y[rng.random(y.shape) < 0.1] = np.nan
    posterior = MDLM(Level()).fit(y * units, **QUIET).idata.posterior
    for name, truth in {"level_corr": shocks, "obs_corr": noise, "level_sigma": units, "obs_sigma": units}.items():
        mean, sd = posterior[name].mean(["chain", "draw"]), posterior[name].std(["chain", "draw"])
        assert (abs(mean - truth) <= 3.5 * sd + 1e-12).all()
        assert (sd < 0.15 * (1 if "corr" in name else units)).all()


def test_the_posterior_of_a_loading_equals_quadrature():
    """The likelihood is that of the contrasts which the flat start cannot move, whichever series comes first."""
    rng, n, unit = np.random.default_rng(1), 12, 1e-4
    y = pd.DataFrame(np.outer(rng.normal(size=n).cumsum(), [-0.7, 1]) + rng.normal(size=(n, 2)), columns=["b", "a"])
    model = MDLM(shared=Level(sigma=1), loadings={"a": 1}, obs_sigma=[unit, 1])
    prior = model.priors(y * [unit, 1])["shared_level_loading"].params["sigma"] / unit
    scales, grid, logs = np.tile(y.diff().std(ddof=0), n), np.linspace(-6, 6, 601), []
    for loading in grid:
        own = np.array([loading, 1])
        J = np.linalg.svd(np.tile(own, n)[:, None] / scales[:, None])[0][:, 1:].T / scales
        cov = np.kron(walk(n), np.outer(own, own)) + np.eye(2 * n)
        logs.append(stats.multivariate_normal.logpdf(J @ y.to_numpy().ravel(), cov=J @ cov @ J.T))
    summary = model.fit(y * [unit, 1], draws=2500, **QUIET).summary()
    weights = special.softmax(logs + stats.norm.logpdf(grid, 0, prior))
    row = summary.loc["shared_level_loading[b]"] / unit
    assert abs(row["mean"] - weights @ grid) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - np.sqrt(weights @ (grid - weights @ grid) ** 2)) < 4 * row["mcse_sd"]


def test_the_likelihood_of_a_common_trends_loadings_is_that_of_the_contrasts():
    y = frame(0)
    problem = MDLM(Level(sigma=0), shared=dlm.Trend(sigma=(1, 0)), loadings="auto", obs_sigma=1)._join(y, None, None)
    n, seen, differences = len(y), y.notna().to_numpy().ravel(), []
    scales = np.tile(problem.view.scales, n)[seen]
    for own in np.array([[1, 0.5, -2], [1, 3, 0.1]]):
        design = np.c_[np.tile(np.eye(3), (n, 1)), np.kron(np.arange(n), own)][seen]
        J = np.linalg.svd(design / scales[:, None])[0][:, 4:].T / scales
        cov = (np.kron(walk(n), np.outer(own, own)) + np.eye(3 * n))[np.ix_(seen, seen)]
        expected = stats.multivariate_normal.logpdf(J @ y.to_numpy().ravel()[seen], cov=J @ cov @ J.T)
        x = problem.unknowns({"shared_trend_loading": own[1:]})
        differences.append(problem.solver.objective(problem.y, x)[0].sum() - expected)
    assert differences[0] == pytest.approx(differences[1], abs=1e-8)


def test_default_priors_are_those_of_each_series_alone_and_other_data_need_no_new_graph():
    y, parts = frame(1), dlm.Trend() + ARMA(1)
    found = MDLM(parts).priors(y)
    for j, name in enumerate(y):
        for key, prior in dlm.DLM(parts).priors(y[name]).items():
            assert (
                found[key] == prior
                if key.endswith("partial")
                else found[key].params["sigma"][j] == prior.params["sigma"]
            )
    first, second = (template_for(MDLM(parts)._join(given, None, None)) for given in (y, 7 * frame(2)))
    assert first is second


def test_the_gradient_is_that_of_the_likelihood():
    model = MDLM(ARMA(1, 1) + Seasonal(3) + Level(sigma=0), shared=dlm.Trend(), loadings="auto")
    problem = model._join(frame(1), None, None)
    objective = problem.solver.objective
    values = {
        name: value * np.linspace(0.9, 1.1, np.size(value)).reshape(np.shape(value))
        for name, value in problem.typical_values().items()
    }
    gradient = objective(problem.y, problem.unknowns(values))[2]
    for name, value in values.items():
        up, down = (problem.unknowns(values | {name: value * (1 + step)}) for step in (1e-5, -1e-5))
        change = objective(problem.y, up)[0].sum() - objective(problem.y, down)[0].sum()
        assert gradient @ (up - down) == pytest.approx(change, rel=1e-5, abs=1e-11)


def test_observe_takes_matrices_and_gives_the_density_and_draws_in_the_units_of_y():
    y, units = frame(0), np.array([1, 100, 1])
    with pm.Model() as own:
        size = pm.LogNormal("size", 0, 0.2)
        options = {
            "loadings": LOADINGS * units,
            "shared": ARMA((0.5,), sigma=1),
            "obs_variance": V * np.outer(units, units),
        }
        MDLM(Level(variance=size * A * np.outer(units, units)), **options).observe("y", y * units)
        density = own.compile_logp(own.observed_RVs, sum=False)({"size_log__": np.log(2)})[0]
        idata = pm.sample(100, tune=100, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
        replicates = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False).posterior_predictive["y"]
        fit = dlm.Fit.from_pymc(idata, "y")
    assert density.shape == y.shape
    assert_allclose(density.sum(), MDLM(Level(variance=2 * A * np.outer(units, units)), **options).loglik(y * units))
    assert replicates.dims == ("chain", "draw", "y_time", "y_series")
    ratios = replicates[0, :, 5:].diff("y_time").std(["draw", "y_time"]) / units
    expected = np.sqrt(idata.posterior["size"].mean().item() * A.diagonal() + 2 * V.diagonal() + LOADINGS**2 / 0.75)
    assert_allclose(ratios, expected, rtol=4 / np.sqrt(1600))
    assert_allclose(fit.idata.posterior["level_variance"][..., 0], idata.posterior["size"] * A[0, 0])
    assert "level_corr[a, b]" in fit.summary().index


def test_a_prior_may_differ_between_the_series():
    model = MDLM(Level(sigma=0), obs_sigma=Prior("Uniform", lower=[1, 10, 100], upper=[2, 11, 101]), lkj=np.inf)
    means = model.fit(frame(0), **QUIET).summary()["mean"]
    assert means.astype(int).to_dict() == {"obs_sigma[a]": 1, "obs_sigma[b]": 10, "obs_sigma[c]": 100}
    with pytest.raises(ValueError, match="allows values from -1"):
        model.replace(obs_sigma=Prior("Uniform", lower=[1, -1, 1], upper=3)).fit(frame(0))
