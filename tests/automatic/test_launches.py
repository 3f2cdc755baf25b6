"""A launch, or one dominant jump, is not taken for drift and noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm.automatic import breaks
from bayes_dlm.automatic.recipe import Recipe
from tests.automatic.test_auto import NOISE, QUIET, chosen, dated

WAIT = np.zeros(30)


def launch(rate, seed=0):
    return dated(np.r_[WAIT, np.random.default_rng(seed).poisson(rate, 12)])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("rate", "unit"), [(12, 1), (30, 1), (100, 1), (30, 0.37)])
def test_the_mean_stays_at_the_rate_since_a_launch(rate, unit, seed):
    forecast = dlm.auto(unit * launch(rate, seed), draws=1000, **QUIET).forecast(12)
    assert abs(forecast.mean.values[-1] / unit - rate) < np.sqrt(rate)
    assert forecast.to_frame().iloc[0, 1] / unit > 0.6 * np.sqrt(rate)  # the zeros are no evidence of little noise


def test_growth_since_a_launch_goes_on():
    y = dated(np.r_[WAIT, 20 + 10 * np.arange(12) + 3 * NOISE[:12]])
    assert dlm.auto(y, **QUIET).forecast(3).mean.values[-1] == pytest.approx(160, rel=0.15)


@pytest.mark.parametrize(("before", "after"), [(20, 200), (200, 20)])
def test_a_dominant_jump_gets_a_step(before, after):
    y = dated(np.repeat([before, after], [30, 12]) * (1 + 0.05 * NOISE[:42]))
    found = dlm.auto(y, **QUIET)
    assert all(dlm.Step(y.index[30]) in fit.model.components for fit in found.fits)
    assert found.forecast(12).mean.values[-1] == pytest.approx(after, rel=0.25)


def test_a_regressor_that_marks_the_launch_explains_it():
    y = launch(100)
    for model in chosen(y, pd.DataFrame({"on_sale": 1.0 * (y > 0)})):
        assert not model.interventions
        assert not any(isinstance(part, dlm.Step) for part in model.components)


@pytest.mark.parametrize(
    "y", [np.tile(np.repeat([0.0, 50.0], 6), 4), 1.3 ** np.arange(40), np.r_[WAIT, 50, 0, 0, 0, 40, 0, 0, 0]]
)
def test_closed_seasons_growth_and_rare_orders_are_neither(y):
    assert not breaks.zeros_before_launch(y)
    assert not breaks.dominant_jump(y)


@pytest.mark.parametrize("start", [0, 10])
def test_every_method_works(start, tmp_path):
    y = launch(100) + start * (1 + 0.05 * NOISE[:42])
    found = dlm.auto(y, **QUIET)
    found.save(tmp_path / "found.nc")
    loaded = dlm.Combination.load(tmp_path / "found.nc")
    assert_allclose(loaded.forecast(3, seed=1).mean, found.forecast(3, seed=1).mean)
    assert loaded.update([100.0 + start]).forecast(1).mean.item() == pytest.approx(100 + start, abs=10)
    assert "90%" in str(found.backtest(origins=2, **QUIET))
    mine = dlm.DLM(dlm.Level()).fit(y, sampler="independence", **QUIET)
    assert np.isfinite(dlm.combine([mine, found.fits[0]]).forecast(1).mean).all()


def test_a_launch_with_no_noise_is_chosen_again():
    with pytest.warns(dlm.DLMWarning, match="no noise"):
        found = dlm.auto(dated(np.r_[WAIT, np.full(6, 50.0)]), **QUIET)
    assert found.update([47.0, 54.0, 49.0]).forecast(12).mean.values[-1] == pytest.approx(50, abs=3)


def steps_in(y, X):
    recipe = Recipe.of(None, None)
    members = recipe.members(recipe.read(pd.Series(y), X))
    return {part.name for member in members for part in member.spec.components if isinstance(part, dlm.Step)}


@pytest.mark.parametrize("counts", [False, True])
def test_a_jump_that_a_regressor_explains_gets_no_step_and_any_other_gets_a_free_name(counts):
    rng = np.random.default_rng(0)
    x = np.repeat([1.0, 10.0], 20) + 0.1 * rng.normal(size=40)
    y = rng.poisson(x) if counts else 10 * x + 2 * rng.normal(size=40)
    assert not steps_in(y, {"x": x})
    assert steps_in(y, {"step": rng.normal(size=40)}) == {"step2"}
