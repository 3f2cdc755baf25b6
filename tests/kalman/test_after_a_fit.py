"""States, forecasts and deletions for many values of the parameters at once, against one value at a time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_dlm as dlm
from bayes_dlm import ARMA, DLM, Conjugate, Custom, Fourier, Intervention, Level, Seasonal, Trend
from bayes_dlm.api.fit_base import posterior_of
from bayes_dlm.kalman.compiling import threads
from bayes_dlm.kalman.entries.records import each_with_noise, implied_noise
from bayes_dlm.kalman.recursions.run import without_discounts
from bayes_dlm.kalman.smoothing.smoother import deletion_residuals, smooth_scale
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.gaussian import by_differences
from bayes_dlm.solvers.problem import Problem
from tests.kalman.test_batches import nearby

Y = np.random.default_rng(0).normal(size=40).cumsum()
GAPPY = np.where(np.isin(np.arange(40), [0, 1, 20, 39]), np.nan, Y)
DRAWS = 3000
DIFFERENCED = {
    "trend and season": DLM(Trend(sigma=0.3) + Seasonal(7, sigma=0.2), obs_sigma=1),
    "no V": DLM(Level(sigma=0.5) + Seasonal(4, sigma=0.2), obs_sigma=0),
    "fixed season": DLM(Level(sigma=0.5) + Seasonal(12, sigma=0), obs_sigma=1),
}
LEARNING = {
    "discounts": DLM(Trend(discount=0.9) + Fourier(6, 2, discount=0.95), obs_sigma=1),
    "learnt V": DLM(Level(sigma=0.5), obs_variance=Conjugate(5, 1)),
    "both, and unknowns in G and the start": DLM(
        Trend(discount=0.9, damping=0.9) + ARMA([0.5], sigma=1),
        obs_variance=Conjugate(5, 1),
        interventions=[Intervention(25, discount=0.5)],
    ),
}


def assert_moments_match(draws, mean, variance):
    """Six Monte Carlo errors, for draws that may have the tails of a Student-t."""
    squares = (draws - mean) ** 2
    assert (np.abs(draws.mean(axis=0) - mean) <= 6 * np.sqrt(variance / len(draws)) + 1e-7).all()
    assert (np.abs(squares.mean(axis=0) - variance) <= 6 * squares.std(axis=0) / np.sqrt(len(draws)) + 1e-9).all()


def assert_paths_match_the_smoother(problem, xs, method):
    """The values take turns, so that a path which is given the wrong one shows."""
    rng = np.random.default_rng(0)
    paths = problem.solver.sample_states(np.tile(xs, (DRAWS, 1)), 1, rng, method)
    for k, x in enumerate(xs):
        smooth = problem.solver.smooth(x)
        scale, dof = smooth_scale(problem.run(x))
        variance = np.einsum("tii->ti", smooth.cov) * (scale / (1 - 2 / dof))[:, None]
        assert_moments_match(paths[k :: len(xs)], smooth.mean, variance)


def two_values(model, y):
    problem, xs = nearby(model, y, None, 2)
    return problem, xs * [[1], [0.6]]


@pytest.mark.parametrize("name", DIFFERENCED)
def test_differencing_draws_the_smoothed_states(name):
    problem, xs = two_values(DIFFERENCED[name], Y)
    paths = np.empty((2, len(Y), len(problem.sizes)))
    assert not len(problem.solver._differenced.draw(xs, Y[None], np.random.default_rng(0), paths))
    assert_paths_match_the_smoother(problem, xs, "mean_correction")


@pytest.mark.parametrize("name", DIFFERENCED)
def test_differencing_gives_the_deletion_residuals(name):
    problem, xs = nearby(DIFFERENCED[name], Y, None)
    ys = Y + np.arange(len(xs))[:, None] * np.sin(np.arange(len(Y)))
    found = np.empty((2, *ys.shape))
    assert not len(problem.solver._differenced.deletion_residuals(xs, ys, *found))
    assert_allclose(found, deletion_residuals(problem.packed, xs, ys), rtol=1e-9, atol=1e-10)


def test_the_general_smoother_draws_where_differencing_loses_its_digits():
    problem, xs = two_values(DIFFERENCED["trend and season"], Y + 1e11)
    paths = np.empty((2, len(Y), len(problem.sizes)))
    assert len(problem.solver._differenced.draw(xs, problem.y[None], np.random.default_rng(0), paths)) == 2
    assert_paths_match_the_smoother(problem, xs, "mean_correction")


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (DIFFERENCED["fixed season"], Y[:18]),  # some months are seen once, so nothing else forecasts them
        (DLM(Custom([1, 0, 0], [[1, 1, 0], [1, 0, 1], [1, 0, 0]], W=np.eye(3)), obs_sigma=0.5), Y[:12]),
    ],
)
def test_the_general_smoother_deletes_where_differencing_cannot(model, y):
    problem, xs = nearby(model, y, None)
    assert len(problem.solver._differenced.deletion_residuals(xs, y[None], *np.empty((2, len(xs), len(y))))) == len(xs)
    D = deletion_residuals(problem.packed, xs, y[None])[1]
    assert_array_equal(np.isnan(problem.solver.leave_one_out(xs, y[None])), D == 0)


@pytest.mark.parametrize("name", ["discounts", "both, and unknowns in G and the start"])
def test_one_packed_model_holds_the_noise_that_each_value_implies(name):
    problem, xs = nearby(LEARNING[name], GAPPY, None, 3)
    ((_, W),) = implied_noise(problem.packed, xs, GAPPY[None])
    packed, unknowns = each_with_noise(problem.packed, xs, W)
    for x, own in zip(xs, unknowns, strict=True):
        for found, right in zip(packed.system(own), without_discounts(problem.packed.system(x), GAPPY), strict=True):
            assert_allclose(found, right, rtol=1e-12)


@pytest.mark.parametrize("method", ["ffbs", "mean_correction"])
@pytest.mark.parametrize("name", LEARNING)
def test_discounts_and_a_learnt_V_draw_the_smoothed_states(name, method):
    assert_paths_match_the_smoother(*two_values(LEARNING[name], Y), method)


@pytest.mark.parametrize("name", LEARNING)
def test_discounts_and_a_learnt_V_forecast_as_single_passes_do(name):
    problem, xs = two_values(LEARNING[name], GAPPY)
    future, ys, rng = problem.ahead(5), GAPPY[None], np.random.default_rng(0)
    picks = [0, 0, 1, 0]
    later = xs[:, : len(future.unknowns(future.typical_values()))]
    right = Filter.forecast(problem.solver, xs[picks], ys, future.solver, later[picks], rng)[0]
    for found in (
        problem.solver.forecast_distribution([(xs[picks], ys)], future.solver, later[picks], hold=True),
        problem.solver.forecast(xs[picks], ys, future.solver, later[picks], rng)[0],
    ):
        for field in ("mean", "spread", "signal_spread", "dof"):
            assert_allclose(getattr(found, field), getattr(right, field), rtol=1e-8)
    paths = problem.solver.forecast(np.tile(xs, (DRAWS, 1)), ys, future.solver, np.tile(later, (DRAWS, 1)), rng)[1]
    for k in range(2):
        assert_moments_match(paths[k::2], *right.picked([2 * k]).moments()[:2])


def test_joint_discounts_that_leave_no_shocks_still_forecast_but_do_not_smooth():
    model = DLM(Level(discount=0.7) + Fourier(6, 1, discount=0.99), obs_sigma=1, discounting="joint")
    problem, xs = nearby(model, Y, None, 2)
    rng = np.random.default_rng(0)
    assert np.isfinite(problem.solver.forecast(xs, Y[None], problem.ahead(2).solver, xs, rng)[1]).all()
    with pytest.raises(ValueError, match="negative eigenvalue"):
        problem.solver.sample_states(xs, 1, rng, "ffbs")


def test_paths_on_demand_are_those_that_would_have_been_drawn_at_once(nile_fit):
    posterior = posterior_of(nile_fit)
    future = posterior.problem.ahead(3)
    for seed in (None, 5):
        (later, paths), (at_once, right) = posterior.forecast_on_demand(future, seed), posterior.forecast(future, seed)
        assert_array_equal(paths(), right)
        assert_array_equal(later.spread, at_once.spread)
    rng = np.random.default_rng(0)
    first, second = (posterior.forecast_on_demand(future, rng)[1] for _ in range(2))
    assert_array_equal(first(), first())
    assert (first() != second()).all()
    forecast = nile_fit.forecast(3)
    assert_array_equal(pickle.loads(pickle.dumps(forecast)).draws, forecast.draws)


def test_many_fits_on_one_core_start_no_thread_and_forecast_as_each_fit_does(nile, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(threads, "ThreadPoolExecutor", None)
    options = {"sampler": "independence", "workers": 1, "cores": 1, "progressbar": False}
    fits = dlm.fit_many(DLM(Level()), nile.to_frame("flow"), steps=12, **options)
    monkeypatch.undo()
    right = fits["flow"].forecast(12).to_frame()
    assert list(fits.forecasts.columns) == ["series", "time", *right.columns]
    assert_allclose(fits.forecasts[right.columns], right, rtol=1e-12)


@pytest.mark.parametrize(("steps", "offset"), [(1, 0), (30, 0), (30, 1e9)])
@pytest.mark.parametrize("obs_sigma", [0, 1])
def test_forecasts_by_differences_equal_the_filters(steps, offset, obs_sigma):
    model = dlm.DLM(dlm.Trend(sigma=(None, 0.02)) + dlm.Seasonal(24, sigma=0.1), obs_sigma=obs_sigma)
    fixed, rng = model.replace(trend_level_sigma=0.5), np.random.default_rng(0)
    y = fixed.simulate(400, seed=0).y.to_numpy() + offset
    problem = Problem.read(model, y)
    xs = problem.unknowns({"trend_level_sigma": np.r_[0.2, np.full(2000, 0.5)]}, 2001)
    found, paths = by_differences.forecast(problem.solver.objective.arrays, xs, y[None], problem.ahead(steps), rng)
    for row, sigma in enumerate((0.2, 0.5)):
        expected = model.replace(trend_level_sigma=sigma).filter(y).forecast(steps, draws=2000, seed=1)
        assert_allclose(found.mean[row], expected.mean, rtol=1e-14, atol=1e-7)
        assert_allclose([found.spread[row], found.signal_spread[row]], [expected.var, expected.signal_var], rtol=1e-8)
    totals = paths[1:].sum(axis=1), expected.draws.sum("time").to_numpy()
    assert totals[0].var() == pytest.approx(totals[1].var(), rel=5 * np.sqrt(4 / 2000))


def test_forecasts_are_not_by_differences_past_an_intervention_or_when_ill_conditioned():
    y, rng = np.random.default_rng(0).normal(size=400).cumsum(), np.random.default_rng(0)
    plain = dlm.DLM(dlm.Trend(sigma=(0, None)) + dlm.Seasonal(24, sigma=0), obs_sigma=0)
    for model in (plain, plain.replace(obs_sigma=1, interventions=dlm.Intervention(402, shift=5))):
        problem = Problem.read(model, y)
        xs = problem.unknowns({"trend_slope_sigma": np.full(2, 0.1)}, 2)
        assert by_differences.forecast(problem.solver.objective.arrays, xs, y[None], problem.ahead(40), rng) is None
