"""An intervention whose variance is in the units of y, beside a V that is learnt."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dlm as dlm
from bayes_dlm import DLM, Conjugate, Intervention, Level
from bayes_dlm.solvers.problem import Problem
from tests.cases import slope

ADDED = {1899: 90_000.0, 1940: 20_000.0}
EVENTS = [Intervention(at, variance=U, units="y") for at, U in ADDED.items()]


def by_the_book(y, delta, beta, m, C, n, S):
    """Return the log-likelihood, and m, C and the smoothed level, by recursions that run in the units of y."""
    loglik, rows = 0.0, []
    for year, value in y.items():
        R, n = C / delta + ADDED.get(year, 0.0), beta * n
        Q, e, before = R + S, value - m, S
        loglik += stats.t.logpdf(e, n, scale=Q**0.5)
        S, n = S + S / (n + 1) * (e**2 / Q - 1), n + 1
        m, C = m + R / Q * e, S / before * (R - R**2 / Q)
        rows.append((m, C, R))
    smoothed = [m]
    for (mean, C, _), (_, _, R) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        smoothed.insert(0, mean + C / R * (smoothed[0] - mean))
    return loglik, *np.transpose(rows)[:2], smoothed


def model_with(s0, delta=0.9, beta=1.0, events=EVENTS):
    start = dlm.NormalStart(1100, 10_000)
    return DLM(Level(discount=delta), obs_variance=Conjugate(2, s0, beta), start=start, interventions=events)


@pytest.mark.parametrize("beta", [1.0, 0.95])
@pytest.mark.parametrize("s0", [200.0**2, 20.0**2])
def test_the_filter_and_the_smoother_follow_the_book(nile, s0, beta):
    loglik, m, C, smoothed = by_the_book(nile, 0.9, beta, 1100, 10_000, 2, s0)
    model = model_with(s0, beta=beta)
    found = model.filter(nile[:20]).update(nile[20:28]).update(nile[28:])
    assert found.loglik == pytest.approx(loglik)
    assert_allclose(found.table()[["m", "C"]].T, [m, C])
    assert_allclose(model.smooth(nile).signal, smoothed)


@pytest.mark.parametrize("s0", [200.0**2, 20.0**2])
def test_a_forecast_and_its_draws_gain_the_stated_variance(nile, s0):
    gained, plain = (model_with(s0, events=events).filter(nile[:27]) for events in (EVENTS, ()))
    forecast = gained.forecast(3, draws=4000, seed=0)
    assert_allclose(forecast.var - plain.forecast(3).var, np.array([0, 90_000, 90_000]) * 29 / 27, atol=1e-6)
    squares = (forecast.draws - forecast.mean) ** 2
    assert (np.abs(squares.mean("draw") - forecast.var) < 5 * squares.std("draw") / 4000**0.5).all()


@pytest.mark.parametrize("parts", [Level(discount="auto"), dlm.Trend() + dlm.Fourier(12, 2)], ids=repr)
def test_the_gradient_and_the_likelihood_of_many_values_follow_the_estimate_of_V(nile, parts):
    problem = Problem.read(DLM(parts, obs_variance=Conjugate(2, 400, "auto"), interventions=EVENTS), nile)
    x = problem.unknowns({p.name: 0.9 if p.slot == "discount" else 2.0 for p in problem.free})
    _, y_bar, x_bar = problem.likelihood(x)
    in_x = [slope(lambda h, part=part: problem.likelihood(x + h * part)[0].sum(), 0.0, 1e-4) for part in np.diag(x)]
    in_y = slope(lambda h: problem.likelihood(x, problem.y + h * (np.arange(100) == 15))[0].sum(), 0.0, 1e-2)
    assert_allclose([*x * x_bar, y_bar[15]], [*in_x, in_y], rtol=1e-5)
    xs = x * np.linspace(0.9, 1, 16)[:, None]
    assert_allclose(problem.solver.objective.values(problem.y, xs), [problem.likelihood(x)[0].sum() for x in xs])


def test_estimation_is_refused_if_it_comes_before_slow_harmonics_are_told_apart(nile):
    model = DLM(dlm.Trend() + dlm.Fourier(365, 3), obs_variance=Conjugate(2, 400), interventions=EVENTS)
    with pytest.raises(ValueError, match="at 1899 has units.*NormalStart"):
        model.mle(nile)


def test_simulated_series_have_the_filters_forecast_errors():
    model, years = model_with(400.0), pd.RangeIndex(1890, 1900)
    model = model.replace(interventions=EVENTS[:1])
    errors = [model.filter(model.simulate(years, seed=seed).y).residuals[-1] for seed in range(300)]
    assert stats.kstest(errors, stats.t(11).cdf).pvalue > 1e-3


def test_a_variance_that_is_scaled_far_from_its_statement_warns(nile):
    unclear = model_with(20.0**2, events=Intervention(1899, variance=90_000))
    for attempt in (
        lambda: unclear.filter(nile),
        lambda: unclear.filter(nile[:27]).forecast(3),
        lambda: unclear.replace(level_discount="auto").mle(nile),
    ):
        with pytest.warns(dlm.DLMWarning, match=r'at 1899 adds \d\d\.\d times.*units="y"'):
            attempt()
    kept = unclear.replace(interventions=Intervention(1899, variance=90_000, units="s0")).filter(nile)
    with pytest.warns(dlm.DLMWarning):
        assert kept.loglik == unclear.loglik(nile)
    unclear.replace(obs_variance=Conjugate(2, 130.0**2)).filter(nile)


def test_the_units_change_nothing_if_V_is_not_learnt(nile, nile_model):
    plain = [Intervention(at, variance=U) for at, U in ADDED.items()]
    assert nile_model.replace(interventions=EVENTS).loglik(nile) == nile_model.replace(interventions=plain).loglik(nile)


def test_with_weights_the_table_has_the_estimate_of_V_itself(nile):
    X = {"n": 1.0 + np.arange(100) % 3}
    found = DLM(Level(sigma=0), obs_variance=Conjugate(1, 100), weights="n").filter(nile, X)
    squares = X["n"] @ (nile - np.average(nile, weights=X["n"])) ** 2
    assert found.table()["S"].iloc[-1] == pytest.approx((100 + squares) / 100)
    assert_allclose(found.obs_variance, found.table()["S"] / X["n"])


@pytest.mark.parametrize("size", [0.2, 20])
def test_a_prior_replicate_learns_its_own_V_before_the_intervention(size):
    event = dlm.Intervention(20, variance=50, units="y")
    noise, start = dlm.Conjugate(3, 0.04), dlm.NormalStart(0, 1)
    model = dlm.DLM(dlm.Level(sigma=0), obs_variance=noise, start=start, interventions=event)
    y = size * np.random.default_rng(0).normal(size=22)
    drawn = np.asarray(model.prior_predictive(y, draws=1000, seed=1).draws).reshape(-1, 22)
    # Given the first 20 values, the next is Student-t about their weighted mean, with 50 in its squared scale.
    past = drawn[:, :20]
    S = (3 * 0.04 + np.einsum("ni,ij,nj->n", past, np.linalg.inv(np.eye(20) + 25), past)) / 23
    C = 1 / (20 + 1 / 25)
    errors = (drawn[:, 20] - C * past.sum(axis=1)) / np.sqrt(50 + S * (1 + C))
    assert stats.kstest(errors, stats.t(23).cdf).pvalue > 0.001
