"""The structure of a constant model, and variances from a misspecified filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dlm as dlm
from bayes_dlm import DLM, Custom, Fourier, Level, Seasonal, Trend
from bayes_dlm.classical import error_inflation, moment_variances


def two_states(V=1.0, W=(0.5, 1.0)):
    return DLM(Custom([1, 1], np.diag([1, 0.5]), W), obs_variance=V)


def test_the_steady_state_and_arima_form():
    form = two_states().structure()
    assert_allclose([*form.steady_state.gain, form.steady_state.forecast_var], [0.3986, 0.2837, 3.1475], atol=5e-5)
    assert_allclose(form.arima.ma, [-0.9596, 0.1589], atol=5e-5)
    assert (form.arima.differences, form.arima.ar) == (1, pytest.approx([0.5]))


def test_limits_with_discounts_static_states_and_no_observation_noise():
    assert DLM(Level(discount=0.8), obs_variance=1).structure().steady_state.gain == pytest.approx([0.2])
    assert_allclose(
        DLM(Level(variance=1) + Seasonal(3, variance=0), obs_variance=0).structure().steady_state.gain, [1, 0, 0]
    )
    assert DLM(Trend(discount=0.9), obs_variance=1).structure().arima.ma == pytest.approx([-1.8, 0.81])


def test_observability():
    assert DLM(Trend(sigma=1) + Fourier(365.25, 6, sigma=1), obs_sigma=1).structure().observable
    twice = DLM(Level(sigma=1) + Trend(sigma=1), obs_sigma=1).structure()
    assert twice.rank == np.linalg.matrix_rank(twice.observability) == 2
    with pytest.raises(ValueError, match="observable"):
        twice.canonical()
    with pytest.raises(ValueError, match="constant.*regression"):
        DLM(dlm.Regression("x"), obs_sigma=1).structure()


def test_the_canonical_form_is_the_same_model(air):
    model = DLM(dlm.ARTrend((2.0, -1.0), sigma=0.01) + Seasonal(4, sigma=0.1), obs_sigma=0.1)
    form = model.structure().canonical()
    assert_allclose(
        form.G, [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, -1, 0, 0], [0, 0, 0, 0, -1]], atol=1e-9
    )
    assert list(form.F) == [1, 0, 1, 0, 1]
    assert DLM(Custom(form.F, form.G, form.W), obs_variance=form.V).loglik(air) == pytest.approx(model.loglik(air))


def test_the_diagonal_equivalent():
    """Warnes's example: adding a W2 [[1, 1], [1, 0]] to a linear trend's W changes no forecast."""
    trend = DLM(
        Custom([1, 0], [[1, 1], [0, 1]], [[2 + 0.7 * 0.5, 0.7 * 0.5], [0.7 * 0.5, 0.5]]), obs_variance=1
    ).structure()
    assert_allclose(trend.diagonal_equivalent().W, np.diag([2, 0.5]), atol=1e-9)
    assert_allclose(trend.diagonal_equivalent().arima.ma, trend.arima.ma)
    with pytest.warns(dlm.DLMWarning, match="negative"):
        DLM(Custom([1, 0], [[1, 1], [0, 1]], [[0.3, 0.5], [0.5, 1]]), obs_variance=1).structure().diagonal_equivalent()


def test_the_local_level_follows_equations_4_14_and_4_15(nile):
    model = DLM(Level(variance=1), obs_variance=1)
    filtered, gain = model.filter(nile), model.structure().steady_state.gain[0]
    one, two = nile - filtered.forecast_mean, nile.shift(-1) - filtered.forecast_mean
    S, C = (one**2).mean(), (one * two).mean()
    found = moment_variances(model, nile)
    assert_allclose(found.estimates, [S - C, 2 * C * gain - S * gain**2])
    assert_allclose(found.running.loc[1950], moment_variances(model, nile.loc[:1950]).estimates)


@pytest.mark.parametrize(
    ("V", "W"), [(1, (0.5, 1)), (100, (0.5, 1)), (0.01, (0.5, 1)), (1, (50, 1)), (1, (0.5, 100)), (1, (0.5, 0.01))]
)
def test_recovery_from_starts_wrong_by_a_hundred_times(V, W):
    """The mean over eight series is held to the truth by its own standard error, which must itself be small."""
    found = np.array(
        [moment_variances(two_states(V, W), two_states().simulate(100_000, seed=k).y).estimates for k in range(8)]
    )
    error = found.std(axis=0, ddof=1) / 8**0.5
    assert (np.abs(found.mean(axis=0) - [1, 0.5, 1]) < 5 * error).all() and (error < 0.05).all()


def test_the_inflation_is_that_of_the_real_errors():
    assumed, y = two_states(100), two_states().simulate(200_000, seed=0).y
    errors = (y - assumed.filter(y).forecast_mean)[100:]
    assert error_inflation(assumed, two_states()) == pytest.approx(
        float((errors**2).mean()) / 3.1475, rel=4 * (2 * 20 / 200_000) ** 0.5
    )
    assert error_inflation(two_states(), two_states()) == pytest.approx(1)


def test_a_negative_estimate_is_reported():
    with pytest.warns(dlm.DLMWarning, match="negative for obs_variance"):
        found = moment_variances(DLM(Level(variance=1), obs_variance=1), np.log(dlm.datasets.load("us_gnp")))
    assert found.estimates["obs_variance"] < 0 and np.isnan(found.inflation)
