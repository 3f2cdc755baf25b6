"""Student-t noise and shocks, against sums over a grid and against the normal model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Prior, Regression, Trend
from bayes_dlm.inference.gibbs.sampler import disagreement
from bayes_dlm.inference.summaries import summarise_parameters
from bayes_dlm.kalman.sampling.mixing import log_densities
from bayes_dlm.solvers.problem import Problem
from tests.grid import forwards, on_grid, transition
from tests.inference.test_fit import assert_healthy, assert_posterior

QUIET = {"seed": 1, "progressbar": False}
SHORT = {"draws": 400, "tune": 150, **QUIET}
GRID = np.linspace(-12, 42, 1081)


def walk(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.Series(np.cumsum(rng.normal(0, 0.3, n)) + rng.normal(size=n))


def eventful():
    """A spike, a jump with one ambiguous point at its edge, and gaps."""
    y = walk(40) + 14 * (np.arange(40) > 25) + 12 * (np.arange(40) == 10) + 6 * (np.arange(40) == 25)
    return y.where(~y.index.isin([0, 1, 17]))


def assert_draws(draws, mean, var, worth=0.1):
    """Each column has this mean and variance, if each draw is worth so many independent ones."""
    reach = 4.5 / np.sqrt(worth * len(draws))
    squares = (draws - mean) ** 2
    assert (np.abs(draws.mean(axis=0) - mean) < reach * np.sqrt(var)).all()
    assert (np.abs(squares.mean(axis=0) - var) < reach * squares.std(axis=0)).all()


@pytest.fixture(scope="module")
def both():
    y = eventful()
    exact = on_grid(GRID, stats.t.pdf(y.to_numpy()[2:, None] - GRID, 4), stats.t(3, scale=0.3))
    return y, exact, DLM(Level(sigma=0.3, dof=3), obs_sigma=1, obs_dof=4).fit(y, draws=1500, tune=300, **QUIET)


def test_the_states_equal_those_on_a_grid(both):
    _, exact, fit = both
    assert_draws(fit.states().to_numpy().reshape(-1, 40)[:, 2:], exact.mean, exact.var, worth=0.05)


def test_the_forecast_equals_that_on_a_grid(both):
    _, exact, fit = both
    forecast = fit.forecast(1)
    for end, prob in zip(forecast.interval()[0].to_numpy(), (0.05, 0.95), strict=True):
        assert exact.ahead @ stats.t.cdf(end - GRID, 4) == pytest.approx(prob, abs=4 * 0.1 / np.sqrt(3000))
    assert forecast.signal_var.item() == pytest.approx(exact.var[-1] + 3 * 0.3**2, rel=0.05)
    assert (forecast.var - forecast.signal_var).item() == pytest.approx(2)


def test_loo_and_lfo_equal_those_on_a_grid():
    y = eventful()[2:24]
    exact = on_grid(GRID, stats.t.pdf(y.to_numpy()[:, None] - GRID, 4), stats.norm(0, 0.3))
    fit = DLM(Level(sigma=0.3), obs_sigma=1, obs_dof=4).fit(y, **SHORT)
    seen = y.notna().to_numpy()
    assert_allclose(fit.loo().elpd_i, exact.loo[seen], atol=0.03)  # about four Monte Carlo errors
    assert_allclose(fit.lfo(5).table["elpd"], exact.scores[5:][seen[5:]], atol=0.08)
    scores = fit.model.backtest(y, origins=[9], **SHORT).scores  # the spike comes next
    assert scores["log_score"].item() == pytest.approx(exact.scores[8], abs=0.03)


def test_outliers_names_the_spike_and_the_jump(both):
    report = both[2].outliers()
    assert report.table.loc[10, "kind"] == "outlier" and report.table.loc[10, "size"] == pytest.approx(12, abs=2.5)
    assert report.probability.loc[[25, 26], "level"].sum() > 1
    assert report.probability["observation"].isna().tolist() == both[0].isna().tolist()
    assert "outliers at 10" in report.verdict and len(report.plot().axes) == 3


def test_learnt_degrees_of_freedom_equal_quadrature():
    y = walk(50) + np.random.default_rng(1).standard_t(2, 50)
    grid, dofs = np.linspace(-8, 8, 161), np.linspace(1, 13, 49)[1::2]
    moves = transition(grid, stats.norm(0, 0.3))
    logliks = [forwards(grid, stats.t.pdf(y.to_numpy()[:, None] - grid, dof), moves)[0].sum() for dof in dofs]
    weights = special.softmax(logliks)
    expected = {"obs_dof": (weights @ dofs, np.sqrt(weights @ dofs**2 - (weights @ dofs) ** 2))}
    model = DLM(Level(sigma=0.3), obs_sigma=1, obs_dof=Prior("Uniform", lower=1, upper=13))
    assert_posterior(model.fit(y, tune=300, **QUIET).summary(), expected)

    with pm.Model():
        dof = pm.Uniform("dof", 1, 13)
        model.replace(obs_dof=dof).observe("series", y)
        idata = pm.sample(500, tune=400, chains=2, cores=1, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        fit = dlm.Fit.from_pymc(idata, "series")
    assert_posterior(fit.summary(), expected)
    assert list(fit.sensitivity().table) == ["dof", "likelihood", "diagnosis"]


def test_a_very_large_dof_gives_the_normal_answer():
    y, X = walk(30), {"x": np.sin(np.arange(33)), "n": 1 + np.arange(33) % 3}
    past, future = ({name: values[rows] for name, values in X.items()} for rows in (slice(30), slice(30, 33)))
    normal = DLM(Trend(sigma=(0.3, 0.05)) + Regression("x"), obs_sigma=1, weights="n")
    heavy = normal.replace(obs_dof=1e9, trend_level_dof=1e9, trend_slope_dof=1e9)
    assert_allclose(heavy.smooth(y, past).cov, normal.smooth(y, past).cov, atol=1e-5)
    found, expected = (model.fit(y, past, draws=50, tune=20, **QUIET) for model in (heavy, normal))
    assert_allclose(found.forecast(3, future).to_frame(), expected.forecast(3, future).to_frame(), atol=1e-4)
    assert_allclose(found.loo().elpd_i, expected.loo().elpd_i, atol=1e-4)
    assert_allclose(found.lfo().table["elpd"], expected.lfo().table["elpd"], atol=1e-3)


def test_three_spikes_hardly_widen_the_forecast():
    y = walk(150)
    spiked = y + 40 * y.index.isin([30, 120]) - 40 * (y.index == 75)
    fits = [DLM(Level(), obs_dof=4).fit(series, tune=400, **QUIET) for series in (y, spiked)]
    assert_healthy(fits[1])
    clean, spoilt = (fit.forecast(5).var ** 0.5 for fit in fits)
    assert_allclose(spoilt, clean, rtol=0.2)
    assert sorted(fits[1].outliers(10).table.index) == [30, 75, 120]


def test_few_degrees_of_freedom_give_an_infinite_variance_only_where_they_reach():
    fit = DLM(Trend(sigma=0.3, dof=(None, 2)), obs_sigma=1).fit(walk(20), draws=20, tune=20, **QUIET)
    assert np.isinf(fit.forecast(3).var).to_numpy().tolist() == [False, True, True]


@pytest.mark.parametrize(("e", "rest", "dof"), [(0.5, 1, 4), (40, 0.3, 4), (3, 0, 1), (2, 100, 0.5), (9, 0.1, 300)])
def test_the_density_of_a_normal_plus_a_t(e, rest, dof):
    def convolved(z):
        return stats.norm.pdf(z) * stats.t.pdf(e - z * rest**0.5, dof, scale=2**0.5)

    expected = integrate.quad(convolved, -12, 12, points=[0, 0.2], epsabs=0, limit=200)[0]
    assert log_densities(np.array([e]), rest, 2, dof) == pytest.approx(np.log(expected), abs=1e-5)


def test_calibration():
    half = Prior("HalfNormal", sigma=1)
    model = DLM(Level(sigma=0.5, dof=3), obs_sigma=half, obs_dof=4)
    check = model.calibrate(15, simulations=30, draws=200, tune=40, workers=1, **QUIET)
    assert (check.table["p_value"] > 1e-3).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DLM(Level(discount=0.9), obs_dof=4), "cannot have discounts, but has level_discount"),
        (lambda: DLM(Level(), obs_dof=4, interventions=dlm.Intervention(3, discount=0.1)), "Intervention's discount"),
        (lambda: DLM(Level(dof=3), obs_variance=dlm.Conjugate(1, 1)), "Conjugate needs normal noise"),
        (lambda: DLM(Level(dof=3), time_unit=1), "only obs_dof"),
        (lambda: DLM(Level(), obs_sigma=0, obs_dof=3, known_sigma="se"), "obs_sigma above 0"),
        (lambda: DLM(Level(), obs_dof=0), "obs_dof must be positive"),
        (lambda: Trend(dof=(3, 3, 3)), "one for each of: trend_level_dof, trend_slope_dof"),
        (lambda: dlm.DGLM(Level(dof=3)), "only in a DLM"),
        (lambda: DLM(Level(sigma=1), obs_sigma=1).fit(walk(9), draws=5).outliers(), "give obs_dof"),
        (lambda: DLM(Level(sigma=1, dof=3), obs_sigma=1).smooth(walk(9)).obs_residuals, "sample_states"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_dof_is_a_parameter_like_any_other():
    model = DLM(Trend(sigma=(0, None), dof="auto"), obs_dof=4)
    assert model.free_parameters == ["obs_sigma", "trend_slope_sigma", "trend_slope_dof"]
    assert eval(repr(model), vars(dlm)) == model
    assert model.replace(obs_dof=None, trend_level_dof=None, trend_slope_dof=None) == DLM(Trend(sigma=(0, None)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("raised", "missing", "sigma", "step"),
    [([29], [], 1, 29), ([15, 16, 17], [], 0.2, 16), (range(20, 30), range(12, 20), 0.3, 15)],
    ids=["a spike at the end", "three outliers or two jumps", "a jump in a gap"],
)
def test_the_chains_pass_between_rival_explanations(raised, missing, sigma, step, seed):
    y = pd.Series(np.random.default_rng(0).normal(size=30)) + 60 * np.isin(np.arange(30), raised)
    y[list(missing)] = np.nan
    grid = np.linspace(-10, 70, 801)
    exact = on_grid(grid, stats.t.pdf(y.to_numpy()[:, None] - grid, 4), stats.t(4, scale=sigma))
    fit = DLM(Level(sigma=sigma, dof=4), obs_sigma=1, obs_dof=4).fit(y, **SHORT | {"seed": seed, "draws": 200})
    level = summarise_parameters({"level": fit.states()[:, :, step, 0].to_numpy()}, 0.9).loc["level"]
    assert level["ess_bulk"] > 40 and abs(level["mean"] - exact.mean[step]) < 4 * np.sqrt(exact.var[step] / 40)


def test_either_of_two_points_may_be_the_outlier():
    x = np.isin(np.arange(40), [10, 30]) * 1.0
    y = np.random.default_rng(0).normal(size=40) * (1 - x) + 50 * (np.arange(40) == 10)
    fit = DLM(Level(sigma=0) + Regression("x"), obs_sigma=1, obs_dof=4).fit(y, {"x": x}, **SHORT)
    assert abs(fit.summary().loc["x", "mean"] - 25) < 4 * fit.summary().loc["x", "mcse_mean"] < 8


def test_chains_that_disagree_are_a_warning():
    log_m = np.random.default_rng(0).normal(size=(4, 200, 1, 30))
    problem = Problem.read(DLM(Level(), obs_dof=4), walk(30))
    assert not disagreement(problem, log_m)
    log_m[0, :120, 0, 7] += 8
    assert "what happened at 7:" in disagreement(problem, log_m)


def test_the_score_of_a_jump_far_in_the_tail_of_the_shocks():
    y = 0.1 * (np.arange(30) % 2) + 200.0 * (np.arange(30) == 29)
    scores = DLM(Level(sigma=1, dof=5), obs_sigma=1).backtest(y, origins=[28], tune=20, **QUIET).scores
    assert scores["log_score"].item() == pytest.approx(stats.t.logpdf(200, 5), abs=0.35)  # some 150 draws come near
