"""The filter of a lone level, against the general one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_dlm import DLM, Conjugate, Intervention, Level, NormalStart, Ratio, Trend
from bayes_dlm.kalman.entries.batch import filter_each, filter_in_lanes
from bayes_dlm.kalman.routes import local_level
from bayes_dlm.kalman.routes.local_level import is_local_level
from bayes_dlm.solvers.problem import Problem

Y = np.random.default_rng(0).normal(size=130).cumsum()


def assert_equals_the_general_filter(packed, xs, y):
    assert is_local_level(packed)
    found, right = filter_each(packed, xs, y[None], last=True), filter_in_lanes(packed, xs, y[None], False, True, 1)
    assert_array_equal(found.taken, right.taken)
    assert_allclose(found.loglik, right.loglik, rtol=1e-11, atol=1e-11)
    assert_array_equal(filter_each(packed, xs, y[None]).loglik, found.loglik)
    sound = np.isfinite(right.loglik)
    for ours, theirs in zip(found.last, right.last, strict=True):
        assert_allclose(ours[sound], theirs[sound], rtol=1e-9)


@pytest.mark.parametrize("length", [1, 2, 32, 33, 34, 130])
@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_any_length_in_any_units(length, unit):
    xs = unit**2 * 10 ** np.random.default_rng(1).uniform(-2, 2, (37, 2))
    assert_equals_the_general_filter(Problem.read(DLM(Level()), Y).packed, xs, unit * Y[:length])


@pytest.mark.parametrize("gap", [slice(5), slice(1, 3), slice(30, 100), slice(120, None), slice(1, None, 2)])
def test_gaps(gap):
    y = Y.copy()
    y[gap] = np.nan
    assert_equals_the_general_filter(Problem.read(DLM(Level()), y).packed, np.array([[1.0, 2], [3, 0.01]]), y)


@pytest.mark.parametrize(
    "model",
    [DLM(Level(sigma=0)), DLM(Level(), obs_sigma=2), DLM(Level(variance=Ratio(0.3)))],
    ids=["no W", "known V", "ratio"],
)
def test_a_variance_may_be_known_or_a_ratio(model):
    problem = Problem.read(model, Y)
    xs = problem.unknowns({p.name: np.linspace(0.5, 2, 5) for p in problem.free}, 5)
    assert_equals_the_general_filter(problem.packed, xs, Y)


def test_values_at_the_edge_or_beyond_it_spoil_no_other():
    xs = np.array([[1, 1], [0, 1], [1, 0], [0, 0], [-1, 3], [3, -1], [np.inf, 1], [1, np.nan], [2, 1]])
    assert_equals_the_general_filter(Problem.read(DLM(Level()), Y).packed, xs, Y)


def test_no_result_depends_on_the_threads(monkeypatch):
    monkeypatch.setattr(local_level, "cost", lambda *_: 2**40)
    packed, xs = Problem.read(DLM(Level()), Y).packed, np.random.default_rng(2).uniform(0.1, 2, (101, 2))
    assert_array_equal(*(filter_each(packed, xs, Y[None], threads=count).loglik for count in (1, 3)))


@pytest.mark.parametrize(
    "model",
    [
        DLM(Trend()),
        DLM(Level(discount=0.9)),
        DLM(Level(), start=NormalStart(0, 1)),
        DLM(Level(discount=0.9), obs_variance=Conjugate(1, 1)),
        DLM(Level(), interventions=[Intervention(20, "level", shift=1)]),
    ],
    ids=["trend", "discount", "proper start", "learnt V", "intervention"],
)
def test_other_models_take_the_general_filter(model):
    assert not is_local_level(Problem.read(model, Y).packed)
