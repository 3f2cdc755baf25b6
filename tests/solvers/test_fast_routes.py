"""The normal solver's route by differences has one switch, and the filter gives the same answers without it."""

import numpy as np
from numpy.testing import assert_allclose

from bayes_dlm import DLM, Seasonal, Trend
from bayes_dlm.solvers.gaussian import solver as gaussian
from bayes_dlm.solvers.problem import Problem

Y = np.random.default_rng(0).normal(size=200).cumsum()


def results(period):
    problem = Problem.read(DLM(Trend(sigma=(None, 0.02)) + Seasonal(period, sigma=0.1), obs_sigma=1), Y)
    xs, rng = problem.unknowns({"trend_level_sigma": np.array([0.2, 0.5])}, 2), np.random.default_rng(0)
    assert np.isfinite(problem.solver.sample_states(xs, 1, rng, "mean_correction")).all()
    found, _ = problem.solver.forecast(xs, Y[None], problem.ahead(5).solver, xs, rng)
    return np.hstack([found.mean, found.spread, problem.solver.leave_one_out(xs, Y[None])])


def test_without_differences(monkeypatch):
    fast = results(24)
    monkeypatch.setattr(gaussian.GaussianSolver, "_is_differenced", False)
    for name in ("DifferencedSmoother", "by_differences"):
        monkeypatch.delattr(gaussian, name)
    assert_allclose(results(24), fast, rtol=1e-8)
