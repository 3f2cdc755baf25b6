"""The exact method for counts, against sums over a grid and against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayes_dlm as dlm
from bayes_dlm import ARMA, DGLM, Level, NormalStart, Prior, Regression, Seasonal, Trend
from bayes_dlm.inference import correction
from bayes_dlm.kalman.counts import laplace
from bayes_dlm.solvers.problem import Problem
from tests.conformance import likelihoods as dense
from tests.grid import forwards, on_grid, transition
from tests.inference.test_fit import assert_healthy, assert_posterior
from tests.solvers.test_student import assert_draws

QUIET = {"seed": 1, "progressbar": False}
GRID = np.linspace(-11, 7, 451)
N = 40
SIZES = 1.0 + np.arange(N + 1) % 4
X = pd.DataFrame({"size": SIZES, "x": np.cos(np.arange(N + 1))})
FAMILIES = {
    "poisson": ({"method": "exact", "exposure": "size"}, lambda s, size: stats.poisson(size * np.exp(s))),
    "negative_binomial": (
        {"dispersion": 0.8, "exposure": "size"},
        lambda s, size: stats.nbinom(1 / 0.64, 1 / (1 + 0.64 * size * np.exp(s))),
    ),
    "binomial": (
        {"method": "exact", "trials": "size"},
        lambda s, size: stats.binom(size.astype(int), special.expit(s)),
    ),
}


def counts(family):
    """Small counts with a restless level, for which Laplace's approximation is poor."""
    y = FAMILIES[family][1](np.sin(np.arange(N) / 4) * 1.5 - 1, SIZES[:N]).rvs(random_state=0)
    return pd.Series(y, dtype=float).where(~np.isin(np.arange(N), [7, 8, 30]))


def densities(family, y):
    return FAMILIES[family][1](GRID, SIZES[:N, None]).pmf(y.to_numpy()[:, None])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fixed_model_equals_the_grid(family):
    y, model = counts(family), DGLM(Level(sigma=0.6), family, **FAMILIES[family][0])
    exact = on_grid(GRID, densities(family, y), stats.norm(0, 0.6))
    assert model.loglik(y, X) == pytest.approx(exact.scores.sum(), abs=0.02)
    assert_draws(model.sample_states(y, X, draws=4000, seed=0)[..., 0].to_numpy(), exact.mean, exact.var, worth=1)

    fit = model.fit(y, X, **QUIET)
    forecast, following = fit.forecast(1, X), FAMILIES[family][1](GRID, SIZES[N:])
    chances = np.array([exact.ahead @ following.pmf(count) for count in range(400)])
    mean = chances @ np.arange(400)
    assert_draws(forecast.draws.to_numpy(), mean, chances @ np.arange(400) ** 2 - mean**2, worth=0.7)
    assert forecast.mean.item() == pytest.approx(mean, abs=4 * np.sqrt(forecast.signal_var.item() / 2800))
    assert abs(forecast.interval()[0, 1] - np.searchsorted(chances.cumsum(), 0.95)) <= 1
    seen = y.notna().to_numpy()
    assert_allclose(fit.lfo(25).table["elpd"], exact.scores[25:][seen[25:]], atol=0.08)  # four Monte Carlo errors


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("sigma", "usual"), [(0.15, 0.01), (0.6, 0.02)])
def test_loo_is_as_near_the_grid_as_the_docs_say(family, sigma, usual):
    y, model = counts(family), DGLM(Level(sigma=sigma), family, **FAMILIES[family][0])
    exact = on_grid(GRID, densities(family, y), stats.norm(0, sigma)).loo[y.notna()]
    errors = np.abs(model.fit(y, X, draws=25, **QUIET).loo().elpd_i - exact)
    assert errors.mean() < usual and errors.max() < 0.15


def test_leading_gaps_and_a_proper_start():
    y = counts("poisson")
    y[:3] = np.nan
    model = DGLM(Level(sigma=0.6), method="exact", exposure="size")
    for start, weights in ((None, None), (NormalStart(1, 0.25), stats.norm.pdf(GRID, 1, 0.5) * (GRID[1] - GRID[0]))):
        exact = on_grid(GRID, densities("poisson", y), stats.norm(0, 0.6), weights)
        paths = model.replace(start=start).sample_states(y, X, draws=3000, seed=0)
        assert_draws(paths[..., 0].to_numpy(), exact.mean, exact.var, worth=1)


def laplace_by_dense_algebra(y, family, sigmas):
    """Newton's method on the flat states and every shock, for a trend, quarters and a regressor."""
    F, G, W = dense.stacked([dense.trend(*sigmas[:2]), dense.seasonal(4, sigmas[2]), dense.effect(X["x"].values)], N)
    seen = y.notna().to_numpy()
    _, design, cov = dense.regression(y, F, G, [W] * N)
    values, vectors = np.linalg.eigh(cov - np.eye(len(cov)))
    loadings = np.hstack([design, vectors * np.sqrt(values.clip(0))])
    precision = np.diag(np.arange(loadings.shape[1]) >= 6) * 1.0

    def logs(signal):
        return FAMILIES[family][1](signal, SIZES[:N][seen]).logpmf(y[seen])

    u = np.zeros(len(precision))
    for _ in range(40):
        low, middle, high = (logs(loadings @ u + step) for step in (-1e-3, 0, 1e-3))
        hessian = loadings.T * (2 * middle - low - high) / 1e-6 @ loadings + precision
        u += 0.5 * np.linalg.solve(hessian, loadings.T @ (high - low) / 2e-3 - precision @ u)
    return middle.sum() - (u @ precision @ u + np.linalg.slogdet(hessian)[1]) / 2


@pytest.mark.parametrize("family", FAMILIES)
def test_the_op_is_laplaces_likelihood_with_its_exact_gradient(family):
    y, options = counts(family), FAMILIES[family][0]
    problem = Problem.read(DGLM(Trend() + Seasonal(4) + Regression("x"), family, **options), y, X)
    found, expected = [], []
    for sigmas in ([0.3, 0.02, 0.2], [0.05, 0.1, 0.01]):
        x = problem.unknowns(dict(zip(problem.spec.free_parameters, sigmas, strict=True)))
        found.append(problem.solver.objective(problem.y, x)[0].sum())
        expected.append(laplace_by_dense_algebra(y, family, sigmas))
    assert found[1] - found[0] == pytest.approx(expected[1] - expected[0], abs=1e-4)

    problem = Problem.read(DGLM(Trend(damping=None) + ARMA(1) + Regression("x"), family, **options), y, X)
    x = problem.unknowns(problem.typical_values() | {"trend_level_sigma": 0.2, "arma_sigma": 0.4})
    terms, _, gradient = problem.solver.objective(problem.y, x)
    free = np.flatnonzero(x)
    steps = 1e-5 * np.eye(len(x))[free] * x
    heights = problem.solver.objective.values(problem.y, np.vstack([x, x + steps, x - steps]))
    assert heights[0] == pytest.approx(terms.sum(), abs=1e-8)
    assert_allclose(np.subtract(*heights[1:].reshape(2, -1)) / 2e-5, (gradient * x)[free], atol=1e-6)


@pytest.fixture(scope="module")
def coin():
    """Binary data, where the correction moves the posterior by several Monte Carlo errors."""
    y = (np.random.default_rng(0).random(80) < special.expit(3 * np.sin(np.arange(80) / 5))) * 1.0
    grid, sigmas = np.linspace(-25, 25, 401), np.linspace(0.1, 2.1, 61)[1::2]
    chances = stats.bernoulli.pmf(y[:, None], special.expit(grid))
    weights = special.softmax([forwards(grid, chances, transition(grid, stats.norm(0, s)))[0].sum() for s in sigmas])
    mean = weights @ sigmas
    model = DGLM(Level(sigma=Prior("Uniform", lower=0.1, upper=2.1)), "binomial", trials=1, method="exact")
    return model, y, {"level_sigma": (mean, np.sqrt(weights @ sigmas**2 - mean**2))}


def test_the_posterior_is_the_true_one_and_not_laplaces(coin):
    model, y, expected = coin
    fit = model.fit(y, **QUIET)
    assert_posterior(fit.summary(), expected)
    assert fit.correction["loglik_sd"] < 0.5 and "Corrected with" in repr(fit)

    with model.to_pymc(y):
        idata = pm.sample(1200, tune=300, chains=2, cores=1, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        adopted = dlm.Fit.from_pymc(idata, "y")
    assert_posterior(adopted.summary(), expected)
    assert (
        expected["level_sigma"][0] - idata.posterior["level_sigma"].mean() > 4 * adopted.summary()["mcse_mean"].item()
    )
    assert 0.5 < adopted.correction["effective_share"] < 1


def test_a_poor_correction_is_a_warning(coin, monkeypatch):
    monkeypatch.setattr("bayes_dlm.solvers.laplace.solver.MOST_PARTICLES", 8)
    y = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(-1, 2, 300)))
    model = DGLM(Level(sigma=0) + ARMA(0, sigma=Prior("Uniform", lower=1.5, upper=2.5)), method="exact")
    with pytest.warns(dlm.DLMWarning, match="correction of Laplace's approximation is poor"):
        fit = model.fit(y, draws=200, **QUIET)
    assert list(fit.correction.index) == list(correction.MEASURES) and fit.correction["loglik_sd"] > 1


def test_a_dispersion_near_zero_gives_the_poisson_answer():
    y = counts("poisson")
    poisson, *others = (
        DGLM(Level(sigma=0.3), exposure="size", **options)
        for options in ({"method": "exact"}, *({"family": "negative_binomial", "dispersion": d} for d in (0, 1e-6)))
    )
    expected = poisson.fit(y, X, draws=100, **QUIET)
    for model in others:
        assert model.loglik(y, X) == pytest.approx(poisson.loglik(y, X), abs=1e-8)
        found = model.fit(y, X, draws=100, **QUIET)
        assert_allclose(found.forecast(1, X).to_frame(), expected.forecast(1, X).to_frame(), rtol=1e-6)


def test_over_dispersed_counts():
    shape = 100**2 / (46**2 - 100)
    y = stats.nbinom(shape, shape / (shape + 100)).rvs(300, random_state=0)
    fit = DGLM(Level(), "negative_binomial").fit(y, **QUIET)
    assert_healthy(fit)
    assert_allclose(fit.forecast(30).to_frame()[["mean", "lower", "upper"]].iloc[-1], [100, 38, 185], rtol=0.1)
    for model in (DGLM(Level(sigma=Prior("HalfNormal", sigma=1)), method="exact"), DGLM(Level(discount=0.9))):
        with pytest.warns(dlm.DLMWarning, match='over-dispersion.*family="negative_binomial"'):
            model.fit(y, draws=500, sampler="independence", **QUIET)


def test_counts_that_are_mostly_zero():
    shape = optimize.brentq(lambda r: (r / (r + 0.9)) ** r - 0.85, 1e-3, 1)
    y = np.random.default_rng(0).permutation(
        stats.nbinom(shape, shape / (shape + 0.9)).ppf((np.arange(300) + 0.5) / 300)
    )
    forecast = DGLM(Level(), "negative_binomial").fit(y, **QUIET).forecast(30)
    assert ((forecast.mean > 0.5) & (forecast.mean < 1.5)).all()
    assert (forecast.draws == 0).mean() == pytest.approx(0.85, abs=0.07)


def test_three_thousand_days_do_not_collapse_the_weights():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + np.cumsum(rng.normal(0, 0.03, 3000))))
    fit = DGLM(Level(), method="exact").fit(y, draws=200, tune=100, **QUIET)
    assert fit.correction["effective_share"] > 0.5
    assert abs(fit.summary()["mean"].item() - 0.03) < 3 * fit.summary()["sd"].item()


def test_lfo_goes_on_past_a_regressor_that_begins_late():
    y, late = counts("poisson") + 2, X.assign(x=(np.arange(N + 1) >= 34) * 1.0)
    table = DGLM(Level(sigma=0.1) + Regression("x"), method="exact").fit(y, late, draws=200, **QUIET).lfo(31).table
    assert 34 not in table.index and table.loc[35, "refit"] and np.isfinite(table["elpd"]).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_calibration(family):
    options = {"trials": 10} if family == "binomial" else {"dispersion": 0.5} if family != "poisson" else {}
    model = DGLM(Level(sigma=Prior("HalfNormal", sigma=0.3)), family, method="exact", **options)
    check = model.calibrate(15, simulations=30, draws=200, tune=100, workers=1, **QUIET)
    assert (check.table["p_value"] > 1e-3).all()


def test_exposure_in_linear_bayes_is_the_gamma_poisson_posterior():
    y, shape, rate = counts("poisson"), 3.0, 2.0
    start = NormalStart(special.digamma(shape) - np.log(rate), special.polygamma(1, shape))
    filtered = DGLM(Level(discount=1), exposure="size", start=start).filter(y[:9], X).update(y[9:], X)
    shape, rate = shape + y.sum(), rate + SIZES[:N][y.notna()].sum()
    expected = stats.nbinom(shape, rate / (rate + 50))
    table = filtered.forecast(1, {"size": [50]}).to_frame()
    assert_allclose(table.iloc[0], [expected.mean(), expected.std(), *expected.ppf([0.05, 0.95])])
    assert filtered.last_mean.item() == pytest.approx(special.digamma(shape) - np.log(rate))
    model = DGLM(Level(discount=0.9), exposure="size")
    assert model.loglik(y, X * 1e6) == pytest.approx(model.loglik(y, X))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DGLM(Level(discount=0.9), method="exact"), "cannot have discounts"),
        (lambda: DGLM(Level(), "negative_binomial", method="linear_bayes"), "method for the negative_binomial"),
        (lambda: DGLM(Level(), dispersion=1), "only to family"),
        (lambda: DGLM(Level(), "negative_binomial", dispersion=-1), "obs_dispersion must be zero or positive"),
        (lambda: DGLM(Level(), link="identity", method="exact"), "need method"),
        (lambda: DGLM(Level(), "binomial", exposure="size"), "needs the log link"),
        (lambda: DGLM(Level(), exposure="size").fit([1, 2, 3], {"size": [1, 0, 1]}), "must be positive.* at 1"),
        (lambda: DGLM(Level(), method="exact").fit([0] * 9), "no posterior for level"),
        (lambda: DGLM(Level() + Seasonal(3), method="exact").fit([1, 0, 2] * 4), "no posterior.*seasonal.*1, 4, 7"),
        (lambda: DGLM(Trend(), "binomial", trials=2, method="exact").fit([0, 0, 1, 2, 2]), "all of its trials"),
        (lambda: DGLM(Level() + Level(), method="exact").fit([1, 2, 3, 4]), "cannot be told apart"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_width_of_the_interval_under_other_priors():
    fit = DGLM(Level(sigma=0.2), method="exact").fit([1000] * 20, draws=500, **QUIET)
    table = fit.try_priors(workers=1, level_sigma=[0.05, 0.4]).table.xs("interval width for 31", level="quantity")
    assert_allclose(table["mean"], 2000 * np.sinh(1.645 * np.array([0.2, 0.05, 0.4]) * np.sqrt(12)), rtol=0.25)


def test_an_effect_that_rests_on_one_count():
    """Its posterior is the log of a Gamma(1, 4), whose left tail is far longer than Laplace's normal."""
    smoothed = DGLM(Regression("x"), method="exact").smooth([1, 0, 0, 0], {"x": [1.0] * 4})
    assert smoothed.mean[0].item() == pytest.approx(special.digamma(1) - np.log(4), abs=0.06)
    assert smoothed.cov[0].item() ** 0.5 == pytest.approx(special.polygamma(1, 1) ** 0.5, rel=0.08)  # Laplace: 22% low


def test_data_that_are_set_anew():
    y = np.array([4.0, 1, 0, 2, 9, 1, 3])
    model = DGLM(Level(sigma=0.3), method="exact", interventions=dlm.Intervention(4, ignore=True))
    with pm.Model():
        series, afresh = model.observe("y", data := pm.Data("data", y)), model.observe("afresh", 3 * y)
        pm.set_data({"data": 3 * y})
        with pytest.raises(ValueError, match="must not begin with a gap"):
            model.observe("gap", pytensor.shared(np.r_[np.nan, y]))
    assert series.tag.bayes_dlm.data is data
    expected = pm.logp(afresh, afresh.tag.bayes_dlm.data).eval(mode="FAST_COMPILE")
    assert_allclose(pm.logp(series, data).eval(mode="FAST_COMPILE"), expected)


def test_the_twist_gives_the_filters_likelihood():
    parts = Trend(drift=True) + Seasonal(4) + Regression("x")
    events = dlm.Intervention(20, shift=0.5, variance=0.1, component="trend_level")
    for start in (None, NormalStart(0.3, 2)):
        model = DGLM(parts, "negative_binomial", exposure="size", start=start, interventions=events)
        problem = Problem.read(model, counts("poisson").where(lambda y: y.index > 1), X)
        xs = problem.unknowns(problem.typical_values()) * np.random.default_rng(0).uniform(0.3, 1, (9, 1))
        split = laplace.split(problem.y, *problem.solver.objective.arrays)
        assert np.ptp(laplace.approximate(split, xs).quick - problem.solver.objective.values(problem.y, xs)) < 1e-7
