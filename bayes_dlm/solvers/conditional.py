"""The form of a model that is normal given something, such as the variance of each step.

For Student-t noise the normal model is that given the mixing variables, and for counts it is that at the mode. A
sampler draws the latent variables, the posterior keeps them in the group ``latent``, and ``carry_on`` takes their draws
through later steps.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.starts import Start
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import Run
from bayes_dlm.kalman.smoothing.smoother import Smooth
from bayes_dlm.solvers.abilities import Latent, LeavesOneOut
from bayes_dlm.solvers.gaussian.solver import GaussianSolver
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import LastStates, Purpose, Solver, Topic


class ConditionallyNormal(Solver, Latent, LeavesOneOut):
    """It holds the solver of a normal model, and x says which normal model that is.

    As it stands, that is the problem's own system with the latent variables filled in, and it is exact given them.
    A subclass says how they are drawn at new steps. One whose normal model only stands in for the true one also
    replaces ``normal`` and ``_given``, and each answer that it corrects.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def normal(self) -> GaussianSolver:
        """The solver of the normal model."""
        return GaussianSolver(self.problem)

    def _given(self, x: Array, y: Array | None) -> tuple[Array, Array | None]:
        """Return the x and y of the normal model."""
        return x, y

    @abstractmethod
    def carry_on(self, past: Problem, past_xs: Array, xs: Array, rng: np.random.Generator) -> Array:
        """Return log weights (values, later steps) that take draws for the first steps on through the others.

        The mean of their exponentials up to a step estimates the density of the observations so far, given the past.
        """

    @abstractmethod
    def state_moments(self, xs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the mean and covariance of the states over draws of the latent variables."""

    # What any normal model serves for

    def run(self, x: Array, *, y: Array | None = None, moments: bool = False) -> Run:
        """Filter the normal model."""
        x, y = self._given(x, y)
        return self.normal.run(x, y=y, moments=moments)

    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth the normal model."""
        return self.normal.smooth(*self._given(x, y))

    def check(self, run: Run, spare: int, allow_unseen: bool) -> None:
        """Refuse data that leave a flat state of the normal model undetermined."""
        self.normal.check(run, spare, allow_unseen)

    # What needs it to be exact

    @cached_property
    def objective(self) -> Objective:
        """The likelihood given the latent variables."""
        return self.normal.objective

    def last_states(self, xs: Array, ys: Array) -> LastStates:
        """Filter for each value."""
        return self.normal.last_states(xs, ys)

    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths given the latent variables."""
        return self.normal.sample_states(xs, draws, rng, method, ys)

    def residuals(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[Pass, Array]:
        """Return the pass, and its standardised errors given the latent variables."""
        return self.normal.residuals(x, y, rng)

    @property
    def typical_noise(self) -> float:
        """That of the normal model."""
        return self.normal.typical_noise

    def start_for(self, purpose: Purpose) -> Start | None:
        """Return that of the normal model."""
        return self.normal.start_for(purpose)

    def faults(self, topic: Topic, x: Any = None, run: Any = None) -> list[str]:
        """Return those of the normal model."""
        return self.normal.faults(topic, x, run)


def conditional(problem: Problem) -> ConditionallyNormal:
    """Return the solver of a problem that has latent variables."""
    assert problem.latents
    return cast(ConditionallyNormal, problem.solver)
