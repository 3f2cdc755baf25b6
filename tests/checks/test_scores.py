"""Cross-validation, comparison and backtests."""

import numpy as np
import pytest
from arviz_stats.utils import ELPDData
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Trend
from bayes_dlm.checks.backtesting import crps

QUIET = {"seed": 1, "progressbar": False}


def test_the_nile_leave_one_out_sum(nile, nile_model):
    found = nile_model.fit(nile, **QUIET).loo()
    assert isinstance(found, ELPDData) and "elpd_loo" in str(found)
    assert (found.elpd, found.n_data_points) == (pytest.approx(-631.536, abs=5e-4), 100)


@pytest.mark.parametrize("variance", [0.01, dlm.Conjugate(3, 0.01)])
def test_leave_one_out_equals_deleting_each_point(air, variance):
    """Apart from the first points, deleting one leaves the same ones improper, so the likelihoods can be subtracted."""
    y, model = (
        air[:40].where(np.arange(40) != 30),
        DLM(Trend(sigma=0.03) + dlm.Pulse(air.index[20]), obs_variance=variance),
    )
    found = model.fit(y, draws=10, **QUIET).loo().elpd_i.to_series()
    assert set(y.index) - set(found.index) == {y.index[20], y.index[30]}
    assert_allclose(
        found[2:], [model.loglik(y) - model.loglik(y.where(y.index != time)) for time in found.index[2:]], atol=1e-8
    )


def test_leave_one_out_agrees_with_a_refit(nile, nile_fit):
    without = nile_fit.model.replace(**nile_fit.model.priors(nile)).fit(nile.where(nile.index != 1913), **QUIET)
    posterior = without._posterior
    densities = np.exp(
        [nile_fit._problem.likelihood(x)[0].sum() - posterior.problem.likelihood(x)[0].sum() for x in posterior.x]
    )
    error = densities.std() / densities.mean() / without.summary()["ess_bulk"].min() ** 0.5
    assert nile_fit.loo().elpd_i.sel(time=1913) == pytest.approx(np.log(densities.mean()), abs=4 * 2 * error)


def test_discount_models_say_what_they_hold_fixed(nile):
    with pytest.warns(dlm.DLMWarning, match="holds W_t fixed"):
        assert np.isfinite(DLM(Level(discount=0.8), obs_sigma=120).fit(nile, draws=10, **QUIET).loo().elpd)


@pytest.mark.parametrize("jump", [0, 2000])
def test_leave_future_out_agrees_with_refits(nile, jump):
    """A jump that the earlier years could not foresee forces a refit."""
    y = nile + jump * (nile.index >= 1930)
    model = DLM(Level()).replace(**DLM(Level()).priors(nile))
    found = model.fit(y, **QUIET).lfo(25)
    assert (found.refits > 1) == bool(jump) and found.table.index[0] == 1896
    assert list(found.table["refit"][1:]) == list(found.table["pareto_k"][1:] > 0.7)
    for year in (1899, 1913, 1931, 1970):
        densities = np.exp(model.fit(y.loc[: year - 1], **QUIET).forecast(1)._margins.logpdf(y[year]))
        error = densities.std() / densities.mean() * np.sqrt(1 / 1000 + 1 / 250)  # the effective draws of each
        assert found.table.loc[year, "elpd"] == pytest.approx(np.log(densities.mean()), abs=4 * error)


def test_compare_scores_the_same_observations(nile, nile_model):
    models = {
        "level": nile_model,
        "pulse": DLM(Level(sigma=0) + dlm.Pulse(1913), obs_sigma=170),
        "trend": DLM(Trend(sigma=0), obs_sigma=150),
    }
    fits = {name: model.fit(nile, draws=10, **QUIET) for name, model in models.items()}
    ranked, ahead = dlm.compare(fits), dlm.compare(fits, method="lfo", min_train=2)
    assert (
        list(ranked.table["observations"]) == [99] * 3
        and ranked.table.index[0] == "level"
        and "'level' predicts best" in ranked.verdict
    )
    assert ahead.table.loc["level", "elpd"] == pytest.approx(
        nile_model.filter(nile).log_scores[2:].drop_sel(time=1913).sum()
    )
    with pytest.raises(ValueError, match="'level' and 'log' were fitted to different data"):
        dlm.compare(fits | {"log": nile_model.fit(np.log(nile), draws=10)})


def test_a_backtest_of_a_fixed_model_is_its_forecasts(nile, nile_model):
    found = nile_model.backtest(nile, horizon=3, origins=[1940, 1960], prob=0.8, **QUIET)
    row, forecast = found.scores.loc[(1960, 3)], nile_model.filter(nile.loc[:1960]).forecast(3).to_frame(0.8).loc[1963]
    z = (nile[1963] - forecast["mean"]) / forecast["sd"]
    assert row["log_score"] == pytest.approx(stats.norm.logpdf(z) - np.log(forecast["sd"]))
    assert row["mase"] == pytest.approx(abs(z) * forecast["sd"] / nile.loc[:1960].diff().abs().mean())
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert row["crps"] / forecast["sd"] == pytest.approx(exact, abs=4 / 4000**0.5)
    assert row["coverage"] == (forecast["lower"] < nile[1963] < forecast["upper"]) and list(found.table.index) == [
        1,
        2,
        3,
    ]


def test_a_backtest_does_not_see_the_future(nile):
    first, second = (
        DLM(Level()).backtest(y, origins=[1950], workers=1, **QUIET).scores
        for y in (nile, nile * np.where(nile.index > 1951, 9, 1))
    )
    assert first.equals(second)
    assert logsumexp(first["log_score"]) > -8


def test_crps_is_its_definition():
    draws = np.random.default_rng(0).normal(size=(50, 1))
    assert crps(draws, 0.3) == pytest.approx(np.abs(draws - 0.3).mean() - np.abs(draws - draws.T).sum() / (2 * 50 * 49))


@pytest.mark.parametrize("level", [Level(), Level(discount="auto")], ids=repr)
def test_a_backtest_with_free_parameters_sees_nothing_after_its_origin(nile, level):
    options = {"horizon": 5, "origins": [1950], "sampler": "independence", "workers": 1, **QUIET}
    usual, shifted = (DLM(level).backtest(nile + shift * (nile.index > 1950), **options).scores for shift in (0, 1e4))
    assert usual[["mean", "lower", "upper"]].equals(shifted[["mean", "lower", "upper"]])
    assert np.ptp(usual["mean"]) < 1e-9 and (np.diff(usual["upper"]) > 0).all()
    assert (shifted["crps"] > 9000).all()


def test_a_backtest_does_not_score_what_an_intervention_ignores(nile, nile_model):
    options = {"horizon": 5, "origins": [1947, 1960], "seed": 1, "progressbar": False}
    ignoring = nile_model.replace(interventions=dlm.Intervention(1950, ignore=True))
    found = ignoring.backtest(nile.mask(nile.index == 1950, -999_999), **options)
    expected = nile_model.backtest(nile.mask(nile.index == 1950), **options)
    assert found.scores.equals(expected.scores)
    assert found.scores["mase"].mean() == pytest.approx(0.59, abs=0.005)
