"""The properties of each kind of model that need no sampler."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from tests.conformance.kinds import EARLIER, FILTERED, HORIZON, KINDS, NORMAL, N
from tests.conformance.verdicts import rejections, spoilt

WITH_X = [kind for kind in KINDS if kind.x is not None]


def assert_forecast_agrees_with_its_draws(forecast, mixed_over):
    """``mixed_over`` is the number of simulated members that the interval and variance rest on."""
    for step in (0, HORIZON - 1):
        draws, (lower, upper) = forecast.draws[:, step].to_numpy(), forecast.interval(0.9)[step].to_numpy()
        reach = 5 * np.sqrt(1 / len(draws) + 1 / mixed_over)
        squares = (draws - forecast.mean[step].item()) ** 2
        assert draws.mean() == pytest.approx(forecast.mean[step].item(), abs=reach * draws.std())
        assert squares.mean() == pytest.approx(forecast.var[step].item(), abs=reach * squares.std())
        for end, share in ((lower, 0.05), (upper, 0.95)):  # counts may fall on the bound
            assert np.mean(draws < end) - reach * 0.22 < share < np.mean(draws <= end) + reach * 0.22


@pytest.mark.parametrize("kind", FILTERED, ids=repr)
def test_intervals_variances_and_draws_agree(kind):
    forecast = kind.model.filter(kind.y, kind.X).forecast(HORIZON, kind.X, draws=4000, seed=0)
    assert_forecast_agrees_with_its_draws(forecast, 4000)


@pytest.mark.parametrize("kind", KINDS, ids=repr)
def test_each_check_passes_the_true_model_and_fails_a_wrong_one(kind):
    """benchmarks/false_alarms.py measures the rates themselves."""
    assert (rejections(kind, map(kind.simulate, range(20))) <= stats.binom.isf(1e-4, 20, 0.05)).all()
    assert (rejections(kind, [spoilt(kind, seed) for seed in range(5)]) >= 3).all()


def answers(kind, y, X, unit=1.0):
    """Return what users read off a model, in the original units and over the original steps."""
    model = kind.build(unit)
    X = X.assign(se=X["se"] * unit) if "se" in kind.inputs else X
    best, smoothed = model.replace(**{kind.free: "auto"}).mle(y, X), model.smooth(y, X)
    rival = dlm.DLM(dlm.Level(sigma=0.5 * unit), obs_sigma=2 * unit, time_unit=model.time_unit)
    steps = y.notna().to_numpy()
    return {
        "signal": smoothed.signal[steps] / unit,
        "signal sd": smoothed.signal_var[steps] ** 0.5 / unit,
        "forecast": model.filter(y, X).forecast(HORIZON, X).to_frame() / unit,
        "estimate": best.params[kind.free] / (unit if kind.free.endswith(("sigma", "scale")) else 1),
        "aic": dlm.compare({"own": best, "rival": rival.mle(y)}).table["aic"].sort_index().diff().iloc[1],
        "odds": np.log(dlm.model_probabilities({"own": model, "rival": rival}, y, X).table.iloc[-1]).diff().iloc[1],
    }


def assert_same(found, expected, error):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=error, atol=error, err_msg=name)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("kind", NORMAL, ids=repr)
def test_nothing_changes_with_the_units_of_y(kind, unit):
    assert_same(answers(kind, kind.y * unit, kind.X, unit), answers(kind, kind.y, kind.X), 1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("kind", WITH_X, ids=repr)
def test_nothing_changes_with_the_units_of_X(kind, unit):
    assert_same(answers(kind, kind.y, kind.X * unit), answers(kind, kind.y, kind.X), 1e-5)


@pytest.mark.parametrize("kind", NORMAL, ids=repr)
def test_nothing_changes_with_leading_gaps(kind):
    """A count model has a proper start, which is dated one step before the index begins."""
    y, X = pd.Series(np.r_[np.full(EARLIER, np.nan), kind.y], kind.labels[: EARLIER + N]), kind.X
    X = X if X is None or kind.model.time_unit else X.reindex(kind.labels)
    assert_same(answers(kind, y, X), answers(kind, kind.y, kind.X), 1e-5)
    assert kind.model.loglik(y, X) == pytest.approx(kind.model.loglik(kind.y, kind.X), rel=1e-10)
    free = kind.model.replace(**{kind.free: "auto"})
    assert free.priors(y, X) == free.priors(kind.y, kind.X)


@pytest.mark.parametrize("row", [1, 2, 30])
@pytest.mark.parametrize("kind", WITH_X, ids=repr)
def test_nothing_changes_with_a_tiny_change_in_a_regressor(kind, row):
    X = kind.X
    X.loc[row, "x"] += 1e-7
    assert_same(answers(kind, kind.y, X), answers(kind, kind.y, kind.X), 1e-4)


@pytest.mark.parametrize("kind", FILTERED, ids=repr)
def test_update_equals_the_batch_and_a_loaded_filter_goes_on(kind, tmp_path):
    y, X, batch = kind.y, kind.X, kind.model.filter(kind.y, kind.X)
    kind.model.filter(y.iloc[:20], X).update(y.iloc[20:21], X).update(y.iloc[21:35], X).save(tmp_path / "filter.nc")
    stepwise = dlm.Filtered.load(tmp_path / "filter.nc").update(y.iloc[35:61], X).update(y.iloc[61:], X)
    assert stepwise.loglik == pytest.approx(batch.loglik, rel=1e-8)
    pd.testing.assert_frame_equal(stepwise.table(), batch.table(), check_index_type=False, check_freq=False)
    found, expected = (filtered.forecast(5, X, draws=50, seed=0) for filtered in (stepwise, batch))
    assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in NORMAL and kind.rate is None], ids=repr)
def test_a_forecast_follows_the_units_of_y(kind):
    first, second = (
        kind.build(unit).fit(kind.y * unit, draws=30, tune=20, seed=0, progressbar=False).forecast(3).to_frame() / unit
        for unit in (1, 2**-20)
    )
    assert_allclose(first, second, rtol=1e-6)
