"""Results that are drawn from one seed are independent, unless they are of the same thing."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Level
from tests.conformance.kinds import FILTERED

DRAWS = 1000
REACH = 4.5 / DRAWS**0.5  # of a correlation, by chance
MODEL = DLM(Level(sigma=0.5), obs_sigma=0.3)
PANEL = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 9)).cumsum(axis=0), columns=list("abcdefghi"))


def assert_independent(draws):
    correlations = np.corrcoef([np.ravel(one) for one in draws])
    assert np.abs(correlations - np.eye(len(correlations))).max() < REACH


def fit(y, X=None, model=MODEL):
    return model.fit(y, X, draws=DRAWS, chains=1, seed=1, progressbar=False)


@pytest.mark.parametrize("kind", FILTERED, ids=repr)
def test_forecasts_of_two_series_with_one_seed(kind):
    filters = [kind.model.filter(kind.simulate(seed), kind.X) for seed in (0, 1)]
    assert_independent(found.forecast(1, kind.X, draws=DRAWS, seed=1).draws for found in filters)


DRAWN = {
    "forecast": lambda y: fit(y).forecast(1).draws,
    "seeded forecast": lambda y: fit(y).forecast(1, seed=1).draws,
    "states": lambda y: fit(y).states(seed=1)[..., -1, 0],
    "coefficient": lambda y: fit(y, model=DLM(Level(sigma=1) + dlm.Step(9), obs_sigma=1)).idata.posterior["step"],
    "sample_states": lambda y: MODEL.sample_states(y, draws=DRAWS, seed=1)[:, -1, 0],
    "combination": lambda y: dlm.combine([fit(y)]).forecast(1, seed=1).draws,
    "impact": lambda y: MODEL.impact(y, at=29, seed=1, draws=DRAWS, chains=1, progressbar=False).counterfactual.draws,
    "frame": lambda y: dlm.MDLM(Level(sigma=1), obs_sigma=1).filter(y.to_frame()).forecast(1, seed=1).draws,
}


@pytest.mark.parametrize("what", DRAWN)
def test_two_series_with_one_seed(what):
    assert_independent(DRAWN[what](PANEL[name]) for name in "ab")
    assert_allclose(DRAWN[what](PANEL["a"]), DRAWN[what](PANEL["a"]))


def test_the_states_and_the_forecast_of_one_fit_with_one_seed():
    found = fit(PANEL["a"][:1])
    assert_independent([found.states(seed=1), found.forecast(1, seed=1).draws])


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("in_one_node", [True, False])
def test_the_series_of_one_pymc_model_add_up(in_one_node, seed):
    panel = PANEL.assign(b=PANEL["a"])  # even equal series have shocks of their own
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset({"sd": (("chain", "draw"), np.full((1, DRAWS), 0.5))})})
    with pm.Model():
        model = MODEL.replace(level_sigma=pm.HalfNormal("sd"))
        for name, y in {"y": panel}.items() if in_one_node else panel.items():
            model.observe(name, y)
        fits = [dlm.Fit.from_pymc(idata, "y", series=k) if in_one_node else dlm.Fit.from_pymc(idata, k) for k in panel]
    forecasts = [found.forecast(3, seed=seed) for found in fits]
    total, expected = sum(found.draws[:, -1] for found in forecasts), sum(found.var[-1] for found in forecasts) ** 0.5
    assert total.std().item() == pytest.approx(expected.item(), rel=REACH / 2**0.5)
    assert_independent(found.draws[:, -1] for found in forecasts)


def test_the_draws_follow_the_units_of_y_and_a_generator_is_used_as_it_is():
    plain, scaled = (
        DLM(Level(sigma=0.5 * unit), obs_sigma=0.3 * unit).filter(PANEL["a"] * unit + shift).forecast(2, seed=1).draws
        for unit, shift in ((1, 0), (1e7, 1e9))
    )
    assert_allclose((scaled - 1e9) / 1e7, plain, atol=1e-9)
    first, second = (fit(PANEL[name]).forecast(1, seed=np.random.default_rng(1)) for name in "ab")
    assert_allclose(first.draws - first.mean, second.draws - second.mean, atol=1e-9)
