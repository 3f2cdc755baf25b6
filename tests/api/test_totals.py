"""Totals of a forecast over its steps, and the states and components as they were known at the time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DGLM, DLM, Conjugate, Level, Regression, Seasonal

DRAWS = 20_000
WALK = DLM(Level(sigma=2), obs_sigma=0)


def test_the_totals_of_a_random_walk(nile):
    totals = WALK.filter(nile).forecast(12, draws=DRAWS, seed=1).sum(every=4)
    steps = np.arange(1, 13)
    sds = np.sqrt([4 * np.minimum.outer(part, part).sum() for part in np.split(steps, 3)])
    assert list(totals.mean.time) == [1974, 1978, 1982]
    assert_allclose(totals.mean, 4 * nile.iloc[-1])
    assert_allclose(totals.var**0.5, sds, rtol=4 / (2 * DRAWS) ** 0.5)
    reached = stats.norm.cdf(totals.interval(0.9), 4 * nile.iloc[-1], sds[:, None])
    assert_allclose(reached, [[0.05, 0.95]] * 3, atol=4 * (0.05 * 0.95 / DRAWS) ** 0.5)
    assert_allclose(totals.sum().draws[:, 0], totals.draws.sum("time"))
    assert_allclose(pickle.loads(pickle.dumps(totals)).to_frame(), totals.to_frame())
    history = next(line for line in totals.plot().lines if line.get_label() == "observed")
    assert history.get_ydata()[-1] == nile.iloc[-4:].sum() and history.get_xdata()[-1] == 1970


def test_a_total_under_logs_is_of_the_values_themselves(nile):
    forecast = WALK.replace(level_sigma=0.1, transform="log").filter(nile).forecast(3, draws=DRAWS, seed=1)
    means = nile.iloc[-1] * np.exp(0.005 * np.arange(1, 4))
    cov = np.outer(means, means) * np.expm1(0.01 * np.minimum.outer(np.arange(1, 4), np.arange(1, 4)))
    assert forecast.sum().mean.item() == pytest.approx(means.sum())
    assert forecast.sum().var.item() == pytest.approx(cov.sum(), rel=4 * (2.5 / DRAWS) ** 0.5)


def test_the_total_of_counts_at_one_rate_is_negative_binomial():
    forecast = DGLM(Level(discount=1), link="identity", start=dlm.NormalStart(2, 1)).filter([3, 1, 2, 4])
    lower, upper = forecast.forecast(6, draws=DRAWS, seed=1).sum().interval(0.8)[0].to_numpy()
    exact = stats.nbinom(4 + 10, (2 + 4) / (2 + 4 + 6))  # the gamma prior has the shape 4 and the rate 2
    assert (lower, upper) == exact.interval(0.8)


def test_an_infinite_variance_stays_so():
    forecast = DLM(Level(sigma=1), obs_variance=Conjugate(0.5, 1)).filter([1.0, 2]).forecast(2, seed=1)
    assert np.isinf(forecast.sum().var.item()) and np.isfinite(forecast.sum().interval()).all()


def test_totals_must_be_whole(nile):
    with pytest.raises(ValueError, match="whole totals of 4. Forecast 12 steps"):
        WALK.filter(nile).forecast(10).sum(every=4)
    with pytest.raises(ValueError, match="no components"):
        _ = WALK.filter(nile).forecast(10).sum().components


def test_a_filters_components_are_the_last_of_those_smoothed_up_to_each_step(nile):
    X = {"x": np.where(np.arange(20) < 12, 0, np.cos(np.arange(20.0)))}
    model = DLM(Level(sigma=30) + Seasonal(3, sigma=5) + Regression("x"), obs_sigma=100)
    found = model.filter(nile[:20], X).components
    assert found[0, :2].isnull().all() and (found[:12, 2] == 0).all() and found[2:].notnull().all()
    for t in (13, 19):
        assert_allclose(found[t], model.smooth(nile[: t + 1], {"x": X["x"][: t + 1]}).components[-1])


def test_a_fits_filtered_states_are_a_mixture_over_its_draws(nile, nile_fit):
    draws = nile_fit.states(draws=8)
    sigmas = nile_fit.idata.posterior.sel(chain=draws.chain, draw=draws.draw)
    V, W = (sigmas[name].to_numpy().ravel() ** 2 for name in ("obs_sigma", "level_sigma"))
    m, C = nile.iloc[0], V
    for y in nile.iloc[1:30]:
        gain = (C + W) / (C + W + V)
        m, C = m + gain * (y - m), gain * V
    found = nile_fit.filtered_states(0.8, draws=8).sel(time=1900, state="level")
    assert_allclose([found["mean"], found["sd"] ** 2], [m.mean(), C.mean() + m.var()])
    assert stats.norm.cdf(found["upper"].item(), m, C**0.5).mean() == pytest.approx(0.9)
