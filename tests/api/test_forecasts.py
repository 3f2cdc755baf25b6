"""Forecasts under a drifting V, scenarios, and histories that are too short."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Conjugate, Fourier, Level, Regression
from bayes_dlm.families.predictive import Predictive

QUIET = {"seed": 1, "progressbar": False}


def test_a_variance_discount_forecasts_as_if_the_future_were_observed(nile):
    filtered = DLM(Level(variance=1469), obs_variance=Conjugate(1, 15099, discount=0.9)).filter(nile)
    rng, paths, last = np.random.default_rng(0), 200_000, filtered.table().iloc[-1]
    m, C, n, S = last["m"], last["C"] / last["S"], last["n"], last["S"]
    for _ in range(36):  # the textbook's recursion, with C on the scale of V
        R, n = C + 1469 / 15099, 0.9 * n
        error = rng.standard_t(n, paths) * np.sqrt(S * (R + 1))
        y, m = m + error, m + R / (R + 1) * error
        C, n, S = R / (R + 1), n + 1, (n * S + error**2 / (R + 1)) / (n + 1)

    forecast = filtered.forecast(36, draws=20_000, seed=0)
    lower, upper = forecast.interval(0.9)[-1].to_numpy()
    assert_allclose([lower, upper], [210, 1388], atol=12)  # 2% of the half-width
    assert np.mean((lower < y) & (y < upper)) == pytest.approx(0.9, abs=4 * 0.12 / 4000**0.5)  # 0.12: a member's sd
    squares = (y - last["m"]) ** 2
    assert forecast.var[-1] == pytest.approx(squares.mean(), abs=4 * squares.std() / paths**0.5)
    assert np.mean(forecast.draws[:, -1] < np.quantile(y, 0.05)) == pytest.approx(0.05, abs=4 * 0.22 / 20_000**0.5)


@pytest.mark.parametrize("variance", [1, Conjugate(5, 1), None], ids=repr)
def test_scenarios_differ_by_the_coefficients_own_uncertainty(variance):
    rng = np.random.default_rng(0)
    p = rng.normal(size=100)
    model = DLM(Level(sigma=0.1) + Regression("p"), obs_variance=variance)
    fit = model.fit(2 * p + rng.normal(size=100), p, **QUIET)
    high, low = (fit.forecast(3, [value] * 3, seed=0).draws for value in (3, 2))
    effect, coefficient = (high - low).to_numpy(), fit.summary().loc["p"]
    assert_allclose(effect, effect[:, :1] * np.ones(3))
    assert effect[:, 0].mean() == pytest.approx(coefficient["mean"], abs=4 * coefficient["sd"] * (2 / 4000) ** 0.5)
    assert effect[:, 0].std() == pytest.approx(coefficient["sd"], rel=4 / 4000**0.5)


def test_too_little_history_names_the_component():
    model = DLM(Level(sigma=0.1) + Fourier(365.25, 10, sigma=0, name="yearly"), obs_sigma=1)
    y = 93 + np.random.default_rng(0).normal(size=730)
    fit = model.fit(y[:200], draws=10, **QUIET)
    for call in (
        lambda: model.filter(y[:200]).forecast(90),
        lambda: fit.forecast(90),
        fit.summarize_components,
        lambda: model.smooth(y[:200]),
        lambda: model.backtest(y, origins=[200], horizon=90, draws=10, **QUIET),
    ):
        with pytest.warns(dlm.DLMWarning, match="too little history to determine yearly"):
            call()
    assert model.filter(y).forecast(365).var.max() < 10


def test_a_backtest_says_when_it_leaves_out_improper_forecasts(nile):
    model = DLM(Level(sigma=40) + dlm.Step(1950), obs_sigma=120)
    with pytest.warns(dlm.DLMWarning, match="2 forecasts from the origins 1948 are improper"):
        assert len(model.backtest(nile, origins=[1940, 1948], horizon=3, draws=10, **QUIET).scores) == 4


def test_leaving_the_future_out_says_when_a_refit_samples_badly(nile):
    with pytest.warns(dlm.DLMWarning, match="effective sample size"):
        fit = DLM(Level()).fit(nile, draws=20, chains=2, **QUIET)
    with pytest.warns(dlm.DLMWarning, match="trouble in the refits before 1968"):
        fit.lfo(97)


@pytest.mark.parametrize("scatter", [0, 0.1, 1, 30])
@pytest.mark.parametrize("prob", [1e-4, 0.05, 0.5, 0.95])
def test_a_quantile_of_normals_is_right_however_they_differ(scatter, prob):
    rng = np.random.default_rng(0)
    mean, spread = scatter * rng.normal(size=(200, 3)), np.exp(min(scatter, 3) * rng.normal(size=(200, 3)))
    mixture = Predictive(mean, spread, spread, np.full(mean.shape, np.inf))
    assert_allclose(mixture.cdf(mixture.quantile(prob)).mean(axis=0), prob, rtol=0, atol=1e-10)
