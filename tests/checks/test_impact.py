"""The effect of an event."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Regression, Step

QUICK = {"sampler": "independence", "seed": 1, "progressbar": False}


def campaign(seed, effect=2.0):
    """Return sales that follow a control, with an effect from step 40 on."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"control": np.cumsum(rng.normal(size=52))})
    y = 50 + np.cumsum(rng.normal(0, 0.2, 52)) + 1.5 * X["control"] + rng.normal(size=52) + effect * (X.index >= 40)
    return y.rename("sales"), X


def test_the_effects_equal_those_of_a_dense_regression():
    """With a static level the counterfactual is a least-squares prediction, whose errors share the coefficients'."""
    y, X = campaign(0)
    y[45] = np.nan
    found = DLM(Level(sigma=0) + Regression("control"), obs_sigma=1).impact(y, X, at=40, **QUICK)
    design, later = np.c_[np.ones(52), X], y[40:].dropna()
    cov = np.linalg.inv(design[:40].T @ design[:40])
    expected = design[later.index] @ cov @ design[:40].T @ y[:40]
    total = design[later.index].sum(axis=0)
    exact = stats.norm((later - expected).sum(), np.sqrt(total @ cov @ total + len(later)))
    error = 4 * 2.2 * exact.std() / np.sqrt(4000)  # a 5% quantile has 2.1 times the error of a mean
    ends = np.array([exact.mean(), *exact.interval(0.9)])
    assert_allclose(found.table.loc["cumulative"], ends, atol=error)
    assert_allclose(found.table.loc["average"], found.table.loc["cumulative"] / 11)
    assert_allclose(found.table.loc["relative"], ends / (later.sum() - ends), atol=2 * error / later.sum())
    assert_allclose(found.cumulative.iloc[-1], found.table.loc["cumulative"])
    assert_allclose(found.counterfactual.mean, expected)
    assert list(found.pointwise.index) == list(later.index) and "only if nothing else changed" in repr(found)
    assert found.tail_probability == pytest.approx(min(exact.cdf(0), exact.sf(0)), abs=1e-3)


def test_the_later_data_do_not_reach_the_counterfactual():
    model = DLM(Level() + Regression("control"), transform="log")
    first, second = (model.impact(*campaign(1, effect), at=40, draws=300, **QUICK) for effect in (0, 5))
    assert first.fit.summary().equals(second.fit.summary())
    assert_allclose(second.table.loc["average"] - first.table.loc["average"], 5)
    assert len(second.plot().axes) == 3


def test_intervals_cover_a_known_effect():
    """benchmarks/impact.py measures the rate with the parameters free."""
    model = DLM(Level(sigma=0.2) + Regression("control"), obs_sigma=1)
    rows = [model.impact(*campaign(seed), at=40, draws=100, **QUICK).table.loc["average"] for seed in range(60)]
    assert stats.binomtest(sum(row["lower"] < 2 < row["upper"] for row in rows), 60, 0.9).pvalue > 1e-3


def test_a_placebo_passes_a_sound_model_and_fails_one_that_lacks_a_trend():
    y, X = campaign(2)
    sound = DLM(Level(sigma=0.2) + Regression("control"), obs_sigma=1).impact(y, X, at=40, **QUICK).placebo()
    assert "Chance allows" in sound.verdict and (sound.table.index + sound.table["steps"]).max() == 40
    assert len(sound.plot().lines) == 3
    rigid = DLM(Level(sigma=0) + Regression("control"), obs_sigma=1).impact(y + y.index, X, at=40, **QUICK)
    assert "too many" in rigid.placebo([20, 25, 30]).verdict


def test_refusals_and_a_relative_effect_that_has_no_meaning():
    y, _ = campaign(3)
    model = DLM(Level(sigma=0.2), obs_sigma=1)
    for at in (0, 60):
        with pytest.raises(ValueError, match=r"observations before|outside|before the"):
            model.impact(y, at=at)
    with pytest.raises(ValueError, match="Leave out whatever describes the event"):
        DLM(Level(sigma=0.2) + Step(40), obs_sigma=1).impact(y, at=40, **QUICK)
    assert model.impact(pd.Series(np.zeros(20)), at=10, **QUICK).table.loc["relative"].isna().all()
    counts = dlm.DGLM(Level(sigma=0.01), method="exact").impact([10] * 30 + [20] * 10, at=30, **QUICK)
    assert counts.table.loc["relative", "lower"] < 1 < counts.table.loc["relative", "upper"]


@pytest.mark.parametrize("part", [Step(40), Regression("law"), Regression("before")])
def test_the_default_start_for_counts_does_not_stand_in_for_the_effect(part):
    X = pd.DataFrame({"law": np.arange(52) >= 40, "before": np.arange(52) < 40}, dtype=float)
    X = None if isinstance(part, Step) else X
    with pytest.raises(ValueError, match="no counterfactual"):
        dlm.DGLM(Level(discount=0.95) + part).impact(campaign(0)[0].round(), X, at=40, **QUICK)


def test_a_placebo_skips_an_earlier_pulse_and_an_empty_window():
    y, _ = campaign(0)
    y[20:24] = np.nan
    pulsed = DLM(Level(sigma=1) + dlm.Pulse(31), obs_sigma=1).impact(y[:44], at=40, **QUICK)
    with pytest.warns(dlm.DLMWarning, match="windows from 20 hold no observation"):
        table = pulsed.placebo([20, 30]).table
    assert table["steps"].to_dict() == {30: 3}
    level = DLM(Level(sigma=1), obs_sigma=1).filter(y[:30]).forecast(4)
    error = np.sqrt(level.var[-1].item() / 4000)
    assert table.loc[30, "mean"] == pytest.approx(y[[30, 32, 33]].mean() - level.mean[0].item(), abs=4 * error)
    with pytest.raises(ValueError, match="Give other dates"):
        pulsed.placebo([20])


def test_a_rise_in_a_negative_series_is_a_positive_share():
    y = np.r_[np.full(30, -100.0), np.full(10, -80.0)] + np.sin(np.arange(40) ** 2)
    found = DLM(Level(sigma=0.1), obs_sigma=1).impact(y, at=30, draws=100, **QUICK)
    assert found.table.loc["relative", "mean"] == pytest.approx(0.2, abs=0.01) and "%) above" in found.verdict
    assert found.table.loc["relative", "lower"] > 0


def test_what_follows_the_event_may_lie_outside_the_range_of_the_transform():
    model = DLM(Level(sigma=0.02), obs_sigma=0.05, transform="log")
    y = 100 + 5 * np.sin(np.arange(40) ** 2)
    closed, usual = (
        model.impact(y * (kept | (np.arange(40) < 30)), at=30, draws=100, **QUICK) for kept in (False, True)
    )
    assert_allclose(closed.table.loc["relative"], -1)
    assert_allclose(closed.pointwise["mean"], usual.pointwise["mean"] - y[30:])
    assert closed.placebo(2).table.equals(usual.placebo(2).table) and closed.fit.model == model
    with pytest.raises(ValueError, match="needs y > 0"):
        model.impact(y * (np.arange(40) != 29), at=30, draws=100, **QUICK)
