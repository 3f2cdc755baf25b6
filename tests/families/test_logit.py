"""The logit transform against the same model of the log odds, and against SciPy's quadrature."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Logit, Trend
from bayes_dlm.components.code import as_code
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.transforms import Transform

QUICK = {"sampler": "independence", "seed": 1, "progressbar": False}
Z = pd.Series(np.linspace(-2, 3, 40) + 0.2 * np.random.default_rng(0).normal(size=40))
Y = 10 + 90 * special.expit(Z)
JACOBIAN = -np.log(90 * stats.logistic.pdf(Z))
PLAIN = DLM(Trend(sigma=(0.1, 0.01)), obs_sigma=0.2)
MODEL = PLAIN.replace(transform=Logit(10, 100))


def back(z):
    return 10 + 90 * special.expit(np.asarray(z))


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(Y, draws=50, **QUICK)


def test_scores_gain_the_jacobian(fit):
    assert_allclose(MODEL.smooth(Y).mean, PLAIN.smooth(Z).mean, atol=1e-9)
    assert MODEL.loglik(Y) == pytest.approx(PLAIN.loglik(Z) + JACOBIAN[2:].sum())
    by_hand = PLAIN.fit(Z, draws=50, **QUICK)
    assert_allclose(fit.loo().elpd_i, by_hand.loo().elpd_i + JACOBIAN)
    assert_allclose(fit.lfo(30).table["elpd"], by_hand.lfo(30).table["elpd"] + JACOBIAN[30:])
    raw = DLM(Trend(sigma=(1.5, 0.15)), obs_sigma=3).fit(Y, draws=50, **QUICK)
    assert dlm.compare({"raw": raw, "logit": fit}).table.index[0] == "logit"


def test_the_density_integrates_to_one_and_to_the_forecasts_moments():
    filtered = MODEL.filter(Y)
    forecast = filtered.forecast(1)
    nodes, weights = special.roots_legendre(80)
    values = 92.5 + 7.5 * nodes
    mass = 7.5 * weights * np.exp([filtered.update([value]).log_scores[-1].item() for value in values])
    assert_allclose([mass.sum(), mass @ values], [1, forecast.mean.item()], rtol=1e-5)
    assert mass @ (values - forecast.mean.item()) ** 2 == pytest.approx(forecast.var.item(), rel=1e-3)
    assert filtered.forecast_mean[-1] == pytest.approx(MODEL.filter(Y[:-1]).forecast(1).mean.item())


@pytest.mark.parametrize("dof", [np.inf, 3])
@pytest.mark.parametrize("scale", [0.01, 1, 1.5, 3.9, 4.1, 100])
@pytest.mark.parametrize("centre", [-9, 0.5, 6])
def test_the_moments_are_those_of_quadrature_however_wide_the_forecast(centre, scale, dof):
    z = stats.t(dof, centre, scale)
    arrays = (np.full((1, 1), value, float) for value in (centre, scale**2, scale**2, dof))
    mean, var, _ = Transform.named(Logit()).in_units(Predictive(*arrays)).moments()
    edges = np.unique([-np.inf, -40, 0, 40, np.inf, *(centre + scale * np.array([-30, -4, 0, 4, 30]))])

    def expected(function):
        pieces = integrate.tanhsinh(lambda v: function(special.expit(v)) * z.pdf(v), edges[:-1], edges[1:], atol=1e-18)
        return pieces.integral.sum()

    truth = expected(lambda share: share)
    sd = expected(lambda share: (share - truth) ** 2) ** 0.5
    # Under heavy tails the rule is coarse where the share jumps from one bound to the other.
    assert_allclose([mean[0], var[0] ** 0.5], [truth, sd], rtol=0, atol=sd * (1e-5 if dof == np.inf else 0.02))


def test_a_forecast_stays_within_the_bounds():
    found, normal = MODEL.filter(Y).forecast(400, seed=0), PLAIN.filter(Z).forecast(400, seed=0)
    assert_allclose(found.median, back(normal.mean))
    assert_allclose(found.interval(0.8), back(normal.interval(0.8)))
    assert_allclose(found.draws, back(normal.draws))
    assert found.draws.min() >= 10 and max(found.draws.max(), found.mean.max()) <= 100
    assert "clipped" not in repr(found)


def test_a_backtest_an_impact_and_the_plots_are_in_the_units_of_y(fit):
    scores = MODEL.backtest(Y, origins=[30], horizon=3, draws=100, **QUICK).scores
    normal = PLAIN.filter(Z[:31]).forecast(3)
    assert_allclose(scores["log_score"], stats.norm.logpdf(Z[31:34], normal.mean, normal.var**0.5) + JACOBIAN[31:34])
    effect = MODEL.impact(Y.where(Y.index < 35, Y - 20), at=35, draws=250, **QUICK)
    assert_allclose(effect.counterfactual.mean, MODEL.filter(Y[:35]).forecast(5).mean)
    assert effect.table.loc["average", "lower"] < -20 < effect.table.loc["average", "upper"]
    for ax in (fit.plot(), fit.plot_forecast(3), MODEL.smooth(Y).plot(), MODEL.filter(Y).plot()):
        assert 90 < ax.lines[1].get_ydata()[-1] < 100
    assert_allclose(MODEL.simulate(5, seed=0).y, back(PLAIN.simulate(5, seed=0).y))


def test_the_pymc_variable_is_y_itself():
    gaps = Y.index.isin([5, 6])
    with pm.Model() as own:
        series = MODEL.observe("y", Y.mask(gaps))
    drawn = pm.draw(series, random_seed=0, mode="FAST_COMPILE")
    assert drawn.min() > 10 and drawn.max() < 100
    expected = PLAIN.loglik(Z.mask(gaps)) + JACOBIAN[~gaps][2:].sum()
    assert own.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)
    for value in (100, 120, 10, 3):
        assert pm.logp(series, Y.where(Y.index != 9, value).to_numpy()).eval(mode="FAST_COMPILE").sum() == -np.inf


def test_a_mixture_with_a_member_that_has_no_bounds(fit):
    raw = DLM(Trend(sigma=(1.5, 0.15)), obs_sigma=3).fit(Y, draws=50, **QUICK)
    with pytest.warns(dlm.DLMWarning, match="look like a share"):
        upper = dlm.combine([fit, raw]).forecast(40).interval(0.9)[-1, 1].item()
    with pytest.warns(dlm.DLMWarning, match="look like a share"):
        assert upper == pytest.approx(raw.forecast(40).interval(0.8)[-1, 1].item())


def test_values_and_bounds_that_cannot_be_are_named():
    with pytest.raises(ValueError, match=r"needs 10 < y < 100.*y is 100, 4 at 3.*7"):
        MODEL.filter(Y.mask(Y.index == 3, 100).mask(Y.index == 7, 4))
    with pytest.raises(ValueError, match=r"Logit\(0, 100\) for percentages"):
        DLM(Level(), transform="logit").fit(Y)
    for bounds in ((1, 1), (2, 1), (0, np.inf), (np.nan, 1), ("0", 1), (None, 1)):
        with pytest.raises((ValueError, TypeError), match="bounds"):
            Logit(*bounds)
    with pytest.raises(TypeError, match=r"Logit\(lower, upper\)"):
        DLM(Level(), transform=(0, 100))


def test_it_prints_as_code():
    assert DLM(Level(), transform="logit") == DLM(Level(), transform=Logit(lower=0, upper=1))
    model = DLM(Level(), transform=Logit(-1 / 3, 100))
    assert eval(as_code(model), {"dlm": dlm}) == model != DLM(Level(), transform=Logit(0, 100))


def test_it_is_saved_with_its_bounds(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for path in (tmp_path / "fit.nc", Path(__file__).parents[1] / "data" / "format7_logit.nc"):
        loaded = dlm.Fit.load(path)
        assert loaded.model == MODEL
        assert_allclose(loaded.forecast(3).median, back(PLAIN.filter(Z).forecast(3).mean))
