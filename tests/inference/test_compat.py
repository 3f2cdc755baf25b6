"""What the package assumes of ArviZ."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from bayes_dlm.inference import compat

LOG_RATIOS = 0.3 * np.random.default_rng(0).normal(size=4000)


def use(psislw, monkeypatch):
    monkeypatch.setattr(compat, "array_stats", lambda: SimpleNamespace(psislw=psislw))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_weights_follow_the_ratios_whichever_sign_arviz_takes(sign, monkeypatch):
    real, expected_k = compat.array_stats().psislw, compat.smooth_weights(LOG_RATIOS)[1]
    use(lambda values, r_eff: real(sign * values, r_eff), monkeypatch)
    weights, k = compat.smooth_weights(LOG_RATIOS)
    body = np.quantile(LOG_RATIOS, 0.9) > LOG_RATIOS
    assert_allclose(np.exp(weights[body]), softmax(LOG_RATIOS)[body], rtol=0.01)
    assert k == expected_k


def test_weights_on_another_scale_are_refused(monkeypatch):
    use(lambda values, r_eff: (softmax(values), 0.0), monkeypatch)
    with pytest.raises(RuntimeError, match="arviz-stats"):
        compat.smooth_weights(LOG_RATIOS)
