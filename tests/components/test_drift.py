"""A trend whose slope reverts to a drift, against the dense Gaussian of its increments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import ARMA, DLM, Trend
from bayes_dlm.solvers.problem import Problem
from tests.solvers.test_student import assert_draws

N = 24
MODEL = DLM(Trend(2, 0.7, drift=True, sigma=(0.3, 0.5)) + ARMA((0.5,), sigma=0.8), obs_sigma=1)
Y = (MODEL.simulate(N, seed=0).y.to_series() + 2.0 * np.arange(N)).where(lambda y: ~y.index.isin([0, 1, 2, 3, 11]))


def dense_states():
    """Return the posterior of the four states at each step, from a line and three independent processes."""
    steps, earlier, zero = np.arange(N), np.tri(N, k=-1), np.zeros((N, N))
    lags = np.abs(steps - steps[:, None])
    priors = [0.3**2 * np.eye(N), 0.5**2 / (1 - 0.7**2) * 0.7**lags, 0.8**2 / (1 - 0.5**2) * 0.5**lags]
    precision = np.zeros((2 + 3 * N, 2 + 3 * N))
    for k, prior in enumerate(priors):
        precision[2 + k * N : 2 + (k + 1) * N, 2 + k * N : 2 + (k + 1) * N] = np.linalg.inv(prior)
    none, one = np.zeros(N), np.ones(N)
    level, excess = np.c_[one, steps, earlier, earlier, zero], np.c_[none, none, zero, np.eye(N), zero]
    drift, arma = np.c_[none, one, zero, zero, zero], np.c_[none, none, zero, zero, np.eye(N)]
    design = (level + arma)[Y.notna()]
    cov = np.linalg.inv(precision + design.T @ design)
    states = np.stack([level, excess, drift, arma], axis=1)
    return states @ cov @ design.T @ Y.dropna().to_numpy(), states @ cov @ states.swapaxes(1, 2)


def test_smoothing_and_draws_with_a_leading_gap():
    (mean, cov), smoothed = dense_states(), MODEL.smooth(Y)
    assert_allclose(smoothed.mean, mean, atol=1e-8)
    assert_allclose(smoothed.cov, cov, atol=1e-8)
    for method in ("ffbs", "mean_correction"):
        paths = MODEL.sample_states(Y, draws=4000, seed=0, method=method).to_numpy()
        assert_draws(paths, mean, np.einsum("tii->ti", cov), worth=1)


def test_far_forecasts_rise_by_the_drift():
    filtered = MODEL.filter(Y)
    rise = filtered.forecast(80).mean.diff("time")[-1].item()
    assert rise == pytest.approx(filtered.last_mean.sel(state="trend_drift").item()) and 1 < rise < 3


def test_the_gradient_in_the_damping_on_every_route():
    y = pd.Series(MODEL.simulate(300, seed=1).y)
    for series in (y, y.where(y.index != 150)):
        problem = Problem.read(DLM(Trend(drift=True)), series)
        x = problem.unknowns(problem.typical_values())
        steps = 1e-6 * np.diag(x)
        rises = problem.solver.objective.values(problem.y, x + steps) - problem.solver.objective.values(
            problem.y, x - steps
        )
        assert_allclose(problem.likelihood(x)[2] * x, rises / 2e-6, atol=1e-5)


def test_without_slope_noise_it_is_a_random_walk_with_drift():
    walk = DLM(Trend(drift=True, sigma=(0.3, 0)), obs_sigma=1)
    assert walk.loglik(Y) == pytest.approx(DLM(Trend(sigma=(0.3, 0)), obs_sigma=1).loglik(Y))
    assert DLM(Trend(drift=True)).free_parameters[1:] == ["trend_level_sigma", "trend_slope_sigma", "trend_damping"]
    assert eval(repr(MODEL), vars(dlm)) == MODEL


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Trend(3, drift=True), "needs order 2"),
        (lambda: MODEL.replace(trend_damping=1), "damping below 1"),
        (lambda: Trend(drift=True, discount=0.9), "cannot be discounted"),
        (lambda: DLM(Trend(drift=True), time_unit=1), "cannot have a drift"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_default_start_for_counts_takes_the_drift_for_a_slope():
    y = np.random.default_rng(1).poisson(5 * np.exp(0.1 * np.arange(25)))
    drifting, plain = (dlm.DGLM(Trend(drift=drift, sigma=0)).filter(y).last_mean[-1] for drift in (True, False))
    assert drifting.item() == pytest.approx(plain.item(), rel=0.01)
