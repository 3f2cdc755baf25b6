"""Discounts, learnt variances and interventions, against the oracle and the textbook's recursion."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Conjugate, Fourier, Intervention, Level, NormalStart, Regression, Seasonal, Trend
from tests.cases import assert_gradient_matches
from tests.oracle import Oracle, assert_draws_match, marginals

N = 30
X = pd.DataFrame({"x": np.sin(np.arange(N) ** 2.0)})
Y = np.where(np.isin(np.arange(N), [1, 12, 13, 14, 22]), np.nan, np.random.default_rng(0).normal(size=N).cumsum())
PARTS = Trend(discount=0.9) + Seasonal(3, discount=0.95, variance=0.02) + Regression("x", discount=0.97)
EVENTS = [
    Intervention(15, "trend", shift=2.0, discount=0.4),
    Intervention(20, "x", variance=0.5),
    Intervention(25, ignore=True),
]
MODELS = {
    "block": DLM(PARTS, obs_variance=0.5),
    "proper": DLM(PARTS, obs_variance=0.5, start=NormalStart(0, 4)),
    "interventions": DLM(PARTS, obs_variance=0.5, interventions=EVENTS),
    "late step": DLM(PARTS + dlm.Step(18), obs_variance=0.5),
    "moving G": DLM(Trend(2, 0.9, discount=0.9) + dlm.Cycle(5.5, 1, discount=0.93) + Regression("x"), obs_variance=0.5),
    "conjugate": DLM(PARTS, obs_variance=Conjugate(3, 0.5), interventions=EVENTS),
}
DRIFTING = {
    "joint": DLM(PARTS, obs_variance=0.5, discounting="joint", start=NormalStart(0, 4), interventions=EVENTS),
    "variance discount": DLM(PARTS, obs_variance=Conjugate(3, 0.5, 0.9), interventions=EVENTS),
    "slow harmonics": DLM(
        Trend(variance=0.01) + Fourier(40, 2, variance=0.01) + Regression("x"), obs_variance=Conjugate(3, 0.5, 0.9)
    ),
}
# Some of those models mislead, and say so. Their numbers must still be right.
WARNED = pytest.mark.filterwarnings("ignore:.*(is inflated by|times its stated variance)")


def oracle_given_noise(model):
    problem = model._join(Y, X, None)
    run = problem.run(np.zeros(0), moments=True)
    system, regime = run.system, np.broadcast_to(run.system.regime, N)
    return Oracle(
        problem.y,
        system.F,
        system.G[regime],
        run.noise,
        0.5,
        system.m0,
        system.C0,
        system.origin == 1,
        system.shift[regime],
    )


@pytest.mark.parametrize("name", MODELS)
@WARNED
def test_equals_the_oracle_given_its_noise(name):
    model, n0 = MODELS[name], 3 if name == "conjugate" else None
    oracle, smoothed = oracle_given_noise(model), model.smooth(Y, X)
    assert model.loglik(Y, X) == pytest.approx(oracle.loglik(n0), rel=1e-8)
    (mean, cov), (e, S) = oracle.states(), oracle.contrasts()
    dof, squares = (n0 or 0) + len(e), (n0 or 0) + e @ np.linalg.solve(S, e)
    assert_allclose(smoothed.mean, mean, atol=1e-7)
    assert_allclose(smoothed.cov, marginals(cov) * (squares / dof if n0 else 1), atol=1e-6)
    for method in ("ffbs", "mean_correction"):
        draws = model.sample_states(Y, X, draws=4000, seed=1, method=method)
        assert_draws_match(draws, mean, cov * (squares / (dof - 2) if n0 else 1))


@pytest.mark.parametrize("name", MODELS | DRIFTING)
@WARNED
def test_gradient(name):
    """Slow harmonics leave rounding of 1e-9 in the likelihood, so their difference needs a long step."""
    assert_gradient_matches((MODELS | DRIFTING)[name], Y, X, step=6e-3 if name == "slow harmonics" else 2e-4)


@pytest.mark.parametrize("discounting", ["block", "joint"])
def test_follows_the_textbook_recursion(discounting):
    model = DLM(
        Trend(discount=0.9) + Fourier(5, 1, discount=0.95),
        obs_variance=Conjugate(2, 0.5, 0.92),
        start=NormalStart(1, 3),
        discounting=discounting,
    )
    form = model.replace(trend_discount=1, fourier_discount=1, trend_level_sigma=1, obs_variance=1).structure()
    F, G, deltas, same = form.F, form.G, np.array([0.9, 0.9, 0.95, 0.95]), np.kron(np.eye(2), np.ones((2, 2)))
    m, C, n, S, rows = np.ones(4), 3 * np.eye(4), 2, 0.5, []
    y = np.r_[Y, np.full(3, np.nan)]
    for t in range(len(y)):
        P = G @ C @ G.T
        if t == 0 or not np.isnan(y[t - 1]):
            W = P * (np.outer(deltas, deltas) ** -0.5 - 1) * (same if discounting == "block" else 1)
        m, C, n = G @ m, P + W, 0.92 * n
        f, Q, dof = F @ m, F @ C @ F + S, n
        if not np.isnan(y[t]):
            A, ratio = C @ F / Q, (n + (y[t] - f) ** 2 / Q) / (n + 1)
            m, C, n, S = m + A * (y[t] - f), ratio * (C - np.outer(A, A) * Q), n + 1, S * ratio
        rows.append((f, Q, dof, S, m[0], C[0, 0], W[0, 0]))
    f, Q, dof, S, level, level_var, noise = np.transpose(rows)
    filtered = model.filter(Y)
    table = filtered.table()
    assert_allclose(
        table[["f", "Q", "S", "m[trend_level]", "C[trend_level]"]].T, np.array([f, Q, S, level, level_var])[:, :N]
    )
    assert_allclose(filtered.evolution_cov[:, 0, 0], noise[:N])
    assert filtered.loglik == pytest.approx(np.nansum(stats.t.logpdf(y, dof, f, Q**0.5)))
    forecast = filtered.forecast(3)  # beyond a step the future is observed, so it differs from a gap
    assert_allclose(forecast.mean, f[N:])
    assert_allclose(forecast.interval(0.8)[0], stats.t.interval(0.8, dof[N], f[N], Q[N] ** 0.5))
    assert_allclose(forecast.var[0], (Q * dof / (dof - 2))[N])


def test_discounted_forecast_paths_have_the_forecast_moments():
    model = DLM(
        Trend(discount=0.8), obs_variance=Conjugate(9, 1), interventions=[Intervention(N + 2, shift=5, discount=0.3)]
    )
    forecast, plain = (
        model.filter(Y).forecast(5, draws=4000, seed=0),
        model.replace(interventions=()).filter(Y).forecast(5),
    )
    assert_allclose(forecast.mean - plain.mean, [0, 0, 5, 5, 5], atol=1e-9)
    assert (forecast.var[2:] > plain.var[2:]).all()
    for t in range(5):
        assert_draws_match(forecast.draws[:, t], forecast.mean.values[t : t + 1], forecast.var.values[t : t + 1])


def test_the_variance_path_has_its_smoothed_precision():
    from bayes_dlm.kalman.smoothing.drift import draw_spread
    from bayes_dlm.kalman.smoothing.smoother import smooth_scale

    model = DLM(Level(discount=0.8), obs_variance=Conjugate(4, 1, 0.85), start=NormalStart(0, 4))
    run = model.filter(Y * np.linspace(1, 6, N))._run
    precision = draw_spread(run, 20000, np.random.default_rng(0)) ** -2
    assert (np.abs(precision.mean(axis=0) - 1 / smooth_scale(run)[0]) < 5 * precision.std(axis=0) / 20000**0.5).all()
    draws = model.sample_states(Y, draws=8000, seed=0)
    assert (np.abs(draws.mean("draw") - model.smooth(Y).mean) < 5 * draws.std("draw") / 8000**0.5).all()
    with pytest.raises(ValueError, match="ffbs"):
        model.sample_states(Y, method="mean_correction")


@pytest.mark.parametrize("discount", [0.5, 0.8, 0.95])
def test_a_level_converges_to_gain_one_minus_the_discount(discount):
    assert DLM(Level(discount=discount), obs_variance=2).filter(np.sin(np.arange(600))).gain[-1, 0] == pytest.approx(
        1 - discount
    )


def test_a_block_is_not_discounted_while_it_is_diffuse():
    W = DLM(Level(discount=0.8) + dlm.Step(5, discount=0.5), obs_variance=1).filter(np.sin(np.arange(9))).evolution_cov
    assert list(W[:, 0, 0] > 0) == [False] + [True] * 8
    assert list(W[:, 1, 1] > 0) == [False] * 6 + [True] * 3


def test_joint_discounts_smooth_only_when_they_imply_a_variance():
    unequal = DRIFTING["joint"]
    with pytest.raises(ValueError, match=r"negative eigenvalue.*block"):
        unequal.smooth(Y, X)
    equal = unequal.replace(seasonal_discount=0.9, regression_discount=0.9, interventions=())
    assert_allclose(equal.smooth(Y, X).mean, oracle_given_noise(equal).states()[0], atol=1e-8)


def yearly(period, **options):
    return DLM(
        Trend(discount=0.98) + Fourier(period, 2, discount=0.98), obs_variance=1, start=NormalStart(0, 1), **options
    )


def test_divergence_is_named_and_the_cures_work():
    with pytest.warns(dlm.DLMWarning, match="diverging.*trend and fourier.*joint"):
        assert yearly(365.25).filter(np.zeros(1000)).forecast_var[-1] == pytest.approx(5e4, rel=0.1)
    assert yearly(365.25, discounting="joint").filter(np.zeros(1000)).forecast_var[-1] == pytest.approx(1.13, abs=0.005)
    assert yearly(12).filter(np.zeros(1000)).forecast_var[-1] < 1.2


@pytest.mark.parametrize("start", [dlm.DiffuseStart(), NormalStart(0, 1)])
def test_hourly_blocks_diverge(start):
    model = DLM(
        Trend(discount=0.95) + Fourier(24, 2, discount=0.95) + Fourier(168, 2, discount=0.95),
        obs_variance=1,
        start=start,
    )
    with pytest.warns(dlm.DLMWarning, match="trend and fourier_24 and fourier_168"):
        model.filter(np.random.default_rng(0).normal(size=24 * 28))


def test_the_likelihood_is_minus_infinity_and_never_nan():
    problem = (
        yearly(365.25).replace(trend_discount="auto", obs_variance=None)._join(np.sin(np.arange(60000.0)), None, None)
    )
    for discount, sigma in [(0.3, 1), (0.0, 1), (1.5, 1), (np.nan, 1), (0.99, np.inf)]:
        with np.errstate(all="ignore"):
            x = problem.unknowns({"trend_discount": np.float64(discount), "obs_sigma": sigma})
        terms, y_bar, x_bar = problem.likelihood(x)
        assert terms.sum() == -np.inf
        assert not y_bar.any() and not x_bar.any()


def test_an_intervention_absorbs_a_jump_and_leaves_the_past_alone():
    y = np.random.default_rng(0).normal(size=100) + 10 * (np.arange(100) >= 60)
    model = DLM(Level(discount=0.98), obs_variance=1)
    before, after = (
        model.filter(y).mean[:, 0],
        model.replace(interventions=[Intervention(60, discount=0.01)]).filter(y).mean[:, 0],
    )
    assert_allclose(after[:60], before[:60])
    assert after[60] > 0.7 * y[60] and before[60] < 0.05 * y[60]


@pytest.mark.parametrize("name", MODELS | DRIFTING)
@pytest.mark.parametrize("cut", [12, 13, 17])
@WARNED
def test_updating_equals_the_batch(name, cut):
    model = (MODELS | DRIFTING)[name]
    batch, filtered = model.filter(Y, X), model.filter(Y[:cut], X[:cut])
    for t in range(cut, N):
        filtered = filtered.update(Y[t], X.iloc[t])
        assert len(filtered._last_run.y) == 1  # the work of an update is that of its own data
    assert filtered.loglik == pytest.approx(batch.loglik, rel=1e-8)
    assert_allclose(filtered.last_mean, batch.mean[-1], rtol=1e-7, atol=1e-8)
    assert_allclose(filtered.forecast(3, X[:3]).var, batch.forecast(3, X[:3]).var, rtol=1e-7)
    pd.testing.assert_frame_equal(filtered.table(), batch.table())


def test_forecasts_from_the_prior_alone():
    empty = DLM(Trend(variance=(1, 0)), obs_variance=2, start=NormalStart([10, 1], [4, 0])).filter()
    assert_allclose(empty.forecast(3).to_frame()[["mean", "sd"]].T, [[11, 12, 13], np.sqrt([7, 8, 9])])
    dated = pd.Series([11.0, 13, 12], pd.date_range("2020-01-01", periods=3))
    assert empty.update(dated).forecast(1).mean.time == pd.Timestamp("2020-01-04")
    with pytest.raises(ValueError, match="too short"):
        DLM(Level(variance=1), obs_variance=1).filter()


def test_unequal_joint_discounts_that_amplify_the_errors_are_named():
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=150).cumsum() + rng.normal(size=150)
    with pytest.warns(dlm.DLMWarning, match="diverging: under unequal joint discounts.*block"):
        DLM(Level(discount=0.9) + Fourier(52, 2, sigma=0), obs_sigma=1, discounting="joint").filter(y)


def test_updating_equals_the_batch_when_a_regressor_grows_vastly():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(120, 2)), columns=["a", "b"]), rng.normal(size=120)
    X.loc[100, "b"] = 1e6
    model = DLM(Level(discount=0.9) + Regression(["a", "b"], discount=0.9), obs_sigma=1)
    stepwise = model.filter(y[:30], X[:30]).update(y[30:], X[30:])
    assert stepwise.loglik == pytest.approx(model.loglik(y, X)) == stepwise.log_scores.sum()
