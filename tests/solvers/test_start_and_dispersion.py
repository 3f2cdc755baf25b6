"""The default start of a count model, and counts that vary more than their family allows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import ARMA, DGLM, Level, NormalStart, Prior, Regression
from bayes_dlm.solvers.linear_bayes.solver import LinearBayesSolver

QUIET = {"seed": 1, "progressbar": False}


@pytest.mark.parametrize(("rate", "sd"), [(1000, 33), (10_000, 104)])
def test_the_first_count_does_not_decide_the_discount(rate, sd):
    fit = DGLM(Level()).fit(np.random.default_rng(0).poisson(rate, 100), **QUIET)
    assert fit.summary().loc["level_discount", "mean"] == pytest.approx(0.96, abs=0.01)
    assert fit.forecast(12, draws=1000).var[-1] ** 0.5 == pytest.approx(sd, rel=0.02)


@pytest.mark.parametrize(
    ("family", "link", "trials"),
    [("poisson", "identity", None), ("binomial", "logit", 10**9), ("binomial", "identity", 10**9)],
)
def test_nor_does_it_under_any_link(family, link, trials):
    y = np.random.default_rng(0).poisson(10_000, 100)
    assert DGLM(Level(), family, link, trials=trials).mle(y).params["level_discount"] > 0.95


def test_the_default_start_follows_the_units_of_a_regressor_and_the_updates(tmp_path):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 60) * rng.normal(size=60)
    y, model = rng.poisson(50 * np.exp(0.5 * x)).astype(float), DGLM(Level(discount=0.98) + Regression("x"))
    y[0] = np.nan
    batch = model.filter(y, x)
    assert_allclose(model.filter(y, 1000 * x).log_scores, batch.log_scores)
    model.filter().update(y[:1], x[:1]).update(y[1:20], x[1:20]).save(tmp_path / "filter.nc")
    stepwise = dlm.Filtered.load(tmp_path / "filter.nc").update(y[20:], x[20:])
    pd.testing.assert_frame_equal(stepwise.table(), batch.table(), check_index_type=False)
    assert batch.model == model != model.replace(start=batch.model.start)
    assert batch.model.start.mean[0] == pytest.approx(np.log(y[1] + 0.5))


def test_a_fit_saved_in_format_1_keeps_the_start_that_it_had():
    """This file must open in every later version. Never write it again."""
    fit = dlm.Fit.load(Path(__file__).parents[1] / "data" / "format1_counts.nc")
    assert fit.model.start == NormalStart([0.0], [9.0])
    assert fit.log_likelihood()[0, 0].sum() == pytest.approx(-162.0326425, abs=1e-6)


def test_over_dispersion_is_named_and_its_cure_works():
    y = np.random.default_rng(0).negative_binomial(5, 5 / 105, 300)
    with pytest.warns(dlm.DLMWarning, match=r'over-dispersion.*ARMA\(0, sigma=Prior\("HalfNormal", sigma=0.46\)\)'):
        DGLM(Level()).fit(y, draws=500, tune=300, **QUIET)
    cured = DGLM(Level() + ARMA(0)).mle(y).model.filter(y).forecast(30, seed=0).to_frame().iloc[-1]
    assert_allclose(cured[["mean", "lower", "upper"]], [100, 38, 185], rtol=0.06)  # twice the mean's standard error


@pytest.mark.parametrize("trials", [None, 12])
def test_many_zeros_are_over_dispersion_too(trials):
    rng = np.random.default_rng(0)
    y = (rng.random(300) > 0.85) * rng.binomial(12, 0.5, 300)
    with pytest.warns(dlm.DLMWarning, match="over-dispersion.*most counts are zero"):
        DGLM(Level(), "binomial" if trials else "poisson", trials=trials).mle(y)


def test_a_fast_level_and_a_strong_season_are_not_over_dispersion():
    rng = np.random.default_rng(0)
    y = rng.poisson(200 * np.exp(np.cumsum(0.1 * rng.normal(size=200)) + 0.8 * (np.arange(200) % 2)))
    assert DGLM(Level() + dlm.Seasonal(2, sigma=0)).mle(y).params["level_discount"] < 0.7  # and no warning


def test_calibration_ranks_only_the_states_on_which_it_can_fail(monkeypatch):
    sample_states, options = LinearBayesSolver.sample_states, {"simulations": 20, "workers": 1, **QUIET}
    monkeypatch.setattr(LinearBayesSolver, "sample_states", lambda *given: 100 * sample_states(*given) + 50)
    start = NormalStart(2, 0.1)
    assert "not uniform" in DGLM(Level(sigma=0.1), start=start).calibrate(10, draws=99, **options).verdict
    discounted = DGLM(Level(discount=Prior("Uniform", lower=0.9, upper=1)), start=start)
    assert list(discounted.calibrate(10, draws=99, tune=100, **options).ranks) == ["level_discount"]
    with pytest.raises(ValueError, match="nothing to calibrate"):
        discounted.replace(level_discount=0.9).calibrate(10, **options)


def test_a_regressor_far_from_zero_keeps_its_coefficient():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    pressure = 1013 + 8 * rng.normal(size=200)
    y = rng.poisson(5 * np.exp(0.03 * (pressure - 1013)))
    model, glm = DGLM(Level(discount=1) + Regression("x")), sm.Poisson(y, sm.add_constant(pressure)).fit(disp=False)
    found = model.filter(y, pressure)
    assert found.last_mean[1] == pytest.approx(glm.params[1], abs=glm.bse[1] / 4)
    assert_allclose(found.log_scores, model.filter(y, pressure - 1013).log_scores, atol=1e-8)


def test_a_regressor_that_has_no_count_yet_changes_nothing():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y, model = np.r_[rng.poisson(5 * np.exp(0.5 * x[:-1])), np.nan], DGLM(Level(discount=1) + Regression("x"))
    later = np.r_[x[:-1], 999]
    assert_allclose(model.filter(y, later).last_mean, model.filter(y, x).last_mean)
    scores = [model.backtest(np.nan_to_num(y), X, origins=[50], draws=5, **QUIET).scores for X in (x, later)]
    pd.testing.assert_frame_equal(*scores)


@pytest.mark.parametrize(
    "part",
    [
        dlm.Custom([1.0], [[1.0]], discount="auto"),
        dlm.ARTrend((1.3, -0.3), discount="auto"),
        Regression("constant", discount="auto"),
    ],
    ids=repr,
)
def test_whatever_acts_as_the_level_is_centred(part):
    y, X = np.random.default_rng(0).poisson(1000, 100), np.full(100, 5.0) if isinstance(part, Regression) else None
    assert DGLM(part).mle(y, X).params[f"{part.name}_discount"] > 0.95


def test_over_dispersion_is_seen_through_a_season_and_unequal_trials():
    rng = np.random.default_rng(0)
    mean = 100 * np.exp(0.8 * np.sin(2 * np.pi * np.arange(280) / 7))
    with pytest.warns(dlm.DLMWarning, match="over-dispersion"):
        DGLM(Level() + dlm.Fourier(7, 1, discount=1)).mle(rng.negative_binomial(20, 20 / (20 + mean)))
    trials = rng.choice([2, 2000], 200, p=[0.2, 0.8])
    with pytest.warns(dlm.DLMWarning, match="over-dispersion.*beta-binomial"):
        DGLM(Level(), "binomial").mle(rng.binomial(trials, rng.beta(15, 35, 200)), trials=trials)


@pytest.mark.parametrize("row", [0, 50])
def test_a_step_with_no_trials_does_not_move_the_start(row):
    rng = np.random.default_rng(0)
    x, trials = rng.normal(size=200), np.full(200, 200)
    y = rng.binomial(trials, 1 / (1 + np.exp(2 - x))).astype(float)
    x[row], y[row], trials[row] = 99, 0, 0
    model = DGLM(Level(discount=1) + Regression("x"), "binomial")
    found, missing = (model.filter(counts, x, trials=trials) for counts in (y, np.where(trials, y, np.nan)))
    assert found.model.start == missing.model.start
    assert_allclose(found.last_mean, [-2, 1], atol=0.04)
    stepwise = model.filter(y[:1], x[:1], trials=trials[:1]).update(y[1:], x[1:], trials=trials[1:])
    assert_allclose(stepwise.last_mean, found.last_mean)


@pytest.mark.parametrize("groups", [["abcd"], ["ab", "cd"]], ids=str)
def test_a_full_set_of_dummies_acts_as_the_level(groups):
    rng, dummies = np.random.default_rng(0), np.eye(4)[np.arange(200) % 4]
    first, *others = (Regression(list(group), discount="auto", name=group) for group in groups)
    model, X = DGLM(sum(others, first)), pd.DataFrame(dummies, columns=list("abcd"))
    y = rng.poisson(1000, 200)
    fixed = model.mle(y, X).model
    assert fixed.filter(y, X).forecast(1, dummies[:1], seed=1).var[0] ** 0.5 == pytest.approx(31.9, rel=0.03)

    model, rates = model.replace(**{f"{group}_discount": 1 for group in groups}), np.array([1000, 500, 2000, 900])
    y = rng.poisson(dummies @ rates)
    assert_allclose(np.exp(model.filter(y, X).last_mean), rates, rtol=0.02)
    X.loc[199, "a"] = 1  # no longer a full set, though no range is wider
    assert model.filter(y[:199], X[:199]).update(y[199:], X[199:]).loglik == pytest.approx(model.filter(y, X).loglik)
