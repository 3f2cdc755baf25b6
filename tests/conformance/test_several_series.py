"""The same properties for models of several series. Their results have a further dim, so their rows are here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import MDLM, Conjugate, Level, Ratio

N = 80
V, W = np.array([[1, -0.6], [-0.6, 2]]), np.array([[0.1, 0.08], [0.08, 0.1]])
LOADINGS = np.array([1, -2])


class Row(NamedTuple):
    build: Callable  # from the units of the two series to the model
    shocks: np.ndarray  # the covariance of the changes in the signal

    def simulate(self, seed):
        rng = np.random.default_rng(seed)
        values = rng.multivariate_normal([0, 0], self.shocks, N).cumsum(axis=0) + rng.multivariate_normal(
            [9, -18], V, N
        )
        return pd.DataFrame(values, pd.date_range("2020-01-01", periods=N, freq="MS"), ["a", "b"])

    @property
    def model(self):
        return self.build(np.ones(2))


ROWS = {
    "correlated": Row(lambda u: MDLM(Level(variance=W * np.outer(u, u)), obs_variance=V * np.outer(u, u)), W),
    "shared": Row(
        lambda u: MDLM(shared=Level(variance=0.1), loadings=LOADINGS * u, obs_variance=V * np.outer(u, u)),
        0.1 * np.outer(LOADINGS, LOADINGS),
    ),
    "matrix-normal": Row(
        lambda u: MDLM(Level(variance=Ratio(0.1)), obs_variance=Conjugate(10, V * np.outer(u, u))), 0.1 * V
    ),
}
pytestmark = pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)


def test_intervals_variances_and_draws_agree(row):
    forecast, size = row.model.filter(row.simulate(0)).forecast(12, draws=10_000, seed=1), 10_000
    below = (forecast.draws < forecast.interval(0.8)).mean("draw")
    assert_allclose(below, np.broadcast_to([0.1, 0.9], below.shape), atol=4.5 * np.sqrt(0.09 / size))
    squares = (forecast.draws - forecast.mean) ** 2
    assert (abs(squares.mean("draw") - forecast.var) < 4.5 * squares.std("draw") / np.sqrt(size)).all()


def test_the_diagnostics_pass_the_true_model_and_fail_a_wrong_one(row):
    def failures(y):
        return [report.verdict.startswith("Failing") for report in row.model.filter(y).diagnostics().values()]

    alarms = np.sum([failures(row.simulate(seed)) for seed in range(30)], axis=0)
    assert (stats.binom.sf(alarms - 1, 30, 0.05) > 1e-3).all()
    assert failures(row.simulate(0).add(np.outer(6 * np.sin(np.arange(N)), [0, 1])))[1]


@pytest.mark.parametrize("units", [np.array([1e-8, 1e8]), np.array([-3.0, 1])])
def test_nothing_changes_with_the_units_of_y(row, units):
    y = row.simulate(0)
    found, expected = row.build(units).filter(y * units), row.model.filter(y)
    assert_allclose(found.residuals * np.sign(units), expected.residuals)
    assert_allclose(found.forecast(3).var / units**2, expected.forecast(3).var)
    assert_allclose(row.build(units).smooth(y * units).signal / units, row.model.smooth(y).signal)


def test_nothing_changes_with_leading_gaps(row):
    y = row.simulate(0)
    longer = y.reindex(pd.date_range("2017-01-01", y.index[-1], freq="MS"))
    assert_allclose(row.model.loglik(longer), row.model.loglik(y))
    assert_allclose(row.model.smooth(longer).signal_var[-N:], row.model.smooth(y).signal_var)


def test_update_equals_the_batch_and_a_loaded_filter_goes_on(row, tmp_path):
    y = row.simulate(0)
    row.model.filter(y[:20]).update(y[20:50]).save(tmp_path / "filter.nc")
    found, expected = dlm.Filtered.load(tmp_path / "filter.nc").update(y[50:]), row.model.filter(y)
    assert_allclose(found.loglik, expected.loglik)
    pd.testing.assert_frame_equal(found.forecast(3).to_frame(), expected.forecast(3).to_frame())
