"""The flat start beside free parameters in F or G, discounts, leading gaps and replicates."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import bayes_dlm as dlm
from bayes_dlm import DLM, ARTrend, Conjugate, Cycle, Fourier, Intervention, Level, Regression, Seasonal, Trend
from bayes_dlm.solvers.problem import Problem
from tests.cases import assert_gradient_matches, slope
from tests.conformance import likelihoods as dense
from tests.oracle import Oracle, assert_draws_match, marginals

BELTS = dlm.datasets.load("seatbelts").assign(no_law=lambda data: 1 - data["law"])
DRIVERS = np.log(BELTS["y"])
WALK = np.random.default_rng(0).normal(size=80).cumsum()


def autoregression(phi, sigma):
    return dense.Part(np.ones(1), np.array([[phi]]), np.array([[sigma**2]]))


def log_density(build, y, X=None):
    """Return the log density in PyMC, and its derivative, as functions of the one parameter that ``build`` takes."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        build(pm.Flat("a")).observe("y", y, X)
        value, gradient = model.compile_logp(), model.compile_dlogp()
    return lambda a: float(value({"a": a})), lambda a: gradient({"a": a})[0]


def log_volume(X):
    return np.log(np.abs(np.linalg.qr(X, mode="r").diagonal())).sum()


def test_a_cycle_of_forty_is_found():
    y = 0.5 * np.sin(2 * np.pi * np.arange(200) / 40) + np.random.default_rng(2).normal(size=200)
    model = DLM(Trend(sigma=0) + Cycle(None, 1, sigma=0), obs_sigma=1)
    best = model.mle(y)
    assert best.params["cycle_period"] == pytest.approx(40.1, abs=0.05)
    assert best.loglik == pytest.approx(best.model.loglik(y))
    assert model.profile(y, cycle_period=[2.96, 10, 40]).best["cycle_period"] == 40
    periods = model.fit(y, seed=1, progressbar=False).idata.posterior["cycle_period"]
    assert ((periods > 32) & (periods < 48)).mean() > 0.99


@pytest.mark.parametrize("missing", [[], [0, 1, 3, 40]])
def test_the_likelihood_for_a_damping_is_the_documented_one(missing):
    """The regressor's first rows are those of a slope damped by 0.8, so their determinant is zero there."""
    y, x = WALK.copy(), np.r_[0, 1, 1.8, np.sin(np.arange(77.0) ** 2)]
    y[missing] = np.nan
    value, gradient = log_density(lambda a: DLM(Trend(2, a, sigma=(0.5, 0.2)) + Regression("x"), obs_sigma=1), y, x)

    def expected(damping):
        parts = [dense.trend(0.5, 0.2, damping), dense.effect(x)]
        F, G, W = dense.stacked(parts, 80)
        X = dense.regression(y, F, G, [W] * 80)[1]
        own = dense.regression(np.where(np.arange(80) == 3, 0, y), F, G, [W] * 80)[1][:, :2]
        return dense.flat_prior(y, parts) + log_volume(X) - log_volume(own)

    for damping in (0.3, 0.799, 0.8, 0.801, 0.99):
        assert value(damping) - value(0.5) == pytest.approx(expected(damping) - expected(0.5), abs=1e-7)
    for damping in (0.3, 0.799, 0.80001, 0.99):
        assert gradient(damping) == pytest.approx(slope(expected, damping, 1e-4), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("build", "pole"),
    [
        (lambda a: DLM(Level(sigma=1) + Cycle(a, 1, sigma=0), obs_sigma=1), 2),
        (lambda a: DLM(Level(sigma=0) + ARTrend((a,), sigma=1), obs_sigma=1), 1),
        (lambda a: DLM(Seasonal(4, sigma=0) + Level(sigma=1) + Cycle(a, 1, sigma=0), obs_sigma=1), 4),
        (lambda a: DLM(Level(sigma=1) + dlm.Custom([a], [[-1.0]], 0), obs_sigma=1), 0),
    ],
)
def test_the_likelihood_has_no_pole(build, pole):
    value, _ = log_density(build, WALK)
    assert value(pole + 1e-7) == pytest.approx(value(pole + 1e-5), abs=0.01)


@pytest.mark.parametrize("part", [lambda a: ARTrend((a,), sigma=1), lambda a: dlm.Custom([1.0], [[a]], 1)])
def test_a_random_walk_is_not_pushed_past_one(part):
    y = np.where(np.isin(np.arange(80), [0, 1, 2, 50]), np.nan, WALK)
    value, gradient = log_density(lambda a: DLM(part(a), obs_sigma=1), y)
    grid = np.array([0.5, 0.9, 0.98, 1, 1.02, 1.1])
    expected = np.array([dense.flat_prior(y, [autoregression(phi, 1)]) for phi in grid])
    assert_allclose(np.diff(list(map(value, grid))), np.diff(expected), atol=1e-7)
    assert gradient(1.02) == pytest.approx(slope(value, 1.02, 1e-5), rel=1e-6)


def test_the_likelihood_ratio_for_a_damping_ignores_the_first_rows():
    statistics = []
    for third in (1.8, 1.8001, 1.81):
        x = np.r_[0, 1, third, np.sin(np.arange(77.0) ** 2)]
        model = DLM(Trend(2, None, sigma=(0, 0.7)) + Regression("x"), obs_sigma=0.5)
        statistics.append(model.mle(WALK, x).likelihood_ratio(model.replace(trend_damping=0.8).mle(WALK, x)).statistic)
    assert_allclose(statistics, statistics[0], atol=0.02)


def test_a_coefficient_drifts_before_a_dummy_in_its_block_begins():
    X = BELTS.assign(log_petrol_price=BELTS["log_petrol_price"] + 2.259)
    both, alone = (
        DLM(Level(sigma=0.02) + Regression(columns, discount=0.9), obs_sigma=0.1).filter(DRIVERS, X)
        for columns in (["log_petrol_price", "law"], ["log_petrol_price"])
    )
    assert_allclose(both.log_scores[:169], alone.log_scores[:169], rtol=1e-9)
    assert (both.evolution_cov[2:, 1, 1] > 0).all()


@pytest.mark.filterwarnings("ignore:The discount of .* is inflated")
def test_a_level_is_discounted_under_either_coding_of_a_dummy():
    law, no_law = (
        DLM(Level(discount=0.8) + Seasonal(12, sigma=0) + Regression(column), obs_sigma=0.06).filter(DRIVERS, BELTS)
        for column in ("law", "no_law")
    )
    assert law.loglik == pytest.approx(193.493, abs=1e-3) and no_law.loglik == pytest.approx(law.loglik, abs=0.5)
    assert_allclose(no_law.log_scores[:169], law.log_scores[:169], atol=1e-7)


def test_a_season_that_is_long_missing_does_not_stop_the_discount():
    y = np.where((np.arange(80) % 4 == 2) & (np.arange(80) < 60), np.nan, WALK)
    model = DLM(Level(discount=0.8) + Seasonal(4, discount=0.95), obs_sigma=0.7)
    steady = 0.7**2 * (1 - 0.8) ** 2 / 0.8  # the W of a level alone
    assert (model.filter(y).evolution_cov[5:, 0, 0] > steady / 2).all() and model.filter(y).forecast_var[:60].max() < 5
    assert_gradient_matches(model, y)


@pytest.mark.parametrize("count_model", [False, True])
def test_a_discount_that_depends_on_the_coding_says_how_to_recode(count_model):
    parts = Level(discount=0.8) + Seasonal(12, sigma=0) + Regression("log_petrol_price")
    model, y = (dlm.DGLM(parts), BELTS["y"]) if count_model else (DLM(parts, obs_sigma=0.06), DRIVERS)
    with pytest.warns(dlm.DLMWarning) as caught:
        before = model.loglik(y, BELTS)
    assert "coding of log_petrol_price" in str(caught[0].message) and "(-2.259)" in str(caught[0].message)
    assert model.loglik(y, BELTS + 2.259) > before + 2


def test_a_variance_discount_that_has_to_wait_says_so():
    x = np.where(np.arange(80) == 5, 1e-8, np.arange(80) >= 60)
    with pytest.warns(dlm.DLMWarning, match="V is not discounted over 55 observations"):
        DLM(Level(sigma=1) + Regression("x"), obs_variance=Conjugate(1, 1, 0.9)).filter(WALK, x)


@pytest.mark.parametrize(
    "model",
    [
        DLM(ARTrend((1.3, -0.3), sigma=1), obs_sigma=0.5),
        DLM(Trend(2, 0.4, sigma=1) + dlm.ARMA((0.5,), sigma=1), obs_variance=Conjugate(2, 0.5, 0.9)),
        DLM(Trend(3, sigma=0.3), obs_sigma=1),
    ],
    ids=["shrinking", "drifting V", "third order"],
)
def test_a_long_leading_gap_changes_nothing(model):
    y = np.r_[np.full(3000, np.nan), WALK]
    assert model.loglik(y) == pytest.approx(model.loglik(WALK), rel=1e-11)
    assert_allclose(model.smooth(y).cov[3000:], model.smooth(WALK).cov, rtol=1e-7, atol=1e-9)
    assert_gradient_matches(model, y[2964:])


def test_the_states_before_the_first_observation_are_run_backwards():
    """A flat prior at the start of the gap is the same prior, and the oracle can hold a short one."""
    y, events = np.r_[np.full(4, np.nan), WALK[:12]], [Intervention(2, "trend", shift=3.0, variance=2.0)]
    model = DLM(Trend(2, 0.7, sigma=0.5) + dlm.ARMA((0.5,), sigma=1), obs_sigma=1, interventions=events)
    G, W = (
        np.tile(linalg.block_diag([[1, 1], [0, 0.7]], 0.5), (16, 1, 1)),
        np.tile(np.diag([0.25, 0.25, 1]), (16, 1, 1)),
    )
    shift = np.zeros((16, 3))
    shift[2, 0], W[2, 0, 0] = 3.0, 2.25
    start = np.zeros(3), np.diag([0, 0, 4 / 3]), np.array([True, True, False])
    mean, cov = Oracle(y, np.tile([1.0, 0, 1], (16, 1)), G, W, 1.0, *start, shift).states()
    assert_allclose(model.smooth(y).mean, mean, atol=1e-8)
    assert_allclose(model.smooth(y).cov, marginals(cov), atol=1e-8)
    for method in ("ffbs", "mean_correction"):
        assert_draws_match(model.sample_states(y, draws=4000, seed=0, method=method), mean, cov)
    assert np.isnan(DLM(ARTrend((1.0, 0.0), sigma=1), obs_sigma=1).smooth(y).signal[:4]).all()


def test_replicates_of_slow_harmonics_look_like_the_series():
    model = DLM(Level(sigma=0.1) + Fourier(52, 2, sigma=0), obs_sigma=1)
    y = model.simulate(200, seed=0).y
    with pytensor.config.change_flags(mode="FAST_COMPILE"), model.to_pymc(y):
        in_pymc = pm.sample_prior_predictive(100, random_seed=1).prior_predictive["y"][0]
    for draws in (model.fit(y, seed=0).predictive_check().draws, model.prior_predictive(y, seed=0).draws, in_pymc):
        squares = (np.diff(draws) ** 2).mean(axis=1)  # the waves that are drawn add 0.001 or so
        assert squares.mean() == pytest.approx(2.01, abs=0.005 + 4 * squares.std() / len(squares) ** 0.5)


def test_replicates_of_the_seat_belt_model_change_as_much_as_they_should():
    model = DLM(Level() + Seasonal(12, sigma=0) + Regression(["log_petrol_price", "law"]))
    replicates = model.fit(DRIVERS, BELTS, seed=0, progressbar=False).predictive_check(draws=400).draws
    sds = np.diff(replicates).std(axis=1)
    assert sds.mean() == pytest.approx(0.135, abs=0.0005 + 4 * sds.std() / len(sds) ** 0.5)  # 0.135 is rounded


def test_replicates_have_the_distribution_that_the_dense_model_gives():
    y, ones = WALK[:10], np.ones((10, 1, 1))
    G, W = ones * np.array([[1.0, 1], [0, 1]]), ones * np.diag([0.25, 0.01])
    oracle = Oracle(y, np.tile([1.0, 0], (10, 1)), G, W, 1.0, np.zeros(2), np.zeros((2, 2)), np.ones(2, bool))
    mean, cov = oracle.states()
    X = oracle.X
    shocks = oracle.S - X @ W[0] @ X.T  # without the first, which the flat state takes up
    drawn = DLM(Trend(sigma=(0.5, 0.1)), obs_sigma=1).fit(y, seed=0).predictive_check(draws=4000).draws
    assert_draws_match(drawn, X @ mean[0], X @ cov[0, :, 0] @ X.T + shocks)


@pytest.mark.parametrize(
    "options", [{"obs_variance": Conjugate(0.01, 100)}, {"obs_sigma": 1, "start": dlm.NormalStart(0, 1e7)}], ids=repr
)
def test_posterior_replicates_do_not_come_from_a_vague_prior(options):
    y = np.random.default_rng(0).normal(size=200)
    table = DLM(Trend(sigma=0) + Seasonal(4, sigma=0), **options).fit(y, seed=0).predictive_check().table
    assert 1.1 < table.loc["sd of changes", "lower"] < table.loc["sd of changes", "upper"] < 1.7


@pytest.mark.parametrize("cut", [29, 30])
def test_update_equals_one_pass_when_a_regressor_rises_from_near_zero(cut):
    x = 1 / (1 + np.exp(29.7 - np.arange(60)))
    y, model = np.random.default_rng(0).normal(size=60) + 2 * x, DLM(Level(sigma=0.1) + Regression("x"), obs_sigma=1)
    assert model.filter(y, x).loglik == pytest.approx(-104.209, abs=1e-3)
    assert model.filter(y[:cut], x[:cut]).update(y[cut:], x[cut:]).loglik == pytest.approx(model.filter(y, x).loglik)


def test_update_equals_one_pass_when_a_custom_design_grows():
    y, growing = np.random.default_rng(0).normal(size=60), np.exp(0.6 * np.arange(60))[:, None]
    model = DLM(Level(sigma=0.1) + dlm.Custom(growing, [[1.0]], [[0.0]]), obs_sigma=1)
    assert model.filter(y[:10]).update(y[10:]).loglik == pytest.approx(-103.534, abs=1e-3)


def test_steady_growth_seldom_makes_update_look_back(monkeypatch):
    x, lengths, run = np.arange(80.0), [], Problem.run
    filtered = DLM(Level(discount=0.9) + Regression("x"), obs_sigma=1).filter(WALK[:20], x[:20] - 1)
    monkeypatch.setattr(Problem, "run", lambda self, *given: lengths.append(len(self.y)) or run(self, *given))
    for t in range(20, 80):
        filtered = filtered.update(WALK[t : t + 1], x[t : t + 1] - 1)
    assert max(lengths) == 2 and len(lengths) <= 60 + 4
