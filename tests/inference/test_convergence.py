"""The checks of convergence, held against ArviZ."""

import numpy as np
import pytest
from scipy.signal import lfilter

from bayes_dlm.inference.compat import array_stats
from bayes_dlm.inference.convergence import convergence, precision


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (1, 500), (1, 51), (3, 4), (2, 7), (4, 12), (2, 52)])
@pytest.mark.parametrize("correlation", [-0.6, 0, 0.5, 0.99])
@pytest.mark.parametrize("ties", [False, True])
def test_the_checks_equal_arvizs(shape, correlation, ties):
    draws = lfilter([1], [1, -correlation], np.random.default_rng(shape).standard_t(5, shape))
    if ties:
        draws = draws[:, np.arange(shape[1]) // 2]
    stats, found = array_stats(), convergence(draws) | precision(draws)
    standard = (draws - draws.mean()) / np.ptp(draws)  # rounding decides the ties among the folded draws
    squares = (draws - draws.mean()) ** 2
    expected = {
        "ess_bulk": stats.ess(draws),
        "r_hat": stats.rhat(standard if shape[0] > 1 else standard[0, : shape[1] // 2 * 2].reshape(2, -1)),
        "ess_tail": stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": stats.mcse(draws, method="mean"),
        # Early versions of arviz-stats take the effective sample size of the draws here, not that of their squares.
        "mcse_sd": np.sqrt(squares.var() / stats.ess(squares, method="mean") / squares.mean() / 4),
    }
    assert found == pytest.approx({name: float(value) for name, value in expected.items()}, rel=1e-9)
