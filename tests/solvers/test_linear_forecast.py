"""Forecasts as linear functions of the last state and of x, against the filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_dlm import ARMA, DLM, Cycle, Fourier, Level, Seasonal, Trend
from bayes_dlm.kalman.entries.batch import filter_each
from bayes_dlm.kalman.entries.records import record_each
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.solvers.gaussian import linear_forecast
from bayes_dlm.solvers.problem import Problem

Y = np.random.default_rng(0).normal(size=60).cumsum()


def ahead(model, y):
    problem = Problem.read(model, y)
    shrink = np.random.default_rng(1).uniform(0.5, 1, (len(problem.free), 9))
    xs = problem.unknowns(
        {name: value * row for (name, value), row in zip(problem.typical_values().items(), shrink, strict=True)}, 9
    )
    return problem.ahead(30).packed, xs, filter_each(problem.packed, xs, problem.y[None], last=True).last


@pytest.mark.parametrize("parts", [Level(), Level(sigma=2), Trend() + Seasonal(12), Level() + Fourier(7.5, 2)], ids=str)
def test_they_equal_the_filters(parts):
    packed, xs, last = ahead(DLM(parts), Y)
    assert linear_forecast.applies(packed, last)
    right = record_each(packed, xs, np.full((1, 30), np.nan), (s.FORECAST, s.VARIANCE), last)
    ((mean, Q, V),) = linear_forecast.in_blocks(packed, xs, last, 30, 30)
    assert_allclose(mean, right.steps[:, 0, 1:], rtol=1e-11, atol=1e-11)
    assert_allclose(Q, right.steps[:, 1, 1:], rtol=1e-11)
    assert_allclose(V, right.V, rtol=1e-14)


@pytest.mark.parametrize(
    ("parts", "length"),
    [(Level() + ARMA(1), 60), (Level() + Cycle("auto"), 60), (Level(discount=0.9), 60), (Trend() + Seasonal(12), 6)],
    ids=["ARMA", "cycle", "discount", "diffuse"],
)
def test_other_models_are_left_to_the_filter(parts, length):
    packed, _, last = ahead(DLM(parts), Y[:length])
    assert not linear_forecast.applies(packed, last)
