"""The normal model that stands in for a model of counts: the same states, with a variance for each observation."""

from dataclasses import replace

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.observation import Observation
from bayes_dlm.components.parameters import Formula
from bayes_dlm.components.specification import Specification
from bayes_dlm.families.normal import Normal
from bayes_dlm.series import Data
from bayes_dlm.solvers.abilities import Latent
from bayes_dlm.solvers.builder import Builder
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.problem import Problem


class _Solver(GaussianSolver, Latent):
    @classmethod
    def stepwise(cls, layout: Layout) -> set[str]:
        return {"V"}

    @classmethod
    def add_latents(cls, builder: Builder, layout: Layout, data: Data) -> dict[str, Array]:
        steps = np.arange(len(data.y))
        builder.put("V", (steps,), Formula(("pseudo-variances",), size=len(steps)), offset=steps)
        return {"pseudo-variances": np.ones(len(steps))}


class _StandIn(Specification):
    def _family(self) -> Normal:
        return Normal()

    def _solver(self) -> type[GaussianSolver]:
        return _Solver


def stand_in(problem: Problem) -> GaussianSolver:
    """Return its solver. Its x has the unknowns of the system and then V; its own y marks the observed steps by 0."""
    spec = problem.spec
    normal = _StandIn(spec.components, Observation(sigma=0.0), spec.start, spec.interventions)
    data = replace(problem.data, y=np.where(problem.observed, 0.0, np.nan), trials=None)
    return Problem(normal, data, problem.sizes).solver  # type: ignore[return-value]
