"""Uneven and repeated times, weights and known errors. The dense Gaussian gets its matrices from SciPy's expm."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg

import bayes_dlm as dlm
from bayes_dlm.solvers.problem import Problem
from tests.cases import assert_gradient_matches, noise
from tests.kalman.test_against_oracle import close
from tests.oracle import Oracle, assert_draws_match, discretised, marginals

N, AHEAD = 22, 3


def spin(period):
    return 2 * np.pi / period * np.array([[0, 1], [-1, 0]])


def trend(rng):
    order = int(rng.integers(1, 4))
    damping = float(rng.choice([1, 0.8, 0.1])) if order == 2 else 1.0
    q = [noise(rng) / 10**k for k in range(order)]
    A = np.eye(order, k=1) + np.diag([0] + [np.log(damping)] * (order - 1))
    return dlm.Trend(order, damping, variance=q) if order > 1 else dlm.Level(variance=q[0]), np.eye(order)[0], A, q


def fourier(rng):
    q = noise(rng)
    return dlm.Fourier(5.3, 2, variance=q), np.array([1.0, 0, 1, 0]), linalg.block_diag(spin(5.3), spin(2.65)), [q] * 4


def cycle(rng):
    period, damping, q = rng.uniform(6, 9), float(rng.choice([1, 0.85])), rng.uniform(0.1, 1)
    A = spin(period) + np.log(damping) * np.eye(2)
    over_one_unit = discretised(A, np.eye(2), 1)[1][0, 0]
    return dlm.Cycle(period, damping, variance=q), np.eye(2)[0], A, [q / over_one_unit] * 2


def draw_case(rng):
    """Return a model, y, X and the oracle. The last rows are missing, and so are the first in some cases."""
    n = N + AHEAD
    gaps = np.r_[1, rng.exponential(1, n - 1) * (rng.random(n - 1) > 0.2)]
    gaps[N] += 0.1
    X = pd.DataFrame({"x": rng.normal(size=n), "n": rng.uniform(0.5, 4, n), "se": rng.uniform(0, 1, n)}, gaps.cumsum())
    pieces = [trend(rng), *(make(rng) for make in (fourier, cycle) if rng.random() < 0.5)]
    if rng.random() < 0.5:
        q = noise(rng)
        pieces.append((dlm.Regression("x", variance=q), X[["x"]].to_numpy(), np.zeros((1, 1)), [q]))
    parts, Fs, As, qs = zip(*pieces, strict=True)
    A, Q = linalg.block_diag(*As), np.diag(np.concatenate(qs))
    F = np.hstack([np.broadcast_to(F, (n, len(A))) for F, A in zip(Fs, As, strict=True)])
    G, W = map(np.array, zip(*(discretised(A, Q, gap) for gap in gaps), strict=True))
    settled = np.concatenate(
        [[isinstance(p, dlm.Cycle) and A[0, 0] < 0] * len(A) for p, A in zip(parts, As, strict=True)]
    )
    m0, C0, flat, start = np.zeros(len(A)), np.zeros(A.shape), ~settled, dlm.DiffuseStart()
    C0[settled, settled] = -Q[settled, settled] / (2 * A[settled, settled])
    if rng.random() < 0.3:
        m0, C0, flat = rng.normal(size=len(A)), np.eye(len(A)), np.zeros(len(A), bool)
        start = dlm.NormalStart(m0, C0)
    y = pd.Series(np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n).cumsum()), X.index)
    y.iloc[N:] = y.iloc[: rng.choice([0, 2])] = np.nan
    model = dlm.DLM(parts, obs_variance=0.7, start=start, time_unit=1, weights="n", known_sigma="se")
    return model, y, X, Oracle(y, F, G, W, (0.7 / X["n"] + X["se"] ** 2).to_numpy(), m0, C0, flat)


@cache
def random_case(seed):
    """A case on which the oracle itself is accurate."""
    rng = np.random.default_rng(seed)
    while np.linalg.cond((case := draw_case(rng))[-1].contrasts()[1]) > 1e8:
        pass
    return case


@pytest.mark.parametrize("seed", range(40))
def test_likelihood_smoother_and_gradient(seed):
    model, y, X, oracle = random_case(seed)
    assert model.loglik(y, X) == pytest.approx(oracle.loglik(), rel=1e-7)
    smoothed, (mean, cov), first = model.smooth(y, X), oracle.states(), oracle.seen[0]
    close(smoothed.mean, mean)
    close(smoothed.cov[first:], marginals(cov)[first:])
    close(smoothed.state_disturbance, oracle.disturbances()[0])
    assert_gradient_matches(model, y, X)


@pytest.mark.parametrize("seed", range(12))
def test_draws_and_forecasts(seed):
    model, y, X, oracle = random_case(seed)
    (mean, cov), first = oracle.states(), oracle.seen[0]
    for method in ("ffbs", "mean_correction"):
        draws = model.sample_states(y, X, draws=2000, seed=seed, method=method)
        assert_draws_match(draws[:, first:], mean[first:], cov[first:, :, first:])
    Z = oracle.Z[N:]
    joint = Z @ cov.reshape(len(Z.T), -1) @ Z.T + np.diag(oracle.V[N:])
    forecast = model.filter(y.iloc[:N], X.iloc[:N]).forecast(X.index[N:], X.iloc[N:], draws=2000, seed=seed)
    close(forecast.mean, Z @ mean.ravel())
    close(forecast.var, joint.diagonal())
    assert_draws_match(forecast.draws, Z @ mean.ravel(), joint)


@pytest.mark.parametrize("seed", range(12))
def test_many_values_at_once_equal_each_alone(seed):
    model, y, X, _ = random_case(seed)
    names = [p.name for p in model._parameters() if p.value not in (0, 1)]
    problem = Problem.read(model.replace(**dict.fromkeys(names, dlm.Prior("Flat"))), y.iloc[:N], X.iloc[:N])
    future = problem.ahead(X.index[N:], X.iloc[N:])
    values = {p.name: p.value * np.linspace(0.8, 1, 5) for p in model._parameters() if p.name in names}
    xs, ys, rng = problem.unknowns(values, 5), problem.y[None], np.random.default_rng(0)
    predictive, _ = problem.solver.forecast(xs, ys, future.solver, future.unknowns(values, 5), rng)
    assert_allclose(
        problem.solver.objective.values(problem.y, xs), [problem.solver.objective(problem.y, x)[0].sum() for x in xs]
    )
    for row in (0, 4):
        fixed = model.replace(**{name: value[row] for name, value in values.items()})
        alone = fixed.filter(y.iloc[:N], X.iloc[:N]).forecast(X.index[N:], X.iloc[N:])
        assert_allclose([predictive.mean[row], predictive.spread[row]], [alone.mean, alone.var])
        smoothed = fixed.smooth(y.iloc[:N], X.iloc[:N])
        u, D = smoothed.u.to_numpy(), smoothed.D.where(smoothed.D > 0).to_numpy()
        assert_allclose(problem.solver.leave_one_out(xs, ys)[row], (np.log(D / (2 * np.pi)) - u * u / D) / 2, rtol=1e-6)


def test_a_smooth_trend_is_the_cubic_spline():
    y = dlm.datasets.load("motorcycle")
    means, counts = y.groupby(level=0).mean(), y.groupby(level=0).size()
    spline = interpolate.make_smoothing_spline(means.index, means, counts.astype(float), lam=500 / 50)
    smoothed = dlm.DLM(dlm.Trend(variance=(0, 50)), obs_variance=500, time_unit=1).smooth(y)
    assert_allclose(smoothed.signal, spline(y.index), atol=1e-7)


PARTS = {
    "level": dlm.Level(sigma=0.02),
    "harmonics": dlm.Level(sigma=0.02) + dlm.Fourier(12, 6, sigma=0.003),
    "cycle": dlm.Level(sigma=0.02) + dlm.Cycle(12, 0.9, sigma=0.02),
    "discounts": dlm.Level(discount=0.8) + dlm.Fourier(12, 2, discount=0.98),
}


@pytest.mark.parametrize("name", PARTS)
def test_on_even_times_it_is_the_plain_model(name, air):
    y = air.to_period()
    plain, timed = (dlm.DLM(PARTS[name], obs_sigma=0.03, time_unit=unit) for unit in (None, 1))
    pd.testing.assert_frame_equal(timed.filter(y).table(), plain.filter(y).table(), rtol=1e-7, atol=1e-10)
    assert_allclose(timed.smooth(y).mean, plain.smooth(y).mean, atol=1e-9)
    steps = 1 if name == "discounts" else 14  # in continuous time a discount goes on compounding
    pd.testing.assert_frame_equal(
        timed.filter(y).forecast(steps).to_frame(), plain.filter(y).forecast(steps).to_frame()
    )
    free = dict.fromkeys((p.name for p in plain._parameters() if p.value), "auto")
    assert timed.replace(**free).priors(y) == plain.replace(**free).priors(y)


DRIFTING = [
    dlm.Trend(sigma=(0.3, 0.05)) + dlm.Fourier(7.5, 1, sigma=0.1),
    dlm.Trend(discount=0.9) + dlm.Fourier(7.5, 1, discount=0.97),
]


def uneven(seed, n=40):
    rng = np.random.default_rng(seed)
    return pd.Series(rng.normal(size=n).cumsum(), rng.uniform(0.2, 2, n).cumsum())


@pytest.mark.parametrize("parts", DRIFTING, ids=repr)
def test_repeats_at_one_time_equal_their_mean_with_a_weight(parts):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 4, 40)
    y = uneven(0).repeat(counts) + rng.normal(size=counts.sum())
    repeats = dlm.DLM(parts, obs_sigma=1, time_unit=1).smooth(y)
    means = dlm.DLM(parts, obs_sigma=1, time_unit=1, weights="n").smooth(y.groupby(level=0).mean(), {"n": counts})
    assert_allclose(repeats.mean, means.mean.to_numpy().repeat(counts, axis=0), atol=1e-8)
    assert_allclose(repeats.cov, means.cov.to_numpy().repeat(counts, axis=0), atol=1e-8)


@pytest.mark.parametrize("discounting", ["block", "joint"])
@pytest.mark.parametrize("parts", DRIFTING, ids=repr)
def test_a_missing_row_is_no_row_and_a_forecast_needs_no_other_labels(parts, discounting):
    model, y = dlm.DLM(parts, obs_sigma=1, time_unit=1, discounting=discounting), uneven(1)
    holed = y.where(np.arange(40) % 3 != 1)
    assert model.loglik(holed) == pytest.approx(model.loglik(holed.dropna()), rel=1e-9)
    filtered, end = model.filter(y), y.index[-1]
    alone, among = filtered.forecast([end + 4.5]), filtered.forecast([end + 0.1, end + 3, end + 4.5])
    later = filtered.update(pd.Series([0.0], [end + 4.5]))
    assert_allclose([alone.var[0], among.var[-1]], later.forecast_var[-1].item())
    assert_gradient_matches(model, holed)


def test_discounts_and_variances_are_for_one_unit():
    y = uneven(2)
    dated = y.set_axis(pd.Timestamp("2024-01-01") + pd.to_timedelta(y.index, "D"))
    daily = dlm.DLM(dlm.Level(variance=0.24, discount=0.9), obs_sigma=1, time_unit=1).filter(y)
    gaps = np.diff(y.index)
    assert_allclose(daily.prior_cov[1:, 0, 0], daily.cov[:-1, 0, 0].to_numpy() / 0.9**gaps + 0.24 * gaps)
    hourly = dlm.DLM(dlm.Level(variance=0.01, discount=0.9 ** (1 / 24)), obs_sigma=1, time_unit="1h")
    assert hourly.loglik(dated) == pytest.approx(daily.loglik, rel=1e-8)


def test_a_long_forecast_under_a_discount_says_that_it_compounds():
    filtered = dlm.DLM(dlm.Level(discount=0.9), obs_sigma=1, time_unit=1).filter(uneven(2))
    with pytest.warns(dlm.DLMWarning, match=r"compounds.*level by about 10\^5"):
        assert filtered.forecast(100).signal_var[-1] == pytest.approx(filtered.last_cov.item() / 0.9**100)


@pytest.mark.parametrize("factor", [0.05, 86_400])
def test_estimates_and_default_priors_do_not_depend_on_the_unit(factor):
    y = dlm.datasets.load("motorcycle")
    for parts in (dlm.Trend(sigma=(0, None)), dlm.Level(discount="auto")):
        usual, other = (dlm.DLM(parts, time_unit=unit) for unit in (1, 1 / factor))
        assert other.mle(y).loglik == pytest.approx(usual.mle(y).loglik, abs=1e-5)
    usual, other = (dlm.DLM(dlm.Trend(), time_unit=unit).priors(y) for unit in (1, 1 / factor))
    ratios = [usual[name].params["sigma"] / other[name].params["sigma"] for name in usual]
    assert_allclose(ratios, [1, factor**0.5, factor**1.5])


def test_a_free_period_is_found_at_uneven_times():
    rng = np.random.default_rng(3)
    times = np.sort(rng.uniform(0, 3000, 150))
    y = pd.Series(np.sin(2 * np.pi * times / 173) + 0.3 * rng.normal(size=150), times)
    best = dlm.DLM(dlm.Level(sigma=0) + dlm.Cycle(None, 1, sigma=0), time_unit=1).mle(y)
    assert best.params["cycle_period"] == pytest.approx(173, abs=4 * best.std_errors["cycle_period"])
    assert best.std_errors["cycle_period"] < 1


def test_an_intervention_acts_once_and_at_its_own_time():
    y = pd.Series([0.0, 1.0, 2.0, 7.0, 7.0, 8.0], [0, 1, 2, 3.5, 3.5, 4.5])
    model = dlm.DLM(dlm.Trend(sigma=0), obs_sigma=1, time_unit=1)
    moves = [dlm.Intervention(3.5, shift=3.5), dlm.Intervention(6, "trend_slope", shift=1)]
    filtered = model.replace(interventions=moves).filter(y)
    assert_allclose(filtered.residuals[2:], 0, atol=1e-9)
    assert_allclose(filtered.forecast([5, 8]).mean, [8.5, 13.5])
    with pytest.raises(ValueError, match="at 6, where y has no row"):
        filtered.update(pd.Series([9.0], [7]))


def test_the_gradient_holds_nothing_for_a_step_but_its_gap():
    y = uneven(4, 20_000)
    model = dlm.DLM(dlm.Trend(discount="auto") + dlm.Fourier(30, 10) + dlm.Cycle(None), time_unit=1)
    tracemalloc.start()
    problem = Problem.read(model, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(problem.packed.floats) < 2 * len(y) and len(problem.unknowns(problem.typical_values())) < 20
    assert peak < 8 * 20 * len(y)


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        (dlm.Seasonal(7), {}, "Seasonal counts steps.*Fourier"),
        (dlm.Seasonal("week"), {}, "Seasonal counts steps"),
        (dlm.ARMA(1), {}, "ARMA counts steps"),
        (dlm.ARTrend(1), {}, "ARTrend counts steps"),
        (dlm.Custom([1], [[1]]), {}, "Custom counts steps"),
        (dlm.Trend(3, 0.9), {}, "only a trend of order 2"),
        (dlm.Level(), {"start": dlm.ConsistentStart(5)}, "ConsistentStart counts steps"),
        (dlm.Level(), {"obs_variance": dlm.Conjugate(1, 1, 0.9)}, "variance discount counts steps"),
        (dlm.Level(), {"obs_variance": dlm.Conjugate(1, 1), "known_sigma": "se"}, "none can be known"),
        *((dlm.Level(), {"time_unit": unit}, "time_unit must be") for unit in (0, -1, "1M", "MS", "0D", "3", True)),
    ],
)
def test_what_has_no_meaning_is_refused(parts, options, message):
    with pytest.raises(ValueError, match=message):
        dlm.DLM(parts, **{"time_unit": 1} | options)


def test_bad_data_are_refused_before_sampling():
    polls, level = dlm.datasets.load("polls"), dlm.Level()
    with pytest.raises(ValueError, match="duplicate.*time_unit"):
        dlm.DLM(level).fit(polls["y"])
    with pytest.raises(ValueError, match="irregular.*time_unit"):
        dlm.DLM(level).fit(polls["y"].groupby(level=0).mean())
    with pytest.raises(ValueError, match='a duration, such as "1D"'):
        dlm.DLM(level, time_unit=1).fit(polls["y"])
    with pytest.raises(ValueError, match="to be a number"):
        dlm.DLM(level, time_unit="1D").fit(uneven(0))
    with pytest.raises(ValueError, match="at half its period"):
        dlm.DLM(dlm.Fourier(4, 2), time_unit=1).fit(uneven(0))
    with pytest.raises(TypeError, match="names a column of X"):
        dlm.DLM(level, weights=polls["sample_size"])
    for option, value, message in (("weights", 0, "positive"), ("weights", -2, "positive"), ("known_sigma", -1, "neg")):
        X = polls.assign(n=np.where(polls.index == "2004-11-17", value, 1))
        with pytest.raises(ValueError, match=f"{message}.*'n'.* at 2004-11-17"):
            dlm.DLM(level, time_unit="1D", **{option: "n"}).fit(polls["y"], X)
    with pytest.raises(ValueError, match="cannot be paired"):
        dlm.DLM(level, time_unit="1D", weights="sample_size").fit(polls["y"].groupby(level=0).mean(), polls)


def test_a_weight_may_be_missing_with_its_observation():
    y, X = [1.0, 2.0, np.nan, 3.0], {"n": [1, 2, np.nan, 4]}
    model = dlm.DLM(dlm.Level(sigma=0), obs_sigma=1, weights="n")
    assert_allclose(model.filter(y, X).forecast_var, [np.nan, 1.5, np.nan, 1 / 3 + 1 / 4])
    assert_allclose(model.smooth(y, X).signal, 17 / 7)


@pytest.mark.parametrize("discounting", ["block", "joint"])
@pytest.mark.parametrize("parts", DRIFTING, ids=repr)
def test_an_interventions_discount_acts_on_top_of_the_gaps(parts, discounting):
    y = uneven(5)
    at = y.index[-1] + 12
    model = dlm.DLM(parts, obs_sigma=1, time_unit=1, discounting=discounting)
    later = pd.concat([y, pd.Series([1.0], [at])])
    moved = model.replace(interventions=dlm.Intervention(at, discount=0.1))
    within = linalg.block_diag(np.ones((2, 2)), np.ones((2, 2))) + (discounting == "joint") > 0
    assert_allclose(moved.filter(later).prior_cov[-1], model.filter(later).prior_cov[-1] * np.where(within, 10, 1))
    assert_gradient_matches(moved, pd.concat([later, later[-1:].set_axis([at + 1])]))


def test_repeated_whole_times_are_not_the_row_numbers_of_X():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"day": np.sort(rng.integers(40, size=60)), "x": rng.normal(size=60)})
    y = pd.Series(3 * frame["x"].to_numpy(), frame["day"])
    model = dlm.DLM(dlm.Level(sigma=0) + dlm.Regression("x"), obs_sigma=1, time_unit=1)
    assert_allclose(model.filter(y, frame).last_mean, [0, 3], atol=1e-12)


def test_a_unit_far_longer_than_the_gaps():
    y = uneven(6)
    short, long = (dlm.DLM(dlm.Trend(3, sigma=(0, 0, 0.1 * k**2.5)), obs_sigma=1, time_unit=k) for k in (1, 1000))
    assert_allclose(long.smooth(y).signal_var, short.smooth(y).signal_var, rtol=1e-6)
    with pytest.raises(ValueError, match="times the usual gap.*level_discount"):
        dlm.DLM(dlm.Level(discount="auto"), time_unit=1000).mle(y)


@pytest.mark.parametrize("method", ["loo", "lfo"])
def test_models_are_compared_row_by_row_at_repeated_times(method):
    y = dlm.datasets.load("motorcycle")
    parts = {"plain": dlm.Level(sigma=15), "step": dlm.Level(sigma=15) + dlm.Pulse(57.6)}
    fits = {name: dlm.DLM(part, obs_sigma=22, time_unit=1).fit(y, draws=2) for name, part in parts.items()}
    pointwise = dlm.compare(fits, method=method).pointwise
    assert pointwise.index.has_duplicates and pointwise.index[-1] == 55.4
    own = fits["plain"].loo().elpd_i if method == "loo" else fits["plain"].lfo().table["elpd"]
    assert_allclose(pointwise["plain"], np.asarray(own)[:-1])


def test_many_discounts_at_once_equal_each_alone():
    y, model = uneven(7), dlm.DLM(DRIFTING[1], obs_variance=dlm.Conjugate(3, 1), time_unit=1)
    y.iloc[0] = np.nan
    labels, discounts = y.index[-1] + np.array([0.5, 3]), np.repeat([0.8, 0.95], 2000)
    problem = Problem.read(model.replace(trend_discount="auto"), y)
    future, rng = problem.ahead(labels), np.random.default_rng(0)
    xs, later = (each.unknowns({"trend_discount": discounts}, 4000) for each in (problem, future))
    predictive, paths = problem.solver.forecast(xs, problem.y[None], future.solver, later, rng)
    states = problem.solver.sample_states(xs, 1, rng, "mean_correction")
    for rows in (slice(2000), slice(2000, None)):
        fixed = model.replace(trend_discount=discounts[rows][0])
        alone, smoothed = fixed.filter(y).forecast(labels), fixed.smooth(y)
        assert_allclose(predictive.picked(np.arange(4000)[rows]).moments()[:2], [alone.mean, alone.var])
        widening = (smoothed.dof / (smoothed.dof - 2))[0].item()
        for draws, mean, var in (
            (paths[rows], alone.mean, alone.var),
            (states[rows, :, 0], smoothed.mean[:, 0], smoothed.cov[:, 0, 0] * widening),
        ):
            z = (draws - mean.to_numpy()) / np.sqrt(var.to_numpy())
            assert np.abs(z.mean(axis=0)).max() < 5 / 2000**0.5
            assert (np.abs((z**2).mean(axis=0) - 1) < 5 * (z**2).std(axis=0) / 2000**0.5).all()
