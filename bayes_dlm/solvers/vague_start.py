"""A start that says much less than a model's own."""

from collections.abc import Callable

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.starts import DiffuseStart, Start
from bayes_dlm.kalman.recursions.system import System
from bayes_dlm.solvers.problem import Problem


def vague_start(problem: Problem, wide: Callable[[System], Array]) -> Start | None:
    """Return the flat start, or one with ``wide`` variances if that has no posterior; None if the start is flat."""
    if isinstance(problem.spec.start, DiffuseStart):
        return None
    try:
        problem.replace(start=DiffuseStart()).check(estimating=True)
    except ValueError:
        system = problem.packed.system(problem.unknowns(problem.typical_values()))
        return problem.view.start(system.m0, wide(system))
    return DiffuseStart()
