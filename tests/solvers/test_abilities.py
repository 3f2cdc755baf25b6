"""Each solver keeps the contract of `Solver`, and has an ability or says what to use instead."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bayes_dlm import DGLM, DLM, Level, NormalStart
from bayes_dlm.solvers.abilities import Filter, LeavesOneOut, LinearNormal
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import QUICKEST

Y, OTHER = np.random.default_rng(0).poisson(5, (2, 20)).astype(float)
Y[3] = OTHER[3] = np.nan
LEVEL, START = Level(sigma=0.1), NormalStart(1.5, 1)
MODELS = {
    "normal": DLM(LEVEL, obs_sigma=1),
    "Student-t": DLM(LEVEL, obs_sigma=1, obs_dof=4),
    "linear Bayes": DGLM(LEVEL, start=START),
    "exact": DGLM(LEVEL, start=START, method="exact"),
}
REFUSALS = {
    ("Student-t", Filter): "no closed form, and this needs them",
    ("Student-t", LinearNormal): "this needs normal noise",
    ("linear Bayes", LeavesOneOut): "Use lfo",
    ("linear Bayes", LinearNormal): "this needs a normal model",
    ("exact", Filter): 'this needs them.* Or take method="linear_bayes"',
    ("exact", LinearNormal): "this needs a normal model",
}


@pytest.mark.parametrize("ability", [Filter, LeavesOneOut, LinearNormal])
@pytest.mark.parametrize("name", MODELS)
def test_an_ability_is_given_or_refused(name, ability):
    solver = Problem.read(MODELS[name], Y).solver
    for asked in (solver, type(solver)):
        if (name, ability) in REFUSALS:
            with pytest.raises(ValueError, match=REFUSALS[name, ability]):
                ability.of(asked, "this")
        else:
            assert ability.of(asked, "this") is asked


@pytest.mark.parametrize("name", MODELS)
def test_a_series_that_is_given_replaces_the_problems_own(name):
    def results(problem):
        solver, x, rng = problem.solver, problem.fixed("this"), np.random.default_rng(0)
        return [
            solver.run(x, y=OTHER).last()[0],
            *solver.smooth(x, OTHER),
            solver.last_states(x[None], OTHER[None]).mean,
            solver.sample_states(x[None], 2, rng, QUICKEST, OTHER[None]),
            solver.residuals(x, OTHER, rng)[1],
            solver.replicate(x, 2, rng, given=OTHER),
        ]

    for found, right in zip(*(results(Problem.read(MODELS[name], y)) for y in (Y, OTHER)), strict=True):
        assert_array_equal(found, right)
