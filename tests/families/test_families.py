"""A family of one's own, whose V varies by step, through every part of the Gaussian solver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm.families.normal import Normal
from tests.cases import assert_gradient_matches
from tests.oracle import Oracle, assert_draws_match, marginals


class Averaged(Normal):
    columns = ("n",)

    def variance_weights(self, data):
        return 1 / data.X["n"]


class SurveyDLM(dlm.DLM):
    def _family(self):
        return Averaged()


N = 20
X = pd.DataFrame({"n": 1.0 + np.arange(N + 3) ** 2 % 7 * 5})
Y = np.where(np.isin(np.arange(N), [0, 1, 9]), np.nan, np.random.default_rng(0).normal(size=N).cumsum())
MODEL = SurveyDLM(dlm.Trend(variance=(0.3, 0.02)), obs_variance=4)


def oracle(y):
    ones = np.ones((len(y), 1, 1))
    matrices = np.tile([1.0, 0], (len(y), 1)), ones * [[1, 1], [0, 1]], ones * np.diag([0.3, 0.02])
    return Oracle(y, *matrices, 4 / X["n"].to_numpy()[: len(y)], np.zeros(2), np.zeros((2, 2)), np.ones(2, bool))


def test_the_likelihood_and_its_gradient():
    assert MODEL.loglik(Y, X[:N]) == pytest.approx(oracle(Y).loglik())
    assert MODEL.replace(obs_variance=dlm.Conjugate(3, 4)).loglik(Y, X[:N]) == pytest.approx(oracle(Y).loglik(3))
    assert_gradient_matches(MODEL, Y, X[:N])
    assert_gradient_matches(MODEL.replace(trend_discount=0.9, obs_variance=dlm.Conjugate(3, 4, 0.9)), Y, X[:N])


def test_smoothing_and_draws():
    smoothed, (mean, cov) = MODEL.smooth(Y, X[:N]), oracle(Y).states()
    assert_allclose(smoothed.mean, mean, atol=1e-8)
    assert_allclose(smoothed.cov, marginals(cov), atol=1e-8)
    assert_allclose(smoothed.obs_disturbance[2:9], (Y - mean[:, 0])[2:9], atol=1e-8)
    for method in ("ffbs", "mean_correction"):
        assert_draws_match(MODEL.sample_states(Y, X[:N], draws=3000, seed=0, method=method), mean, cov)


def test_updates_and_forecasts():
    filtered = MODEL.filter(Y[:12], X[:12]).update(Y[12:], X[12:N])
    assert filtered.loglik == pytest.approx(oracle(Y).loglik())
    assert_allclose(filtered.obs_variance, 4 / X["n"][:N])
    mean, cov = oracle(np.r_[Y, np.full(3, np.nan)]).states()
    joint = cov[N:, 0, N:, 0] + np.diag(4 / X["n"][N:])
    forecast = filtered.forecast(3, X[N:], draws=3000, seed=0)
    assert_allclose([forecast.var, forecast.signal_var], [joint.diagonal(), marginals(cov)[N:, 0, 0]])
    assert_draws_match(forecast.draws, mean[N:, 0], joint)

    problem = MODEL._join(Y, X[:N], None)
    xs = np.zeros((2, 0))
    compiled, _ = problem.solver.forecast(
        xs, problem.y[None], problem.ahead(3, X[N:]).solver, xs, np.random.default_rng(0)
    )
    assert_allclose([compiled.spread[0], compiled.signal_spread[0]], [forecast.var, forecast.signal_var])


def test_scores_and_replicates():
    fit = SurveyDLM(dlm.Level(sigma=0), obs_variance=4).fit(Y, X[:N], seed=0)
    deleted = fit.model.loglik(np.where(np.arange(N) == 15, np.nan, Y), X[:N])
    assert fit.loo().elpd_i.sel(time=15) == pytest.approx(fit.model.loglik(Y, X[:N]) - deleted)
    weights = X["n"][:N].to_numpy() * ~np.isnan(Y) / 4
    cov = 1 / weights.sum() + np.diag(4 / X["n"][2:N])
    level = np.full(N - 2, np.nansum(weights * Y) / weights.sum())
    assert_draws_match(fit.predictive_check(draws=4000).draws[:, 2:], level, cov)


def test_what_cannot_hold_the_family_refuses(tmp_path):
    with pytest.raises(TypeError, match="no name for Averaged"):
        MODEL.filter(Y, X[:N]).save(tmp_path / "filter.nc")
    with pytest.raises(ValueError, match="these vary: V"):
        MODEL.structure()
