import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.datasets import macrodata
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Ratio, Seasonal, Trend

GNP = np.log(dlm.datasets.load("us_gnp"))


def test_nile(nile):
    best = DLM(Level()).mle(nile)
    variances = [best.params["obs_variance"], best.params["level_variance"]]
    assert_allclose(variances, [15099, 1469.1], rtol=1e-4)
    assert best.loglik == pytest.approx(-632.5456, abs=1e-4) == best.model.loglik(nile)
    assert (best.aic, best.bic) == pytest.approx((4 - 2 * best.loglik, 2 * np.log(99) - 2 * best.loglik))
    hessian = approx_hess(variances, lambda v: DLM(Level(variance=v[1]), obs_variance=v[0]).loglik(nile))
    assert_allclose(
        [best.std_errors["obs_variance"], best.std_errors["level_variance"]],
        np.diag(np.linalg.inv(-hessian)) ** 0.5,
        rtol=1e-4,
    )
    assert best.diagnostics(9).table.loc["ljung_box", "dof"] == 8


def test_gnp_degenerates_and_a_pegged_ratio_cures_it():
    with pytest.warns(dlm.DLMWarning, match="degenerates to the data.*default prior allows V near zero"):
        best = DLM(Trend()).mle(GNP)
    assert best.params["trend_level_variance"] == pytest.approx(GNP.diff().var())  # a random walk with drift
    assert 0.004176 <= best.params["trend_level_variance"] < 0.004177
    assert best.params["obs_variance"] == best.params["trend_slope_variance"] == 0
    assert best.boundary == ["obs_sigma", "trend_slope_sigma"] and np.isnan(best.std_errors["obs_sigma"])
    pegged = DLM(Trend(variance=(0, Ratio(0.01)))).mle(GNP)
    assert pegged.params["trend_slope_variance"] == pytest.approx(0.01 * pegged.params["obs_variance"])
    assert (pegged.model.filter(GNP).residuals ** 2).mean() == pytest.approx(1)


@pytest.mark.parametrize("scale", [1, 1e-7, 1e7])
def test_air_passengers(air, scale):
    found = DLM(Trend() + Seasonal(12)).mle(air * scale).params
    variances = [found[f"{name}_variance"] / scale**2 for name in ("trend_level", "trend_slope", "seasonal", "obs")]
    assert_allclose(variances, [6.994e-4, 0, 6.41e-5, 1.295e-4], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("nile", DLM(Level(), obs_variance=10000)),
        ("nile", DLM(Level(), start=dlm.NormalStart(1000, 1e4))),
        ("nile", DLM(Level(discount="auto"))),
        ("nile", DLM(dlm.ARTrend(1))),
        ("lake_huron", DLM(Level(sigma=0) + dlm.ARMA(1, 1), obs_sigma=0)),
        ("lynx", DLM(Level() + dlm.Cycle(None), obs_sigma=100)),
        ("discoveries", dlm.DGLM(Level())),
    ],
)
def test_no_nearby_point_is_higher(name, model):
    y = dlm.datasets.load(name)
    best = model.mle(y)
    assert best.converged and best.model.loglik(y) == pytest.approx(best.loglik)
    for parameter in set(model.free_parameters) - set(best.boundary):
        for factor in (0.999, 1.001):
            assert best.model.replace(**{parameter: best.params[parameter] * factor}).loglik(y) < best.loglik
    assert 9 < best.params.get("cycle_period", 10) < 11


@pytest.mark.parametrize(("ar", "scale"), [(2, 1), ((dlm.Prior("Normal", mu=0, sigma=1),) * 2, 1e-7)])
def test_the_business_cycle_is_found_beside_a_trend(ar, scale):
    y = 100 * np.log(macrodata.load_pandas().data["realgdp"].to_numpy())
    best = DLM(Trend() + dlm.ARMA(ar), obs_sigma=0).mle(scale * y)
    theirs = UnobservedComponents(
        y,
        level=True,
        trend=True,
        stochastic_level=True,
        stochastic_trend=True,
        autoregressive=2,
        use_exact_diffuse=True,
    ).fit([0.4, 0.001, 0.2, 1.5, -0.6], method="nm", maxiter=3000, xtol=1e-6, ftol=1e-9, disp=False)
    variances = [best.params[f"{name}_variance"] / scale**2 for name in ("trend_level", "trend_slope", "arma")]
    assert_allclose([*variances, best.params["arma_ar1"], best.params["arma_ar2"]], theirs.params, rtol=1e-3)
    assert best.loglik + best.nobs * np.log(scale) == pytest.approx(theirs.llf_obs[2:].sum(), abs=1e-4)
    assert theirs.llf_obs[2:].sum() == pytest.approx(-248.60, abs=0.01)


def test_free_coefficients_give_the_likelihood_of_the_differenced_series():
    y, n = GNP.to_numpy(), len(GNP)
    D = np.eye(n)[2:] - 1.3 * np.eye(n)[1:-1] + 0.28 * np.eye(n)[:-2]
    expected = stats.multivariate_normal(cov=0.003 * np.eye(n - 2) + 0.001 * D @ D.T).logpdf(D @ y)
    assert DLM(dlm.ARTrend((1.3, -0.28), variance=0.003), obs_variance=0.001).loglik(y) == pytest.approx(expected)


def test_likelihood_ratio_and_profile(nile):
    full, static, pegged = (DLM(Level(variance=w)).mle(nile) for w in (None, 0, Ratio(0.5)))
    edge, inside = full.likelihood_ratio(static), full.likelihood_ratio(pegged)
    assert edge.p_value == pytest.approx(stats.chi2.sf(2 * (full.loglik - static.loglik), 1) / 2)
    assert inside.p_value == pytest.approx(stats.chi2.sf(2 * (full.loglik - pegged.loglik), 1))
    for other, message in ((static, "fewer free"), (DLM(Level()).mle(nile[1:]), "different")):
        with pytest.raises(ValueError, match=message):
            other.likelihood_ratio(full)
    profile = full.profile(level_variance=[0, 500, 1469.1, 5000])
    assert profile.best["level_variance"] == 1469.1
    assert_allclose(profile.table["loglik"].iloc[[0, 2]], [static.loglik, full.loglik])


def test_a_profile_over_discounts(air):
    model = DLM(Trend(discount="auto") + dlm.Fourier(12, 2, discount="auto"), obs_variance=dlm.Conjugate(1, 0.01))
    profile = model.profile(air, trend_discount=[0.8, 0.9, 1], fourier_discount=[0.95, 1])
    assert profile.table.loc[(0.9, 1), "loglik"] == pytest.approx(
        model.replace(trend_discount=0.9, fourier_discount=1).loglik(air)
    )
    assert model.replace(**profile.best).loglik(air) == pytest.approx(profile.table["loglik"].max())
