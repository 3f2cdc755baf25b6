"""Pools of fits. Their members have no free parameters, so each forecast has a closed form in SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import bayes_dlm as dlm

Y = pd.Series([12.0, 9, 14, 11, 17, 13, 19, 16], pd.period_range("2020-01", periods=8, freq="M"))
WEIGHTS = np.array([0.25, 0.75])
WALK = dlm.DLM(dlm.Level(sigma=2), obs_sigma=0)
CONSTANT = dlm.DLM(dlm.Level(sigma=0), obs_sigma=0.3, transform="log")


def fit(model, y=Y, X=None):
    return model.fit(y, X, seed=1, progressbar=False)


def members(y, step):
    """Return the forecasts of the two models."""
    return stats.norm(y.iloc[-1], 2 * step**0.5), stats.lognorm(0.3 * (1 + 1 / len(y)) ** 0.5, scale=stats.gmean(y))


def quantile(parts, prob):
    return optimize.brentq(lambda x: WEIGHTS @ [part.cdf(x) for part in parts] - prob, -50, 100, xtol=1e-12)


@pytest.fixture(scope="module")
def pool():
    return dlm.combine({"walk": fit(WALK), "constant": fit(CONSTANT)}, {"constant": 3, "walk": 1})


def test_the_moments_and_quantiles_are_those_of_the_mixture(pool):
    forecast = pool.forecast(4)
    for step in range(4):
        parts = members(Y, step + 1)
        mean = WEIGHTS @ [part.mean() for part in parts]
        assert_allclose(forecast.mean[step], mean)
        assert_allclose(forecast.var[step], WEIGHTS @ [part.moment(2) for part in parts] - mean**2)
        found = [*forecast.interval(0.8)[step], forecast.median[step]]
        assert_allclose(found, [quantile(parts, prob) for prob in (0.1, 0.9, 0.5)], rtol=1e-6)


def test_the_draws_are_whole_paths_that_agree_with_the_intervals(pool):
    forecast = pool.forecast(6)
    draws, (lower, upper) = forecast.draws.to_numpy(), forecast.interval(0.9).to_numpy().T
    error = 4 * np.sqrt(0.05 * 0.95 / len(draws))
    assert_allclose([(draws < lower).mean(axis=0), (draws > upper).mean(axis=0)], 0.05, atol=error)
    # Mixing each step apart would add the members' disagreement to every change.
    squares, shared = np.diff(draws[:, -2:])[:, 0] ** 2, 0.3**2 / len(Y)
    of_constant = 2 * stats.gmean(Y) ** 2 * np.exp(2 * shared) * (np.exp(2 * 0.3**2) - np.exp(0.3**2))
    assert abs(squares.mean() - WEIGHTS @ [4, of_constant]) < 4 * stats.sem(squares)
    assert_array_equal(pickle.loads(pickle.dumps(pool.forecast(6))).draws, draws)


def test_a_backtest_scores_the_mixture(pool):
    scores = pool.backtest(origins=[Y.index[5]], horizon=2, seed=1, workers=1, progressbar=False).scores
    densities = [WEIGHTS @ [part.pdf(Y.iloc[5 + k]) for part in members(Y[:6], k)] for k in (1, 2)]
    assert_allclose(scores["log_score"], np.log(densities))


def test_counts_have_whole_quantiles():
    fits = [fit(dlm.DGLM(dlm.Level(discount=discount))) for discount in (0.5, 1)]
    forecast = dlm.combine(fits).forecast(1)
    ends, draws = forecast.interval(0.9).to_numpy()[0], forecast.draws.to_numpy()
    error = 4 * np.sqrt(0.05 * 0.95 / len(draws))
    assert not (ends % 1).any()
    assert (draws < ends[0]).mean() - error < 0.05 < (draws <= ends[0]).mean() + error
    assert (draws > ends[1]).mean() - error < 0.05 < (draws >= ends[1]).mean() + error


def test_components_add_up_on_one_scale_and_are_refused_across_two(pool):
    X = {"x": np.arange(8.0) % 3}
    other = fit(dlm.DLM(dlm.Trend(sigma=0) + dlm.Regression("x"), obs_sigma=1), Y, X)
    forecast = dlm.combine([pool.fits["walk"], other], WEIGHTS).forecast(2, {"x": [2, 0]})
    assert forecast.components.indexes["component"].tolist() == ["level", "trend", "regression"]
    assert_allclose(forecast.components.sum("component"), forecast.mean)
    with pytest.raises(ValueError, match="different scales"):
        _ = pool.forecast(2).components


def test_an_update_is_the_pool_of_the_longer_series(pool):
    earlier = dlm.combine({"walk": fit(WALK, Y[:6]), "constant": fit(CONSTANT, Y[:6])}, WEIGHTS)
    assert_allclose(earlier.update(Y[6:]).forecast(2).to_frame(), pool.forecast(2).to_frame())
    assert_allclose(pool.forecast(2, origin=Y.index[5]).to_frame(), earlier.forecast(2).to_frame())


def test_its_code_and_its_file_give_it_again(pool, tmp_path):
    pool.save(tmp_path / "pool.nc")
    loaded = dlm.Combination.load(tmp_path / "pool.nc")
    assert_array_equal(loaded.forecast(2).draws, pool.forecast(2).draws)
    for again in (loaded, eval(pool.code, {"dlm": dlm, "y": Y})):
        assert again.weights.to_dict() == {"walk": 0.25, "constant": 0.75}
        assert [one.model for one in again.fits.values()] == [WALK, CONSTANT]
    with pytest.raises(ValueError, match=r"Combination\.load"):
        dlm.Fit.load(tmp_path / "pool.nc")


@pytest.mark.parametrize("weights", [[1], [1, -1], [0, 0], [1, np.nan], {"walk": 1, "other": 1}])
def test_bad_weights_are_refused(pool, weights):
    with pytest.raises(ValueError, match="weights"):
        dlm.combine(pool.fits, weights)


def test_only_fits_of_one_thing_combine(pool):
    walk = pool.fits["walk"]
    with pytest.raises(ValueError, match="no fits"):
        dlm.combine([])
    with pytest.raises(TypeError, match="not a Fit"):
        dlm.combine([walk, WALK])
    with pytest.raises(ValueError, match="different series"):
        dlm.combine([walk, fit(WALK, np.log(Y))])
    with pytest.raises(ValueError, match="whole counts"):
        dlm.combine([walk, fit(dlm.DGLM(dlm.Level(discount=0.9)))])


def test_x_may_be_for_a_member_with_no_weight():
    other = fit(dlm.DLM(dlm.Level(sigma=1) + dlm.Regression("x"), obs_sigma=1), X={"x": np.arange(8.0)})
    assert dlm.combine([fit(WALK), other], [1, 0]).forecast(1, {"x": [8]}).mean.item() == pytest.approx(16)


def test_the_code_passes_on_the_trials():
    shares = dlm.DGLM(dlm.Level(discount=0.9), family="binomial").fit(Y, trials=20, seed=1, progressbar=False)
    again = eval(dlm.combine([shares]).code, {"dlm": dlm, "y": Y, "trials": 20})
    assert_allclose(again.forecast(1, trials=9).mean, shares.forecast(1, trials=9).mean)


def test_a_mean_above_the_interval_gets_a_warning():
    wild = dlm.DLM(dlm.Level(sigma=2), obs_variance=dlm.Conjugate(50, 0.01), transform="log")
    with pytest.warns(dlm.DLMWarning, match="lifts the mean above"):
        forecast = dlm.combine([fit(WALK), fit(wild)]).forecast(12)
    assert forecast.mean[-1] > forecast.interval()[-1, 1]


def test_origins_are_spread_over_what_was_observed():
    y = np.r_[Y, np.full(12, np.nan)]
    assert len(WALK.backtest(y, origins=3, progressbar=False).scores) == 3
    with pytest.raises(ValueError, match="needs data before and after"):
        WALK.backtest(y, origins=[10], progressbar=False)


def one_step_forecasts():
    return [members(Y[:t], 1) for t in range(1, len(Y))]


def test_coverage_and_leaving_the_future_out_are_of_the_mixture(pool):
    pairs = list(zip(one_step_forecasts(), Y[1:], strict=True))
    assert_allclose(pool.coverage().pit, [WEIGHTS @ [part.cdf(y) for part in parts] for parts, y in pairs])
    scores = np.log([WEIGHTS @ [part.pdf(y) for part in parts] for parts, y in pairs])
    assert_allclose(pool.lfo(1).table["elpd"], scores)
    ranked = dlm.compare({"pool": pool, "walk": fit(WALK)}, method="lfo", min_train=1)
    assert ranked.table.loc["pool", "elpd"] == pytest.approx(scores.sum())


def test_leaving_one_out_is_of_the_mixture(pool):
    expected = []
    for t, y in enumerate(Y):
        beside = [Y.iloc[k] for k in (t - 1, t + 1) if 0 <= k < len(Y)]
        parts = stats.norm(np.mean(beside), 2 / len(beside) ** 0.5), members(Y.drop(Y.index[t]), 1)[1]
        expected.append(np.log(WEIGHTS @ [part.pdf(y) for part in parts]))
    assert_allclose(pool.loo(draws=4).elpd_i, expected)


def test_diagnostics_test_the_normal_scores_of_the_mixture():
    y = pd.Series(12 + np.random.default_rng(0).normal(size=30))
    found = dlm.combine([fit(WALK, y), fit(CONSTANT, y)], WEIGHTS).diagnostics()
    expected = [WEIGHTS @ [part.cdf(y[t]) for part in members(y[:t], 1)] for t in range(1, 30)]
    assert_allclose(found.residuals[1:], stats.norm.ppf(expected))
    assert found.table.loc["skewness", "statistic"] == pytest.approx(stats.skew(stats.norm.ppf(expected)))


def test_the_plots_show_the_mixture(pool):
    signal = stats.lognorm(0.3 / len(Y) ** 0.5, scale=stats.gmean(Y))
    line = next(line for line in pool.plot(draws=4000).lines if line.get_label() == "posterior signal")
    assert_allclose(line.get_ydata(), WEIGHTS[0] * Y + WEIGHTS[1] * signal.mean(), atol=4 * signal.std() / 3000**0.5)
    line = next(line for line in pool.plot_forecast(3).lines if line.get_label() == "forecast")
    assert_allclose(line.get_ydata(), pool.forecast(3).mean)


def test_an_impact_is_against_the_mixture_and_may_leave_the_range_of_a_transform(pool):
    y = Y.where(Y.index < "2020-08", 0.0)
    found = pool.impact(y, at="2020-07", seed=1, draws=1000, progressbar=False)
    parts = [members(y[:6], step) for step in (1, 2)]
    expected = np.array([WEIGHTS @ [part.mean() for part in own] for own in parts])
    assert_allclose(found.counterfactual.mean, expected)
    assert_allclose(found.pointwise["mean"], y[6:] - expected, atol=4 * parts[1][1].std() / 4000**0.5)
    assert_allclose(found.fit.weights, WEIGHTS)
    assert len(found.placebo(["2020-05"], workers=1).table) == 1


def test_auto_chooses_again_from_the_data_before_an_event():
    y = dlm.datasets.load("nile")[:50]
    later, quiet = y.where(y.index < 1911, -y), {"seed": 1, "progressbar": False}
    first = dlm.auto(y, **quiet)
    one, other = (first.impact(series, at=1911, **quiet) for series in (None, later))
    assert one.fit.code == other.fit.code == dlm.auto(y.loc[:1910], **quiet).code
    assert_allclose(one.pointwise["mean"] - other.pointwise["mean"], 2 * y.loc[1911:])


def test_what_one_member_ignores_is_left_out_in_any_order():
    y, still = pd.Series(np.where(np.arange(20) == 17, 60.0, 10.0)), dlm.DLM(dlm.Level(sigma=0), obs_sigma=1)
    ignoring = still.replace(interventions=[dlm.Intervention(t, ignore=True) for t in (0, 1, 2, 3, 17)])
    for models in ((still, ignoring), (ignoring, still)):
        both = dlm.combine([fit(model, y) for model in models])
        assert list(both.impact(at=15, seed=1, progressbar=False).pointwise.index) == [15, 16, 18, 19]
        assert both.lfo().table.index[0] == 12
        line = next(line for line in both.plot().lines if line.get_label() == "posterior signal")
        assert list(np.isnan(line.get_ydata())) == [True] * 4 + [False] * 16


def test_the_outliers_are_those_of_the_mixture():
    y = pd.Series(np.where(np.arange(30) == 15, 40.0, 10 + np.sin(np.arange(30.0) ** 2)))
    narrow, wide = (dlm.DLM(dlm.Level(sigma=0), obs_sigma=sigma) for sigma in (0.5, 10))
    errors = (y - (y.sum() - y) / 29) / (1 + 1 / 29) ** 0.5
    found = dlm.combine([fit(narrow, y), fit(wide, y)], WEIGHTS).diagnostics()
    expected = stats.norm.ppf(WEIGHTS @ [stats.norm.cdf(errors, 0, sigma) for sigma in (0.5, 10)])
    assert_allclose(found.auxiliary["observation"], expected)
    ignoring = wide.replace(interventions=dlm.Intervention(15, ignore=True))
    assert list(dlm.combine([fit(wide, y * 2), fit(ignoring, y * 2)]).diagnostics().outliers.index) == [15]
    alone, twice = fit(narrow, y).diagnostics(), dlm.combine([fit(narrow, y)] * 2).diagnostics()
    assert_allclose(twice.residuals, alone.residuals, atol=1e-9)
