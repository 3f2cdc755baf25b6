"""A mean that is absurd beside the data gives a warning, and honest growth gives none."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_dlm as dlm
from bayes_dlm import DGLM, DLM, MDLM, ARTrend, Intervention, Level, Regression, Seasonal, Trend

QUICK = {"sampler": "independence", "seed": 1, "progressbar": False}
NOISE = np.random.default_rng(0).normal(size=60)
SHARE = special.expit(np.linspace(-2, 3.3, 60) + 0.05 * NOISE)


def test_a_walk_that_stands_in_for_a_cycle():
    filtered = DLM(Level(sigma=27), obs_sigma=2, transform="sqrt").filter(dlm.datasets.load("lynx"))
    filtered.forecast(20)
    with pytest.warns(dlm.DLMWarning, match=r"at 1994, and the data.* run only from 39 to 6991.*Use the median"):
        filtered.forecast(60)


def test_a_walk_that_stands_in_for_a_jump():
    y = np.r_[np.zeros(30), np.random.default_rng(0).poisson(6, 12)]
    fit = DGLM(Level(), family="negative_binomial").fit(y, **QUICK)
    for result in (fit, dlm.combine([fit, fit])):
        with pytest.warns(dlm.DLMWarning, match="far tail lifts the mean") as caught:
            result.forecast(12, draws=1000)
        assert len(caught) == 1


@pytest.mark.parametrize("ceiling", [1, 100])
def test_a_share_that_passes_its_ceiling(ceiling):
    model = DLM(Trend(sigma=(0.01 * ceiling, 0)), obs_sigma=0.01 * ceiling)
    with pytest.warns(dlm.DLMWarning, match=rf"transform=Logit\(0, {ceiling}\)"):
        model.filter(ceiling * SHARE).forecast(24)
    steady = pd.Series(ceiling * np.linspace(0.2, 0.965, 60))
    assert model.filter(steady).forecast(24).mean[-1] > 1.2 * ceiling
    with pytest.warns(dlm.DLMWarning, match="look like a share"):
        model.filter(steady.rename("online (%)")).forecast(24)


def test_one_of_several_series_is_named():
    frame = pd.DataFrame({"sales": 50 + NOISE, "uptake": 100 * SHARE})
    with pytest.warns(dlm.DLMWarning, match="the data of uptake"):
        MDLM(Trend(sigma=(1, 0)), obs_sigma=1).filter(frame).forecast(24)


def test_an_explosive_model_unless_the_data_explode_too():
    model = DLM(ARTrend((1.2,), sigma=1), obs_sigma=1)
    with pytest.warns(dlm.DLMWarning, match="explosive"):
        model.filter(10 + NOISE).forecast(60)
    assert model.filter(10 * 1.2 ** np.arange(60) + NOISE).forecast(60).mean[-1] > 1e10


def test_honest_growth_is_quiet():
    air = dlm.datasets.load("air_passengers")
    assert DLM(Trend() + Seasonal(12), transform="log").fit(air, **QUICK).forecast(120).mean[-1] > air.max()
    t = np.arange(60.0)
    assert DLM(Trend(sigma=0.1), obs_sigma=1).filter(t + NOISE).forecast(5000).mean[-1] > 1000
    assert DLM(Trend(3, sigma=0), obs_sigma=1).filter(-(t**2) + NOISE).forecast(5000).mean[-1] < -1e7


@pytest.mark.parametrize("transform", [None, "log"])
def test_what_the_user_declares_is_quiet(transform):
    y = np.exp(2 + 0.5 * NOISE)
    filtered = DLM(Level(sigma=0.01) + Regression("x"), obs_sigma=0.1, transform=transform).filter(y, NOISE)
    assert filtered.forecast(8, [0] * 7 + [30]).mean[-1] > 4 * y.max()
    event = Intervention(62, shift=0 if transform else 1e5, variance=9)
    model = DLM(Level(sigma=0.01), obs_sigma=0.5, transform=transform, interventions=[event])
    assert model.filter(y).forecast(4).mean[-1] > 10 * y.max()
