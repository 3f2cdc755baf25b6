"""A transform against the same model of the series transformed by hand, and against SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Conjugate, Level, Seasonal, Trend

AIR = dlm.datasets.load("air_passengers")
QUICK = {"sampler": "independence", "seed": 1, "progressbar": False}
POWERS = {"log": 0.0, "sqrt": 0.5, 0.25: 0.25, -0.5: -0.5, 1: 1.0}


def pair(name, **options):
    """Return the model with a transform and without, and the series that the second takes."""
    z = pd.Series(special.boxcox(AIR, POWERS[name]), AIR.index)
    unit = z.diff().std()
    parts = Trend(sigma=(0.2 * unit, 0.01 * unit)) + Seasonal(12, sigma=0.1 * unit)
    options = options or {"obs_sigma": 0.2 * unit}
    return DLM(parts, transform=name, **options), DLM(parts, **options), z


@pytest.mark.parametrize("name", POWERS)
def test_states_stay_transformed_and_scores_gain_the_jacobian(name):
    model, plain, z = pair(name)
    jacobian = (POWERS[name] - 1) * np.log(AIR)
    assert_allclose(model.smooth(AIR).mean, plain.smooth(z).mean, atol=1e-9)
    assert model.loglik(AIR) == pytest.approx(plain.loglik(z) + jacobian[13:].sum())
    filtered = model.filter(AIR[:50]).update(AIR[50:])
    assert_allclose(filtered.log_scores, plain.filter(z).log_scores + jacobian.to_numpy())
    assert filtered.loglik == pytest.approx(model.loglik(AIR))
    assert_allclose(filtered.table(), plain.filter(z).table(), atol=1e-7)
    fit, by_hand = model.fit(AIR, draws=30, **QUICK), plain.fit(z, draws=30, **QUICK)
    assert_allclose(fit.loo().elpd_i, by_hand.loo().elpd_i + jacobian.to_numpy())
    assert_allclose(fit.lfo(130).table["elpd"], by_hand.lfo(130).table["elpd"] + jacobian[130:])
    assert fit.log_likelihood().sum("time")[0, 0] == pytest.approx(model.loglik(AIR))


@pytest.mark.parametrize("name", ["log", "sqrt", 0.25, 1])
def test_a_forecast_is_the_distribution_of_y_itself(name):
    model, plain, z = pair(name)
    found, normal = model.filter(AIR).forecast(36, seed=0), plain.filter(z).forecast(36, seed=0)
    back = lambda values: special.inv_boxcox(np.asarray(values), POWERS[name])  # noqa: E731
    assert_allclose(found.median, back(normal.mean))
    assert_allclose(found.interval(0.8), back(normal.interval(0.8)))
    assert_allclose(found.draws, back(normal.draws))
    last = stats.norm(normal.mean[-1].item(), normal.var[-1].item() ** 0.5)
    ends = {"lb": last.ppf(1e-12), "ub": last.isf(1e-12)}
    mean = last.expect(lambda value: np.nan_to_num(back(value)), **ends)
    assert found.mean[-1] == pytest.approx(mean, rel=1e-6)
    assert found.var[-1] == pytest.approx(last.expect(lambda v: (np.nan_to_num(back(v)) - mean) ** 2, **ends), rel=1e-4)
    assert model.filter(AIR).forecast_mean[-1] == pytest.approx(model.filter(AIR[:-1]).forecast(1).mean.item())


def test_where_the_mean_is_infinite_it_is_that_of_the_clipped_forecast():
    model, plain, z = pair("log", obs_variance=Conjugate(1, 1e-3))
    found, filtered = model.filter(AIR[:18]).forecast(1), plain.filter(z[:18])
    dof, normal = filtered.dof[-1].item(), filtered.forecast(1)
    student = stats.t(dof, normal.mean.item(), (normal.var.item() * (dof - 2) / dof) ** 0.5)
    inner = integrate.quad(lambda prob: np.exp(student.ppf(prob)), 0.001, 0.999)[0]
    assert found.mean.item() == pytest.approx(inner + 0.001 * np.exp(student.ppf([0.001, 0.999])).sum(), rel=1e-4)
    assert "clipped" in repr(found) and "clipped" not in repr(pair("log")[0].filter(AIR).forecast(1))


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:The observation variance is estimated at exactly zero")
def test_compare_prefers_logs_for_the_air_passengers_in_any_units():
    models = {name: DLM(Trend() + Seasonal(12), transform=name) for name in ("log", None)}
    gaps = []
    for unit in (1, 1000):
        table = dlm.compare({str(name): model.mle(AIR * unit) for name, model in models.items()}).table
        gaps.append(table.loc["None", "aic_diff"])
    assert gaps[0] > 20 and gaps[1] == pytest.approx(gaps[0], rel=1e-4)
    fits = {str(name): model.fit(AIR, draws=500, **QUICK) for name, model in models.items()}
    assert dlm.compare(fits).table.index[0] == "log"


def test_a_backtest_and_the_plots_are_in_the_units_of_y():
    model, plain, z = pair("log")
    scores = model.backtest(AIR, origins=AIR.index[[120]], horizon=3, draws=500, **QUICK).scores
    normal = plain.filter(z[:121]).forecast(3)
    truth = stats.lognorm(normal.var.to_numpy() ** 0.5, scale=np.exp(normal.mean.to_numpy()))
    assert_allclose(scores["log_score"], truth.logpdf(AIR[121:124]))
    assert_allclose(scores["mase"], abs(truth.mean() - AIR[121:124]) / AIR[:121].diff().abs().mean())
    assert (scores["crps"] > 1).all()
    fit = model.fit(AIR, draws=30, **QUICK)
    for ax in (fit.plot(), fit.plot_forecast(3), model.smooth(AIR).plot(), model.filter(AIR).plot()):
        assert 400 < ax.lines[1].get_ydata()[-1] < 520
    assert fit.predictive_check().table.loc["sd of changes", "observed"] == pytest.approx(AIR.diff().std(ddof=0))
    assert_allclose(model.simulate(5, seed=0).y, np.exp(plain.simulate(5, seed=0).y))


def test_the_pymc_variable_is_y_itself():
    model, plain, z = pair("log")
    with pm.Model() as own:
        series = model.observe("y", AIR, mean=0.01 * np.arange(144) ** 0.5)
    logp = pm.logp(series, AIR.to_numpy()).eval(mode="FAST_COMPILE").sum()
    assert logp == pytest.approx(plain.loglik(z - 0.01 * np.arange(144) ** 0.5) - np.log(AIR[13:]).sum())
    assert pm.logp(series, AIR.where(AIR != 362, -5).to_numpy()).eval(mode="FAST_COMPILE").sum() == -np.inf
    assert 60 < pm.draw(series, random_seed=0, mode="FAST_COMPILE")[0] < 200
    with own, pytest.raises(ValueError, match="mean="):
        model.observe("other", AIR.to_numpy() - pm.Normal("shift"))


def test_values_outside_the_domain_are_named():
    y = AIR.copy()
    y.iloc[[3, 7]] = 0, -2
    with pytest.raises(ValueError, match=r"needs y > 0.*y is 0, -2 at 1949-04-01.*1949-08-01"):
        pair("log")[0].fit(y)
    with pytest.raises(ValueError, match=r"needs y ≥ 0.*y is -2 at 1950-10-01"):
        pair("sqrt")[0].filter(AIR[:20]).update([0, -2])
    ignored = [dlm.Intervention(at, ignore=True) for at in y.index[[3, 7]]]
    assert np.isfinite(pair("log")[0].replace(interventions=ignored).loglik(y))
    with pytest.raises(ValueError, match="loses nearly all its digits"):
        DLM(Level(), transform=2).fit(AIR * 1e-9)
    for bad in ("exp", True, np.nan):
        with pytest.raises((ValueError, TypeError), match="transform"):
            DLM(Level(), transform=bad)


def test_a_zero_under_a_root_is_fitted_but_not_scored():
    y = pd.Series([1.0, 3, 0, 2, 4, 0, 1, 2, 1])
    model = DLM(Level(sigma=0.3), obs_sigma=1.5, transform="sqrt")
    fit = model.fit(y, draws=100, **QUICK)
    assert list(fit.loo().elpd_i.time) == list(y.index[y > 0])
    assert fit.forecast(3).draws.min() == 0 == fit.forecast(3).interval(0.99)[0, 0]
    with pytest.raises(ValueError, match=r"Use loo or lfo. y is 0 at 2.*5"):
        model.loglik(y)


def test_averages_of_paths_settle_under_heavy_tails():
    y = np.exp(np.random.default_rng(0).normal(size=40).cumsum() * 0.2)
    model = DLM(Level(sigma=0.2, dof=3), obs_sigma=0.1, transform="log")
    options = {"origins": [27], "horizon": 12, "tune": 20, "progressbar": False}
    scores = [model.backtest(y, seed=seed, **options).scores["crps"].iloc[-1] for seed in range(2)]
    assert max(scores) < 1.3 * min(scores)
