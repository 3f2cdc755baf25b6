"""Pareto smoothing, against that of arviz_stats."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

from bayes_dlm.inference.compat import array_stats
from bayes_dlm.inference.independence.weights import pareto_k, smooth_weights


def psislw(log_ratios, r_eff):
    """Call arviz_stats with whichever sign it takes. So far it negates the ratios, without saying so."""
    even = np.log(np.linspace(1, 2, 200))
    (sign,) = (sign for sign in (-1, 1) if np.ptp(array_stats().psislw(sign * even, 1.0)[0] - even) < 0.05)
    return array_stats().psislw(sign * log_ratios, r_eff)


@pytest.mark.parametrize("spread", [0.1, 1, 3, 100])
@pytest.mark.parametrize(("count", "r_eff"), [(30, 1), (400, 0.3), (4000, 1), (4000, 0.2), (4000, 1.5)])
def test_the_weights_and_k_equal_arvizs(spread, count, r_eff):
    log_ratios = spread * np.random.default_rng(0).normal(size=count)
    weights, k = smooth_weights(log_ratios, r_eff)
    expected, expected_k = psislw(log_ratios, r_eff)
    assert_allclose(weights, expected, rtol=0, atol=1e-9)
    assert k == pytest.approx(float(expected_k), abs=1e-9)
    assert pareto_k(log_ratios) == smooth_weights(log_ratios)[1]


@pytest.mark.parametrize("log_ratios", [np.arange(24.0), np.repeat([0.0, 1.0], 200), np.r_[np.arange(399.0), 1e4]])
def test_weights_with_no_tail_to_fit_are_left_as_they_are(log_ratios):
    weights, k = smooth_weights(log_ratios)
    assert_allclose(weights, log_softmax(log_ratios), atol=1e-12)
    assert k == pareto_k(log_ratios) == np.inf


def test_the_shortest_tail_is_fitted():
    """arviz_stats 1.4 fits no tail of five, whose quartile is its least value. This k is from its version 0.8."""
    assert pareto_k(np.random.default_rng(0).normal(size=25)) == pytest.approx(0.0961867, abs=1e-6)


def test_equal_weights_need_no_smoothing():
    weights, k = smooth_weights(np.full(50, 3.0))
    assert_allclose(np.exp(weights), 1 / 50)
    assert k == 0
