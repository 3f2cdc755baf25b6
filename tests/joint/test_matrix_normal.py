"""The matrix-normal model: against its margins, and against the textbook's recursion with SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DLM, MDLM, Conjugate, Level, NormalStart, Regression, Seasonal, Trend

RNG = np.random.default_rng(0)
S0 = np.array([[2.0, 0.5, -1], [0.5, 1, 0], [-1, 0, 4]])
Y = pd.DataFrame(RNG.multivariate_normal([1, 2, 3], S0, 150) + 0.2 * RNG.normal(size=(150, 3)).cumsum(axis=0))
Y = Y.set_axis(list("abc"), axis=1).mask(pd.Series(np.isin(np.arange(150), [0, 3, 40, 41])))
X = pd.DataFrame({"law": 1.0 * (np.arange(160) >= 30)})
PARTS = Trend(discount=0.9) + Seasonal(4, discount=0.97) + Regression("law")


def textbook(y, beta):
    """Return the log-likelihood, and the last m, C, n and S, for a level with the discount 0.9."""
    m, C, n, D, loglik = np.full(3, 1.0), 2.0, 3.0, 3 * 1.5 * np.eye(3), 0.0
    for row in y.to_numpy():
        R, n, D = C / 0.9, beta * n, beta * D
        loglik += stats.multivariate_t.logpdf(row, m, (R + 1) * D / n, n)
        e, C = row - m, R / (R + 1)
        m, n, D = m + C * e, n + 1, D + np.outer(e, e) / (R + 1)
    return loglik, m, C, n, D / n


def level(beta):
    return MDLM(Level(discount=0.9), obs_variance=Conjugate(3, 1.5, beta), start=NormalStart(1, 3))


@pytest.mark.parametrize("beta", [1, 0.95, 0.7])
def test_it_is_the_textbooks_recursion(beta):
    found = level(beta).filter(Y.dropna().to_numpy())
    loglik, m, _, n, S = textbook(Y.dropna(), beta)
    assert_allclose([found.loglik, found.dof], [loglik, n])
    assert_allclose(found.mean[-1, :, 0], m)
    assert_allclose(found.obs_variance, S)


@pytest.mark.parametrize("steps", [20, 150], ids=["before the law", "after it"])
@pytest.mark.parametrize("beta", [1, 0.95])
@pytest.mark.filterwarnings("ignore:The discount of .* is inflated")
def test_each_margin_is_the_model_of_one_series(beta, steps):
    model = MDLM(PARTS, obs_variance=Conjugate(2, S0, beta))
    joint = model.filter(Y[:steps], X)
    for j, name in enumerate(Y):
        alone = DLM(PARTS, obs_variance=Conjugate(2, S0[j, j], beta))
        one = alone.filter(Y[name][:steps], X)
        for result in ("forecast_mean", "forecast_var", "residuals", "mean"):
            assert_allclose(getattr(joint, result).sel(series=name), getattr(one, result), atol=1e-9)
        assert_allclose([joint.obs_variance[j, j], joint.dof], [one.obs_variance[-1], one.dof[-1]])
        assert_allclose(joint.forecast(4, X).to_frame().xs(name, level="series"), one.forecast(4, X).to_frame())
        assert_allclose(joint.diagnostics()[name].table, one.diagnostics().table)
        assert_allclose(
            MDLM(PARTS, obs_variance=Conjugate(2, S0[j, j], beta)).filter(Y[[name]][:steps], X).loglik, one.loglik
        )
    if steps > 30:
        for result in ("mean", "signal", "signal_var"):
            assert_allclose(getattr(model.smooth(Y, X), result)[:, -1], getattr(alone.smooth(Y["c"], X), result))


@pytest.mark.filterwarnings("ignore:The discount of .* is inflated")
def test_an_update_equals_the_batch_and_a_loaded_filter_goes_on(tmp_path):
    model = MDLM(PARTS, obs_variance=Conjugate(2, pd.DataFrame(S0, Y.columns, Y.columns), 0.98))
    model.filter(Y[:25], X).update(Y[25:41], X).save(tmp_path / "filter.nc")
    found, batch = dlm.Filtered.load(tmp_path / "filter.nc"), model.filter(Y[list("cab")], X)
    for step in range(41, 60):
        found = found.update(Y.loc[step], X)
    found = found.update(Y[60:], X)
    assert found.model == model
    assert_allclose(found.loglik, batch.loglik)
    assert_allclose(found.forecast_var, batch.forecast_var.sel(series=Y.columns))
    assert_allclose(found.forecast(2, X).mean, batch.forecast(2, X).mean.sel(series=Y.columns))


@pytest.mark.parametrize("beta", [1, 0.9])
def test_the_paths_of_a_sum_are_those_of_its_own_model(beta):
    """A weighted sum of the series is itself a DLM, whose s0 is w'S0 w."""
    parts, w, draws = Trend(discount=0.8), np.array([1.0, -2, 1]), 40_000
    forecast = MDLM(parts, obs_variance=Conjugate(2, S0, beta)).filter(Y[:12]).forecast(5, draws=draws, seed=1)
    found = forecast.sum({"w": dict(zip(Y, w, strict=True))})
    expected = (
        DLM(parts, obs_variance=Conjugate(2, w @ S0 @ w, beta)).filter(Y[:12] @ w).forecast(5, draws=draws, seed=2)
    )
    assert_allclose(found.mean[:, 0], expected.mean)
    for weights in (np.eye(5)[0], np.eye(5)[-1], np.ones(5), np.array([0, 0, 0, 1, -1])):
        assert stats.ks_2samp(found.draws.data[..., 0] @ weights, expected.draws.data @ weights).pvalue > 1e-4


def test_more_series_than_steps():
    y = RNG.normal(size=(20, 60))
    found = MDLM(Level(sigma=0), obs_variance=Conjugate(1, 2)).filter(y)
    assert_allclose(found.obs_variance, (2 * np.eye(60) + 19 * np.cov(y.T)) / 20, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: level(1).filter(Y.assign(b=Y["b"].where(Y.index != 7))), "7 lacks 'b'"),
        (lambda: level(1).fit(Y), "use filter"),
        (lambda: level(1).sample_states(Y), "Use smooth"),
        (lambda: level(1).replace(level_discount="auto").filter(Y), "these are not: level_discount"),
        (lambda: Conjugate(1, [[1, 1], [1, 1]]), "positive definite"),
        (lambda: MDLM(Level(sigma=1), obs_variance=Conjugate(1, S0)), "level_sigma would be on no one scale"),
        (lambda: MDLM(dlm.Custom([1], [[1]], [[2]]), obs_variance=Conjugate(1, S0)), "the W of custom would be"),
        (lambda: MDLM(shared=Level(discount=0.9), obs_variance=Conjugate(1, 1)), "no component can be shared"),
    ],
)
def test_what_it_cannot_do_names_the_way_round(call, message):
    with pytest.raises(ValueError, match=message):
        call()
