"""Cases that break careless filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_dlm as dlm
from bayes_dlm import DLM, Fourier, Level, Regression, Seasonal, Trend
from bayes_dlm.kalman.recursions.special import log_rising, polygamma
from bayes_dlm.solvers.problem import Problem
from tests.cases import assert_gradient_matches
from tests.oracle import Oracle, assert_draws_match


def airline(scale=1.0):
    return DLM(Trend(sigma=(0.026 * scale, 0.001 * scale)) + Seasonal(12, sigma=0.008 * scale), obs_sigma=0.011 * scale)


@pytest.mark.parametrize(("scale", "shift", "error"), [(1e-7, 0, 1e-10), (1e7, 0, 1e-10), (1, 1e9, 2e-6)])
def test_rescaling_and_shifting(air, scale, shift, error):
    """A shift of 1e9 rounds the data themselves by 1e-7."""
    moved, base = air * scale + shift, airline()
    assert airline(scale).loglik(moved) + 131 * np.log(scale) == pytest.approx(base.loglik(air), abs=1e3 * error)
    assert_allclose((airline(scale).smooth(moved).signal - shift) / scale, base.smooth(air).signal, atol=error)
    assert_allclose(airline(scale).filter(moved).forecast(5).var / scale**2, base.filter(air).forecast(5).var)
    for method in ("ffbs", "mean_correction"):
        ours, theirs = (
            m.sample_states(y, draws=3, seed=0, method=method)[..., 2]
            for m, y in ((airline(scale), moved), (base, air))
        )
        assert_allclose(ours / scale, theirs, atol=100 * error)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_a_regressor_does_not_matter(nile, scale):
    model, x = DLM(Level(variance=1469) + Regression("x"), obs_variance=15099), 5 + np.sin(np.arange(100))
    assert model.loglik(nile, x * scale) == pytest.approx(model.loglik(nile, x), abs=1e-9)


@pytest.mark.parametrize("gaps", [False, True])
def test_gradient_with_slow_harmonics(gaps):
    """Ill-conditioned first rows leave rounding of 1e-8 in the likelihood, so the difference needs a long step."""
    y = dlm.datasets.load("gasoline").to_numpy(copy=True)[:200]
    y[[3, 30, 31]] = np.nan if gaps else y[[3, 30, 31]]
    assert_gradient_matches(
        DLM(Trend(sigma=(0.02, 1e-3)) + Fourier(52.1786, 8, sigma=0.003), obs_sigma=0.25), y, step=6e-3
    )


def test_daily_data_with_a_yearly_pattern():
    """The first rows are collinear far beyond double precision. Without state noise the answer is least squares."""
    t = np.arange(900)
    design = np.column_stack(
        [t**0, t, *(wave(2 * np.pi * k * t / 365.25) for k in range(1, 7) for wave in (np.cos, np.sin))]
    )
    y = np.sin(t / 50) + np.random.default_rng(0).normal(size=900)
    fitted = design @ np.linalg.lstsq(design, y, rcond=None)[0]
    model = DLM(Trend(variance=0) + Fourier(365.25, 6, variance=0), obs_variance=1)
    assert_allclose(model.smooth(y).signal, fitted, atol=1e-9)
    assert model.filter(y).residuals.isnull().sum() == 14
    difference = -0.5 * ((y - fitted) ** 2).sum() * (1 - 1 / 2) + 0.5 * 886 * np.log(2)
    assert model.loglik(y) - model.replace(obs_variance=2).loglik(y) == pytest.approx(difference, abs=1e-6)


def test_a_vague_normal_start_smooths_like_a_diffuse_one(air):
    vague, exact = airline().replace(start=dlm.NormalStart(0, 1e7)).smooth(air), airline().smooth(air)
    assert_allclose(vague.signal_var, exact.signal_var, rtol=1e-6)


def test_a_long_series_keeps_its_covariance_symmetric_and_steady():
    model = airline()
    y = model.simulate(200_000, seed=0).y
    filtered = model.filter(y)
    assert_allclose(filtered.last_cov, model.structure().steady_state.cov, rtol=1e-7, atol=1e-14)
    assert model._join(y, None, None).likelihood(np.zeros(0))[0].sum() == pytest.approx(filtered.loglik, rel=1e-10)


@pytest.mark.parametrize("method", ["ffbs", "mean_correction"])
def test_twenty_points_with_gaps_and_a_true_minus_9999(method):
    y = np.r_[np.nan, np.nan, np.arange(7.0), np.nan, -9999, np.arange(7.0), np.nan, np.nan]
    ones = np.ones((20, 1, 1))
    oracle = Oracle(y, ones[:, 0], ones, 0.5 * ones, 2.0, np.zeros(1), np.zeros((1, 1)), np.array([True]))
    assert_draws_match(
        DLM(Level(variance=0.5), obs_variance=2).sample_states(y, draws=20000, seed=0, method=method), *oracle.states()
    )


@pytest.mark.parametrize("method", ["ffbs", "mean_correction"])
def test_what_has_no_noise_is_exact_along_a_path(method):
    data = dlm.datasets.load("seatbelts")
    model = DLM(
        Level(variance=3e-4) + Seasonal(12, variance=0) + Regression(["log_petrol_price", "law"]), obs_variance=0
    )
    paths = model.sample_states(np.log(data["y"]), data, draws=20, seed=0, method=method)
    assert (paths.sel(state="law").diff("time") == 0).all()
    assert_allclose(paths.sel(state="seasonal")[:, 12:], paths.sel(state="seasonal")[:, :-12], atol=1e-9)
    signal = paths[..., :2].sum("state") + (paths[..., -2:] * data[["log_petrol_price", "law"]].to_numpy()).sum("state")
    assert_allclose(signal, np.broadcast_to(np.log(data["y"]), signal.shape), atol=1e-7)


@pytest.mark.parametrize("y", [np.full(40, 3.0), np.tile([1.0, 5, 2, 3], 10)])
def test_constant_and_repeating_series(y):
    parts = Level(variance=0.1) + Seasonal(4, variance=0)
    smoothed = DLM(parts, obs_variance=0).smooth(y)
    assert_allclose(smoothed.signal, y)
    assert (smoothed.signal_var >= 0).all() and (np.einsum("tii->ti", smoothed.cov) >= 0).all()
    for attempt in (
        DLM(Level() + Seasonal(4)).fit,
        DLM(Level() + Seasonal(4)).mle,
        DLM(parts, obs_variance=0).replace(level_sigma=0).filter,
    ):
        with pytest.raises(ValueError, match="degenerate"):
            attempt(y)


@pytest.mark.parametrize("x", [1e-3, 0.7, 11.9, 12.1, 1e9])
def test_special_functions(x):
    assert_allclose(polygamma.py_func(x), [special.polygamma(k, x) for k in range(3)], rtol=1e-13)
    import numba

    assert numba.njit(lambda x: log_rising(x, 5.0))(x) == pytest.approx(np.log(x + np.arange(5)).sum(), rel=1e-13)


@pytest.mark.parametrize("before", [0, 50])
def test_variances_after_a_long_gap(before):
    """By symmetry in time, the two ends of the last stretch have the same variance."""
    y = np.r_[np.ones(before), np.full(3000, np.nan), np.sin(np.arange(50))]
    variances = DLM(Trend(sigma=(0, 1)), obs_sigma=1).smooth(y).signal_var.to_numpy()
    assert variances[-50] == pytest.approx(
        variances[-1], rel=1e-3 if before else 1e-5
    )  # the first stretch tells a little
    if before:
        assert_allclose(variances, variances[::-1], rtol=1e-5)


def test_a_discount_of_one_with_slow_harmonics_is_the_static_model():
    y = dlm.datasets.load("gasoline")[:300]
    model = DLM(Trend(discount=1 - 1e-15) + Fourier(52.1786, 6, discount=1), obs_sigma=0.3)
    with pytest.warns(dlm.DLMWarning, match="trend begins.*NormalStart"):
        assert model.loglik(y) == pytest.approx(model.replace(trend_discount=1).loglik(y), abs=1e-3)


def test_losing_most_digits_is_reported():
    with pytest.warns(dlm.DLMWarning, match="few correct digits"):
        DLM(Trend(3, sigma=1), obs_sigma=1).smooth(np.r_[np.ones(5), np.full(3000, np.nan), np.sin(np.arange(50))])


def test_gradient_in_a_variance_of_zero_on_steps_where_nothing_else_moves():
    """Within a season G is I, and so is skipped; the level's noise, though zero, still has a derivative there."""
    model = DLM(Level() + Seasonal(3, duration=4, sigma=0.5), obs_sigma=1)
    problem = Problem.read(model, np.random.default_rng(0).normal(size=40), None)
    objective, step = problem.solver.objective, 1e-6
    at = [objective(problem.y, np.array([k * step]))[0].sum() for k in range(3)]
    assert objective(problem.y, np.zeros(1))[2] == pytest.approx((4 * at[1] - 3 * at[0] - at[2]) / (2 * step), rel=1e-6)
