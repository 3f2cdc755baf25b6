"""A long forecast works in blocks of steps: it gives the numbers of the whole, and holds few of them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_dlm as dlm
from bayes_dlm import DGLM, DLM, MDLM, Conjugate, Intervention, Level, Regression, Seasonal, Trend
from bayes_dlm.families import blocks
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.families.transforms import BoxCox

pytestmark = pytest.mark.filterwarnings("ignore:.*(effective sample size|R-hat|forecast's mean|far tail)")

DRAWS, STEPS = 40, 45
QUICK = {"sampler": "independence", "draws": DRAWS // 2, "chains": 2, "tune": 50, "seed": 1, "progressbar": False}
RNG = np.random.default_rng(0)
Y = pd.Series(20 + RNG.normal(size=40).cumsum() / 2 + RNG.normal(size=40))
X = pd.DataFrame({"x": RNG.normal(size=40 + STEPS), "n": 1.0 + np.arange(40 + STEPS) % 3})
COUNTS = RNG.poisson(4, 40)
EVENT = [Intervention(70, shift=3, variance=1)]
RESULTS = {
    "level": lambda: DLM(Level()).fit(Y, **QUICK),
    "weights": lambda: DLM(Trend(sigma=(None, 0)), weights="n").fit(Y, X, **QUICK),
    "damped": lambda: DLM(Trend(damping="auto", sigma=0.1) + Regression("x"), weights="n").fit(Y, X, **QUICK),
    "event": lambda: DLM(Level(), interventions=EVENT).fit(Y, **QUICK),
    "discounts": lambda: DLM(Level(discount="auto") + Seasonal(4, discount=0.95), obs_sigma=1).fit(Y, **QUICK),
    "learnt V": lambda: DLM(Level(), obs_variance=Conjugate(3, 1)).fit(Y, **QUICK),
    "drifting V": lambda: DLM(Level(), obs_variance=Conjugate(9, 1, 0.95)).fit(Y, **QUICK),
    "continuous": lambda: DLM(Trend(sigma=(None, 0)), time_unit=2).fit(Y, **QUICK),
    "log": lambda: DLM(Trend(), transform="log").fit(Y, **QUICK),
    "logit": lambda: DLM(Level(), transform=dlm.Logit(0, 40)).fit(Y, **QUICK),
    "Student-t": lambda: DLM(Level(sigma=0.5), obs_dof=4).fit(Y, **QUICK),
    "linear Bayes": lambda: DGLM(Level(discount=0.95)).fit(COUNTS, **QUICK),
    "exact counts": lambda: DGLM(Level(), method="exact").fit(COUNTS, **QUICK),
    "combination": lambda: dlm.combine([RESULTS[name]() for name in ("level", "log")]),
}


def described(forecast):
    return np.column_stack([forecast.to_frame(), forecast.median, forecast.signal_var])


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", RESULTS)
def test_blocks_give_the_numbers_of_the_whole(name, monkeypatch):
    result = RESULTS[name]()
    inputs = X if name in ("weights", "damped") else None
    whole = result.forecast(STEPS, inputs, seed=2)
    expected, draws, text = described(whole), whole.draws, repr(whole).splitlines()[-1]
    monkeypatch.setattr(blocks, "MOST_NUMBERS", 7 * DRAWS)
    found = result.forecast(STEPS, inputs, seed=2)
    assert_allclose(described(found), expected, rtol=1e-6)  # each quantile is found to 1e-9 in its probability
    assert_array_equal(found.draws, draws)
    assert ("clipped" in repr(found)) == ("clipped" in text)


@pytest.mark.parametrize("labels", [[41, 84], list(range(43, 85, 2))])
def test_some_steps_of_a_long_forecast_can_be_chosen_and_pickled(labels, monkeypatch):
    fit = RESULTS["event"]()
    expected = fit.forecast(STEPS).to_frame().loc[labels]
    monkeypatch.setattr(blocks, "MOST_NUMBERS", 4 * DRAWS)
    assert_allclose(pickle.loads(pickle.dumps(fit.forecast(labels))).to_frame(), expected, rtol=1e-8)


def test_several_series_in_blocks(monkeypatch):
    frame = pd.DataFrame({"a": Y, "b": Y[::-1].to_numpy()})
    fit = MDLM(Level(sigma=0.5), lkj=np.inf).fit(frame, **QUICK | {"sampler": "nutpie", "tune": 200})
    whole = fit.forecast(STEPS, seed=2)
    expected = whole.to_frame()
    monkeypatch.setattr(blocks, "MOST_NUMBERS", 3 * DRAWS)
    found = fit.forecast(STEPS, seed=2)
    assert_allclose(found.to_frame(), expected, rtol=1e-8)
    assert_array_equal(pickle.loads(pickle.dumps(found)).draws, whole.draws)


@pytest.mark.parametrize(
    "model", [DLM(Level()), DLM(Trend(damping="auto", sigma=0.1)), DLM(Level(sigma=0.001), transform="log")], ids=repr
)
def test_a_normal_fit_never_holds_an_array_of_its_draws_by_the_steps(model, monkeypatch):
    fit, steps = model.fit(Y, **QUICK | {"draws": 200}), 2000
    monkeypatch.setattr(blocks, "MOST_NUMBERS", 2**14)
    fit.forecast(200).to_frame()  # whatever is compiled or imported on first use
    assert peak_bytes(lambda: fit.forecast(steps).to_frame()) < 400 * steps * 8


def test_counts_hold_only_what_was_drawn(monkeypatch):
    filtered, draws, steps = DGLM(Level(discount=0.99)).filter(COUNTS), 200, 500
    monkeypatch.setattr(blocks, "MOST_NUMBERS", 2**12)
    filtered.forecast(2).to_frame()
    # The paths and two parameters at each step, of which one is copied.
    assert peak_bytes(lambda: filtered.forecast(steps, draws=draws, seed=0).to_frame()) < 5 * draws * steps * 8


def test_an_sd_under_logs_does_not_rest_on_one_draw():
    spread = np.full((1000, 2), 0.25)
    spread[0, 1] = 8.0  # which gives this draw 5% of the mean, and nearly all the variance
    forecast = BoxCox(0.0).in_units(Predictive(0 * spread, spread, spread, np.full(spread.shape, np.inf)))
    mean, var, _ = forecast.moments()
    assert not forecast.is_clipped and forecast.has_clipped_variance
    assert_allclose(mean, np.exp(spread / 2).mean(axis=0))
    assert var[0] == pytest.approx(np.exp(0.25) * np.expm1(0.25))
    draws = np.exp(np.sqrt(spread[:, 1]) * np.random.default_rng(0).normal(size=(1000, 1000)))
    squares = (clipped := draws.clip(*np.quantile(draws, [0.001, 0.999]))) ** 2
    assert var[1] == pytest.approx(clipped.var(), abs=4 * squares.std() / 1000)
