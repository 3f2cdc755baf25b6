import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.stats.diagnostic import acorr_ljungbox

import bayes_dlm as dlm
from bayes_dlm import DLM, Conjugate, Level, Seasonal
from bayes_dlm.checks import portmanteau, portmanteau_moments
from bayes_dlm.checks.autocorrelation import portmanteau_tests
from bayes_dlm.checks.residuals import residual_tests


def test_the_nile_diagnostics(nile, nile_model):
    found = nile_model.filter(nile).diagnostics(threshold=2.4)
    statistics = found.table["statistic"]
    names = ["skewness", "excess_kurtosis", "normality", "heteroscedasticity", "ljung_box", "cusum_squares"]
    assert_allclose(statistics[names], [-0.0306, 0.0873, 0.0469, 0.6130, 8.8433, 0.2076], atol=5e-5)
    assert list(found.table["dof"][["heteroscedasticity", "ljung_box"]]) == [33, 9]
    assert found.cusum["cusum_squares"].abs().idxmax() == 1917
    assert found.outliers["residual"][:2].round(2).to_dict() == {1913: -3.04, 1877: -2.50}
    assert found.breaks["residual"][:1].round(2).to_dict() == {1899: -3.23}
    assert nile_model.smooth(nile).state_residuals.sel(time=1899) == pytest.approx(-3.23, abs=0.005)


def test_across_the_posterior(nile_fit):
    found = nile_fit.diagnostics(threshold=2.5)
    assert (found.table["lower"] < found.table["statistic"]).all() and (
        found.table["statistic"] < found.table["upper"]
    ).all()
    assert found.outliers.index[0] == 1913 and found.breaks.index[0] == 1899 and "1913" in found.verdict
    assert (abs(nile_fit.coverage().table["coverage"] - [0.5, 0.8, 0.9, 0.95]) < 0.1).all()
    assert "ordinary" in nile_fit.predictive_check().verdict


def test_a_missing_season_is_caught(air):
    fit = DLM(Level(sigma=0.1), obs_sigma=0.01).fit(air, seed=0)
    assert "ljung_box" in fit.diagnostics().verdict
    # The airline's changes have an autocorrelation of 0.2, whose p-value is at the limit. Those of CO2 have 0.7.
    fit = DLM(Level(sigma=1.2), obs_sigma=0.1).fit(dlm.datasets.load("co2")[:144], seed=0)
    assert "autocorrelation" in fit.predictive_check().verdict


def test_every_test_holds_its_size_on_normal_errors():
    tests = residual_tests(np.random.default_rng(0).normal(size=(2000, 1000)), 10, 0, None)
    for name, (_, _, p_value) in tests.items():
        assert np.mean(p_value < 0.05) == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / 2000) ** 0.5), name


def test_portmanteau_against_statsmodels():
    z = np.random.default_rng(0).normal(size=80)
    theirs, ours = acorr_ljungbox(z, [2, 12], boxpierce=True, model_df=2), portmanteau(z, 12, 2)
    assert_allclose(ours.loc[["ljung_box", "box_pierce"], ["statistic", "p_value"]].to_numpy().ravel(), theirs.loc[12])
    assert list(ours.loc["warnes"][:2]) == pytest.approx([theirs["lb_stat"].diff()[12], 10])


@pytest.mark.parametrize(
    ("ar", "means", "variances"),
    [((0.5,), (19.000, 18.745), (58.922, 57.349)), ((0.9,), (19.009, 18.183), (59.097, 55.186))],
)
def test_warnes_moments(ar, means, variances):
    found = portmanteau_moments(50, 20, ar)
    assert_allclose(found["mean"], means, atol=1e-3)
    assert_allclose(found["variance"], variances, atol=5e-4)


def test_the_moments_are_exact_for_white_noise():
    z = np.random.default_rng(0).normal(size=(200_000, 30))
    statistic = sum(
        30 * 32 / (30 - k) * ((z[:, k:] * z[:, :-k]).sum(axis=1) / (z * z).sum(axis=1)) ** 2 for k in range(1, 21)
    )
    mean, variance = portmanteau_moments(30, 20).loc["ljung_box"]
    for draws, expected in ((statistic, mean), ((statistic - mean) ** 2, variance)):
        assert draws.mean() == pytest.approx(expected, abs=4 * draws.std() / len(draws) ** 0.5)


@pytest.mark.parametrize(
    ("phi", "sizes"), [(0.1, (0.010, 0.068, 0.062)), (0.5, (0.019, 0.074, 0.069)), (0.9, (0.017, 0.091, 0.072))]
)
def test_the_sizes_of_warnes_table_1_3(phi, sizes):
    """His figures come from 1,000 series, and ours from 20,000."""
    y = signal.lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=(20_000, 251)))[:, -51:]
    fitted = (y[:, 1:] * y[:, :-1]).sum(axis=1) / (y[:, :-1] ** 2).sum(axis=1)
    for size, (_, _, p_value) in zip(
        sizes, portmanteau_tests(y[:, 1:] - fitted[:, None] * y[:, :-1], 20, 1).values(), strict=True
    ):
        ours = np.mean(p_value < 0.05)
        assert size == pytest.approx(ours, abs=3 * np.sqrt(ours * (1 - ours) * (1 / 1000 + 1 / 20_000)))


def test_too_few_residuals(nile, nile_model):
    for y, options in ((nile[:6], {}), (nile[:20], {"lags": 30}), (nile[:20], {"h": 12})):
        with pytest.raises(ValueError, match="too few residuals"):
            nile_model.filter(y).diagnostics(**options)
    with pytest.raises(ValueError, match="no degrees of freedom"):
        nile_model.filter(nile).diagnostics(2, fitted=2)


def test_the_monitor_follows_its_recursion():
    z = np.r_[0.1, -0.3, 5, 0.2, 1.9, 1.9, 1.9, 1.9, 0, -2.2, -2.2]
    table = DLM(Level(sigma=0), obs_sigma=1, start=dlm.NormalStart(0, 0)).filter(z).monitor().table
    assert_allclose(table["factor_up"], np.exp(3.5**2 / 2 - 3.5 * z))
    assert_allclose(table["factor_scale"], 3 * np.exp(-(z**2) * 4 / 9))
    assert_allclose(table["cumulative_up"][4:8], np.exp(3.5**2 / 2 - 3.5 * 1.9) ** np.arange(1, 5))
    assert list(table["run_up"][4:8]) == [1, 2, 3, 4]
    assert table[table["alarm"] != ""][["alarm", "against"]].T.to_dict("list") == {
        2: ["outlier", "up"],
        7: ["change", "up"],
        10: ["change", "down"],
    }


def test_automatic_intervention_follows_a_jump():
    y = 0.5 * np.random.default_rng(0).normal(size=100) + 10 * (np.arange(100) >= 60)
    filtered = DLM(Level(discount=0.98), obs_sigma=1).filter(y)
    found = filtered.monitor(intervene=True)
    assert found.interventions[0] == dlm.Intervention(60, ignore=True)
    assert found.filtered.mean[64, 0] > 9 > 2 > filtered.mean[64, 0]
    assert found.filtered.loglik == pytest.approx(filtered.model.replace(interventions=found.interventions).loglik(y))


def test_christmas_at_the_bakery():
    y = dlm.datasets.load("bakery")["y"]
    model = DLM(Level(discount=0.95) + Seasonal(6, discount=0.98), obs_variance=Conjugate(1, 200**2))
    plain = model.filter(y)
    assert {213, 214} <= set(plain.monitor().alarms.index)
    warned = model.replace(interventions=[dlm.Intervention(day, "level", discount=0.1) for day in (211, 217)]).filter(y)
    assert (warned.log_scores - plain.log_scores).sel(time=slice(217, None)).sum() > 2
