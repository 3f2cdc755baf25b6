"""Whittaker's smoother and Salter's estimates, against their dense forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.filters.hp_filter import hpfilter

import bayes_dlm as dlm
from bayes_dlm import DLM, Level, Seasonal, Trend, whittaker
from bayes_dlm.classical import least_squares_coefficients, quadratic_variances

GNP = np.log(dlm.datasets.load("us_gnp"))
GAS = np.log(dlm.datasets.load("uk_gas"))


def band(coefficients, n):
    return sum(c * np.eye(n - len(coefficients) + 1, n, k) for k, c in enumerate(coefficients[::-1]))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_whittaker_least_squares_and_the_smoother_agree(order):
    y = GNP.where(~GNP.index.isin([1909, 1930, 1931, 1970]))
    D, weights = np.diff(np.eye(len(y)), order, axis=0), np.diag(y.notna() * 1.0)
    inverse, found = np.linalg.inv(weights + D.T @ D / 0.05), whittaker(y, order, 0.05)
    smoothed = DLM(Trend(order, variance=[0] * (order - 1) + [0.05]), obs_variance=1).smooth(y)
    for trend, variance in (
        (found.trend, found.std_error**2 / found.obs_variance),
        (smoothed.signal, smoothed.signal_var),
    ):
        assert_allclose(trend, inverse @ y.fillna(0), rtol=0, atol=1e-8)
        assert_allclose(variance, inverse.diagonal(), rtol=1e-8)


def test_the_seasonal_form():
    n, found = len(GAS), whittaker(GAS, 2, 0.01, period=4, seasonal_ratio=2)
    D, P, one = band([1, -2, 1], n), band([1, 1, 1, 1], n), np.eye(n)
    both = np.linalg.solve(np.block([[one + D.T @ D / 0.01, one], [one, one + P.T @ P / 2]]), np.r_[GAS, GAS])
    assert_allclose(np.r_[found.trend, found.seasonal], both, rtol=0, atol=1e-8)


def test_hodrick_prescott_agrees_with_statsmodels():
    found, (cycle, trend) = dlm.hodrick_prescott(GNP, 1600), hpfilter(GNP, 1600)
    assert_allclose([found.trend, found.residual], [trend, cycle], rtol=0, atol=1e-8)


def test_polynomials_pass_and_trends_add():
    polynomial = np.polyval([0.01, -1, 3], np.arange(len(GNP)))
    assert_allclose(whittaker(polynomial, 3, 0.1).trend, polynomial, atol=1e-8)
    first, second = GNP.to_numpy(), np.sin(np.arange(len(GNP)))
    assert_allclose(
        whittaker(first + second, 2, 0.1).trend, whittaker(first, 2, 0.1).trend + whittaker(second, 2, 0.1).trend
    )


def test_an_estimated_ratio(nile):
    assert whittaker(nile, 1).ratio == pytest.approx(0.0973, abs=5e-5)
    assert whittaker(GAS, 2, 0.01, period=4).seasonal_ratio > 0
    with pytest.raises(ValueError, match="ratio"):
        whittaker(nile, 2, -1)


def test_quadratic_estimates_equal_salters_on_the_differenced_series():
    n = len(GAS)
    D, guess = band(np.convolve([1, -2, 1], [1, 1, 1, 1]), n), np.array([2.0, 0.01, 3])
    parts = [M @ M.T for M in (D, band([1, 1, 1, 1], n - 2), band([1, -2, 1], n - 3))]
    precision = np.linalg.inv(np.tensordot(guess, parts, 1))
    T = [[np.trace(precision @ a @ precision @ b) for a in parts] for b in parts]
    pull = precision @ D @ GAS
    found = quadratic_variances(DLM(Trend(variance=(0, 0.01)) + Seasonal(4, variance=3), obs_variance=2), GAS)
    assert_allclose(found.estimates, np.linalg.solve(T, [pull @ part @ pull for part in parts]), rtol=1e-7)
    assert_allclose(found.cov, 2 * np.linalg.inv(T) * (pull @ D @ GAS / len(D)) ** 2, rtol=1e-6)


def test_their_fixed_point_is_the_maximum_likelihood(nile):
    y = nile.where(nile.index != 1900)
    found, best = quadratic_variances(DLM(Level(variance=1), obs_variance=1), y, iterate=True), DLM(Level()).mle(y)
    assert_allclose(found.estimates, [best.params[name] for name in found.estimates.index], rtol=1e-6)


def test_a_negative_estimate_is_reported_and_the_size_is_limited():
    with pytest.warns(dlm.DLMWarning, match="negative for obs_variance"):
        assert quadratic_variances(DLM(Level(variance=1), obs_variance=1), GNP).estimates["obs_variance"] < 0
    with pytest.raises(ValueError, match="MAX_DENSE_LENGTH.*mle"):
        quadratic_variances(DLM(Level(variance=1), obs_variance=1), np.arange(5000.0))


def test_least_squares_coefficients_minimise_whittakers_sum():
    y = GNP.to_numpy()

    def least_sum(ar):
        D = band(np.r_[1, -ar], len(y))
        return y @ y - y @ np.linalg.solve(np.eye(len(y)) + D.T @ D / 2, y)

    found = np.array(
        list(least_squares_coefficients(DLM(dlm.ARTrend((2.0, -1.0), variance=2), obs_variance=1), y).values())
    )
    for nudge in ([1, 0], [0, 1], [1, -1], [-1, 1], [-1, 0]):
        assert least_sum(found + 1e-3 * np.array(nudge)) > least_sum(found)


def test_quadratic_estimates_allow_for_a_prior_on_coefficients(nile):
    dam = {"dam": (nile.index >= 1899) * 1.0}
    effect = dlm.Regression("dam", prior=dlm.Prior("Normal", mu=0, sigma=300))
    model = dlm.DLM(dlm.Level(sigma=20) + effect, obs_sigma=125)
    found = dlm.classical.quadratic_variances(model, nile, dam)

    # The same from the dense covariance of the changes, which know nothing of the flat level.
    D = np.diff(np.eye(100), axis=0)
    parts, K, z = [D @ D.T, np.eye(99)], 300**2 * np.outer(D @ dam["dam"], D @ dam["dam"]), D @ nile.to_numpy()
    P = np.linalg.inv(125**2 * parts[0] + 20**2 * parts[1] + K)
    forms = [z @ P @ part @ P @ z - np.trace(P @ part @ P @ K) for part in parts]
    expected = np.linalg.solve([[np.trace(P @ a @ P @ b) for b in parts] for a in parts], forms)
    assert_allclose(found.estimates, expected, rtol=1e-7)
    assert found.estimates.round().tolist() == [16051, 91]
