import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_dlm as dlm
from bayes_dlm import DGLM, Fourier, Intervention, Level, NonLinear, NormalStart, Trend
from tests.cases import assert_gradient_matches
from tests.inference.test_fit import assert_healthy, assert_posterior
from tests.oracle import assert_draws_match

COUNTS = dlm.datasets.load("discoveries")
ADVERTS = dlm.datasets.load("advertising")
AWARE = 66 * ADVERTS["y"]


def awareness(state, tvr):
    low, high, memory, reach, effect = state
    return [low, high, memory, reach, (high - low) - (high - low - memory * effect) * pt.exp(-reach * tvr)]


def advertising(**noise):
    cov = 1e-4 * np.diag([6.25, 406.25, 1, 2.25, 100])
    cov[0, 1] = cov[1, 0] = 6.25e-4
    part = NonLinear(awareness, [1, 0, 0, 0, 1], "tvr", discount=0.97, **noise)
    return DGLM(
        part, "binomial", "identity", trials=66, fractional=True, start=NormalStart([0.10, 0.85, 0.90, 0.02, 0.30], cov)
    )


def test_the_advertising_example():
    assert_allclose(
        advertising().filter(AWARE, ADVERTS).mean.sel(time=141), [0.124, 0.762, 0.903, 0.0222, 0.487], atol=5e-4
    )
    models = (
        advertising(),
        advertising().replace(interventions=[Intervention(147, discount=0.1)]),
        advertising(variance=(2.5e-5, 1e-4, 5e-5, 2.5e-5, 8e-6)),
    )
    misses = [
        (model.filter(AWARE, ADVERTS).forecast_mean / 66 - ADVERTS["y"]).sel(time=slice(147, 180)).mean()
        for model in models
    ]
    assert_allclose(misses, [-0.0167, -0.0065, -0.0009], atol=5e-5)


def test_the_gradient_through_a_nonlinear_evolution_and_saving_it(tmp_path):
    assert_gradient_matches(advertising(variance=(0, 1e-4, 0, 2.5e-5, 0)), AWARE, ADVERTS)
    fit = advertising().fit(AWARE[:100], ADVERTS, draws=5, seed=0)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        dlm.Fit.load(tmp_path / "fit.nc", g=awareness).forecast(3, ADVERTS).draws, fit.forecast(3, ADVERTS).draws
    )
    with pytest.raises(ValueError, match="g=g"):
        dlm.Fit.load(tmp_path / "fit.nc").states()


def test_a_linear_g_is_the_linear_model():
    start = NormalStart([1, 0], [1, 0.01])
    by_function = DGLM(
        NonLinear(lambda state, x: [state[0] + state[1], state[1]], [1, 0], discount=0.9), start=start
    ).smooth(COUNTS)
    assert_allclose(by_function.mean, DGLM(Trend(discount=0.9), start=start).smooth(COUNTS).mean)


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_static_level_is_gamma_poisson(link):
    def moments(a, b):
        return (special.digamma(a) - np.log(b), special.polygamma(1, a)) if link == "log" else (a / b, a / b**2)

    filtered = DGLM(Level(discount=1), link=link, start=NormalStart(*moments(2.0, 0.5))).filter(COUNTS)
    a, b = 2 + np.r_[0, COUNTS.cumsum()], 0.5 + np.arange(101)
    assert_allclose([filtered.mean[:, 0], filtered.cov[:, 0, 0]], moments(a[1:], b[1:]), rtol=1e-9)
    assert_allclose(filtered.log_scores, stats.nbinom.logpmf(COUNTS, a[:-1], b[:-1] / (1 + b[:-1])), rtol=1e-9)
    forecast, law = filtered.forecast(3, draws=4000, seed=0), stats.nbinom(a[-1], b[-1] / (1 + b[-1]))
    assert_allclose(
        [forecast.mean[0], forecast.var[0], *forecast.interval(0.9)[0]], [law.mean(), law.var(), *law.interval(0.9)]
    )
    assert_draws_match(forecast.draws, np.full(3, law.mean()), law.mean() * np.eye(3) + a[-1] / b[-1] ** 2)


@pytest.mark.parametrize("link", ["logit", "identity"])
def test_a_static_level_is_beta_binomial(link):
    def moments(a, b):
        logit = special.digamma(a) - special.digamma(b), special.polygamma(1, a) + special.polygamma(1, b)
        return logit if link == "logit" else stats.beta.stats(a, b)

    trials = pd.Series(12 + np.arange(100) % 5, COUNTS.index)
    filtered = DGLM(Level(discount=1), "binomial", link, start=NormalStart(*moments(0.7, 3.0))).filter(
        COUNTS, trials=trials
    )
    a, b = 0.7 + np.r_[0, COUNTS.cumsum()], 3 + np.r_[0, (trials - COUNTS).cumsum()]
    assert_allclose([filtered.mean[:, 0], filtered.cov[:, 0, 0]], moments(a[1:], b[1:]), rtol=1e-9)
    assert_allclose(filtered.log_scores, stats.betabinom.logpmf(COUNTS, trials, a[:-1], b[:-1]), rtol=1e-9)
    forecast, law = filtered.forecast(2, trials=[40, 7]), stats.betabinom(40, a[-1], b[-1])
    assert_allclose(
        [forecast.mean[0], forecast.var[0], *forecast.interval(0.9)[0]], [law.mean(), law.var(), *law.interval(0.9)]
    )


def seasonal(family, **options):
    parts = Trend(discount=0.95) + Fourier(7, 1, discount=0.98, variance=1e-4)
    return DGLM(
        parts,
        family,
        trials=20 if family == "binomial" else None,
        interventions=[Intervention(1900, "trend", shift=0.2, discount=0.5)],
        **options,
    )


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_gradient_updating_and_smoothing(family):
    y, model = COUNTS.where(~COUNTS.index.isin([1870, 1871, 1899])), seasonal(family)
    assert_gradient_matches(model, y)
    batch, stepwise = model.filter(y), model.filter(y[:11]).update(y[11:40]).update(y[40:])
    assert_allclose([stepwise.loglik, *stepwise.last_mean], [batch.loglik, *batch.mean[-1]])
    smoothed, draws = model.smooth(y), model.sample_states(y, draws=4000, seed=0)
    assert_allclose(smoothed.mean[-1], batch.mean[-1])
    for t in (0, 11, 40):
        assert_draws_match(draws[:, t], smoothed.mean[t].to_numpy(), smoothed.cov[t].to_numpy())
    assert (smoothed.cov[:, 0, 0] <= batch.cov[:, 0, 0] * (1 + 1e-12)).all()


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_intervals_cover_simulated_counts(family):
    """The counts come from a hidden random walk, not from the filter's own forecasts."""
    rng = np.random.default_rng(0)
    level = 1 + np.cumsum(0.02 * rng.normal(size=4000))
    y = rng.poisson(5 * np.exp(level)) if family == "poisson" else rng.binomial(30, special.expit(level))
    table = (
        DGLM(Level(sigma=0.02), family, trials=30 if family == "binomial" else None)
        .fit(y, draws=1, chains=1, seed=0)
        .coverage()
        .table
    )
    assert (abs(table["coverage"] - table.index) < 4 * table["se"]).all()


@pytest.mark.parametrize("zeros", [30, 3000])
@pytest.mark.parametrize("part", [Level(discount=0.9), Level(discount=0.5), Trend(discount=0.95)], ids=repr)
@pytest.mark.parametrize("trials", [None, 10])
def test_long_runs_of_zeros_stay_finite(zeros, part, trials):
    filtered = DGLM(part, "binomial" if trials else "poisson", trials=trials).filter(np.r_[np.zeros(zeros), 1, 0, 2, 1])
    assert np.isfinite(filtered.table().to_numpy()).all() and np.isfinite(filtered.loglik)
    assert np.isfinite(filtered.forecast(3, draws=100, seed=0).to_frame().to_numpy()).all()


def test_the_monitor_sees_a_jump_in_counts():
    y = np.random.default_rng(0).poisson(np.where(np.arange(80) < 60, 5, 30))
    found = DGLM(Level(discount=0.98)).filter(y).monitor(intervene=True)
    assert 60 in found.alarms.index and found.filtered.forecast_mean[66] > 22


def test_the_posterior_of_a_discount_equals_quadrature():
    model, grid = DGLM(Level()), np.linspace(0.2025, 0.9975, 160)
    weights = grid * np.exp(model.profile(COUNTS, level_discount=grid).table["loglik"].to_numpy())
    mean = np.average(grid, weights=weights)
    fit = model.fit(COUNTS, seed=1, progressbar=False)
    assert_healthy(fit)
    assert_posterior(
        fit.summary(), {"level_discount": (mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))}
    )
    assert fit.forecast(2, draws=40).draws.min() >= 0 and "No test fails" in fit.diagnostics(draws=20).verdict
    with pytest.raises(ValueError, match="lfo"):
        fit.loo()


def test_bad_counts_name_their_date():
    def spoilt(value):
        return COUNTS.where(COUNTS.index != 1900, value)

    escaping = DGLM(Trend(discount=1), "binomial", "identity", trials=20, start=NormalStart([0.5, 0.2], 1e-12))
    for model, y, message in [
        (DGLM(Level()), spoilt(-1), "negative count at 1900"),
        (DGLM(Level()), spoilt(1.5), "fractional at 1900"),
        (DGLM(Level(), "binomial", trials=20), spoilt(21), "more successes than trials at 1900"),
        (DGLM(Level(), "binomial"), COUNTS, "needs trials"),
        (escaping, COUNTS, r"at 1862 is 1.1.*\(0, 1\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(y)
    for arguments, message in [
        ({"family": "gamma"}, "poisson, binomial"),
        ({"link": "logit"}, "log, identity"),
        ({"start": dlm.DiffuseStart()}, "proper start"),
    ]:
        with pytest.raises(ValueError, match=message):
            DGLM(Level(), **arguments)


def test_a_column_of_trials_given_to_a_method_is_refused_with_the_way_round():
    with pytest.raises(ValueError, match=r"DGLM\(\.\.\., trials='n'\)"):
        dlm.DGLM(dlm.Level(discount=0.9), "binomial").filter([1, 2], {"n": [3, 3]}, trials="n")
