"""Many values of the parameters at once, against one at a time and against the dense Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_dlm as dlm
from bayes_dlm import ARMA, DLM, Custom, Fourier, Level, NormalStart, Seasonal, Trend
from bayes_dlm.kalman.compiling import threads
from bayes_dlm.kalman.entries.batch import filter_each
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.problem import Problem
from tests.cases import assert_gradient_matches, free_version, random_case, slope
from tests.conformance.kinds import FILTERED


def nearby(model, y, X, count=11):
    """The model with its parameters freed, and values of x: the model's own, then some a little smaller."""
    free, values = free_version(model)
    problem = Problem.read(free, y, X)
    shrink = np.random.default_rng(0).uniform(0.97, 1, (len(values), count))
    shrink[:, 0] = 1
    return problem, problem.unknowns({name: values[name] * shrink[k] for k, name in enumerate(values)}, count)


def assert_batches_equal_single_passes(problem, xs):
    solver, ys = problem.solver, problem.y[None]
    single = [solver.objective(problem.y, x)[0].sum() for x in xs]
    assert_allclose(solver.objective.values(problem.y, xs), single, rtol=1e-9, atol=1e-7)
    assert_allclose(solver.terms_each(xs, ys), Filter.terms_each(solver, xs, ys), rtol=1e-7, atol=1e-7)
    for found, right in zip(solver.last_states(xs, ys), Filter.last_states(solver, xs, ys), strict=True):
        assert_allclose(found, right, rtol=1e-6, atol=1e-7 * np.abs(right[np.isfinite(right)]).max(initial=0))


@pytest.mark.parametrize("seed", range(60))
def test_lanes_equal_the_dense_gaussian_and_single_passes(seed):
    model, y, X, oracle, _ = random_case(seed)
    problem, xs = nearby(model, y, X)
    assert filter_each(problem.packed, xs, y[None]).loglik[0] == pytest.approx(oracle.loglik(), rel=1e-8, abs=1e-7)
    assert_batches_equal_single_passes(problem, xs)


@pytest.mark.parametrize("kind", FILTERED, ids=str)
def test_every_kind_of_model_has_batches(kind):
    assert_batches_equal_single_passes(*nearby(kind.model, kind.y, kind.X))


def test_lanes_that_leave_the_diffuse_phase_at_different_steps():
    y = np.log(dlm.datasets.load("page_views").to_numpy()[:500])
    problem = Problem.read(DLM(Level() + Fourier(365.25, 3)), y)
    xs = 10.0 ** np.random.default_rng(0).uniform(-7, 0, (13, 3))
    assert_batches_equal_single_passes(problem, xs)


def test_each_value_can_have_its_own_series_and_a_bad_one_spoils_no_other(nile):
    problem = Problem.read(DLM(Level()), nile)
    xs = np.tile([15099.0, 1469.1], (10, 1))
    xs[3, 1], xs[8] = -1.0, 0.0
    ys = problem.y + np.arange(10)[:, None] * np.sin(np.arange(100))
    right = [problem.likelihood(x, y)[0].sum() for x, y in zip(xs, ys, strict=True)]
    assert list(np.flatnonzero(np.isinf(right))) == [3, 8]
    assert_allclose(filter_each(problem.packed, xs, ys).loglik, right, rtol=1e-12)


@pytest.mark.parametrize(("V", "G"), [(1e-12, 0.5), (1e-3, 0.5), (1e100, 0.5), (1.0, 1e5)])
def test_variances_whose_product_would_leave_the_range_of_doubles_are_scored(V, G):
    """They are tiny beside the noise of a state that y does not see, or vast because G is."""
    y = np.random.default_rng(0).normal(size=150) * np.sqrt(V)
    if G < 1:
        y[40:45] = np.nan
    hidden = Custom([1, 0], np.diag([G, 0.5]), W=np.diag([0.0, 1.0]))
    problem = Problem.read(DLM(hidden, start=NormalStart(0, V)), y)
    xs = V * np.linspace(1, 2, 9)[:, None]
    right = [problem.run(x).terms[~np.isnan(y)].sum() for x in xs]
    assert_allclose(filter_each(problem.packed, xs, y[None]).loglik, right, rtol=1e-6)


@pytest.mark.parametrize(
    "parts",
    [
        Trend(sigma=0.1) + Fourier(11.5, 5, sigma=0.1),
        Level(sigma=0.3) + Seasonal(7, sigma=0.2) + ARMA([0.3, 0.2, 0.1], sigma=1),
        Trend(sigma=0.1) + Seasonal(5, sigma=0.2) + Seasonal(7, sigma=0.1, name="week") + Fourier(9.5, 3, sigma=0.1),
    ],
    ids=["no far row", "two kinds", "two far rows"],
)
def test_the_bands_of_G_give_what_its_rows_do(parts):
    y = np.random.default_rng(0).normal(size=70)
    y[50] = np.nan
    model = DLM(parts, obs_sigma=1)
    problem, xs = nearby(model, y, None)
    work = workspace(problem.packed.system(xs[0]).G)
    assert len(work.G.bands) and len(work.Gt.bands)
    assert_batches_equal_single_passes(problem, xs)
    assert_gradient_matches(model, y)


def test_no_result_depends_on_the_cores(air_fit, monkeypatch):
    def results(cores):
        monkeypatch.setattr(threads, "cores", lambda: cores)
        return air_fit.forecast(6, draws=400).draws, air_fit.components(draws=100), air_fit.loo(draws=400).elpd_i

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bayes_dlm.checks.crossval.warn", lambda _: None)
        for one, three in zip(results(1), results(3), strict=True):
            assert_array_equal(one, three)


@pytest.mark.parametrize("period", [7, 8, 9, 15, 16, 17, 24, 32, 33, 41, 57])
def test_every_width_of_panel(period):
    y = np.random.default_rng(period).normal(size=2 * period + 12)
    y[period + 5] = np.nan
    problem = Problem.read(DLM(Level(sigma=0.3) + Seasonal(period - 1, sigma=0.2) + ARMA(1, sigma=1), obs_sigma=1), y)
    (x,) = xs = problem.unknowns({"arma_ar1_partial": np.array([0.6])}, 1)
    terms, _, x_bar = problem.likelihood(x)
    in_lanes = lambda h: problem.solver.objective.values(y, np.repeat(xs + h, 8, axis=0))[0]  # noqa: E731
    assert terms.sum() == pytest.approx(in_lanes(0), abs=1e-9)
    assert x_bar.sum() == pytest.approx(slope(in_lanes, 0.0, 1e-3), rel=1e-7)


def test_stable_matrices_with_an_unstable_product_are_drawn_by_ffbs():
    y = np.random.default_rng(0).normal(size=120)
    G = np.array([[[1.2, -0.5], [1, 0]], [[-1.2, -0.5], [1, 0]]] * 60)
    model = DLM(Custom([1, 0], G, W=np.diag([1.0, 0])), obs_sigma=1, start=NormalStart(0, 1))
    last = model.fit(y, draws=500, seed=1, progressbar=False).states()[:, :, -1, 0]
    assert abs(last.mean() - 0.532) < 4 * 0.844 / np.sqrt(2000)


@pytest.mark.parametrize(
    ("model", "n", "method"),
    [
        (DLM(Trend() + Seasonal(7, 24)), 500, "mean_correction"),
        (DLM(Trend()), 10**5, "mean_correction"),
        (DLM(Trend(4)), 10**4, "ffbs"),
        (DLM(dlm.ARTrend(1)), 100, "ffbs"),
        (DLM(dlm.ARTrend([1.3])), 100, "ffbs"),
        (DLM(Level(discount=0.9), obs_variance=dlm.Conjugate(1, 1, 0.9)), 100, "ffbs"),
    ],
)
def test_mean_correction_is_the_default_only_where_it_is_accurate(model, n, method):
    assert Problem.read(model, np.sin(np.arange(n))).solver._quickest_method == method


@pytest.mark.parametrize("ar", [(0.5, 0.1, 0.1, 0.1, 1e-3), (-1.24, -0.5, 1e-4), (-1.24, -0.5, 1e-5)])
def test_ffbs_has_the_right_spread_when_the_last_coefficient_is_tiny(ar):
    y = np.random.default_rng(0).normal(size=60)
    model = DLM(Level(sigma=0.9) + Seasonal(7, sigma=0.25) + ARMA(ar, sigma=4), obs_sigma=1)
    draws = model.sample_states(y, draws=4000, seed=0, method="ffbs")
    assert_allclose(draws.var("draw"), np.einsum("tii->ti", model.smooth(y).cov), rtol=5 * np.sqrt(2 / 4000))
