"""What only some solvers can do. A feature asks as in ``Filter.of(solver, action)``, so it cannot forget to check."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.smoothing.smoother import Smooth
from bayes_dlm.series import Data
from bayes_dlm.solvers.builder import Builder
from bayes_dlm.solvers.solver import Ability, Forecasts, LastStates, Solver


class Filter(Solver, Ability):
    """A true sequential filter: its passes hold the one-step forecasts given the parameters alone.

    A ``state`` is that of an earlier pass of the same kind of solver. The methods for many values make a pass for each.
    """

    @cached_property
    @abstractmethod
    def one_step_terms(self) -> Objective:
        """The compiled one-step log densities, with the gradient of their sum."""

    @cached_property
    def objective(self) -> Objective:
        """The same, unless the start is flat."""
        return self.one_step_terms

    @abstractmethod
    def run(self, x: Array, state: Any = None, *, y: Array | None = None, moments: bool = False) -> Pass:
        """Filter, from the start or from a state."""

    @abstractmethod
    def one_step(self, run: Any) -> Predictive:
        """Return the forecasts that a pass made."""

    @abstractmethod
    def forecast_from(
        self, x: Array, state: Any, draws: int, rng: np.random.Generator, paths: bool = True
    ) -> Forecasts:
        """Forecast the problem's steps from the state before them. Also return joint paths, (draws or 0, n)."""

    @property
    def simulates_states(self) -> bool:
        """Whether ``simulate`` draws the states first, and so without ``sample_states``."""
        return True

    def terms_each(self, xs: Array, ys: Array) -> Array:
        """Return the one-step log densities, (values, n); zero where a step is not scored."""
        return np.array([self.one_step_terms(y, x)[0] for x, y in zip(xs, per_step(ys, len(xs)), strict=True)])

    def last_states(self, xs: Array, ys: Array) -> LastStates:
        """Filter for each value."""
        runs = (self.run(x, y=y) for x, y in zip(xs, per_step(ys, len(xs)), strict=True))
        lasts = ((*run.last(), run.scale[-1], run.dof[-1]) for run in runs)
        return LastStates(*map(np.array, zip(*lasts, strict=True)))

    def residuals(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[Pass, Array]:
        """Return the pass, and the normal scores of its one-step forecasts."""
        run = self.run(x, y=y)
        return run, self.one_step(run).normal_scores(run.y, rng)[0]

    def _member(self, x: Array, state: Any, rng: np.random.Generator) -> Forecasts:
        """Return a forecast with one path. It is one member of a mixture, so needs to be right only on average."""
        return self.forecast_from(x, state, 1, rng)

    def forecast(self, xs: Array, ys: Array, future: Self, future_xs: Array, rng: np.random.Generator) -> Forecasts:
        """Filter and forecast for each value."""
        rows = zip(xs, per_step(ys, len(xs)), future_xs, strict=True)
        members, paths = zip(*(future._member(later, self.run(x, y=y).state, rng) for x, y, later in rows), strict=True)
        return type(members[0]).pooled(list(members)), np.concatenate(paths)


class LeavesOneOut(ABC, Ability):
    """It can forecast each observation from all the others."""

    @abstractmethod
    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Return log p(y_t | every other observation), (values, n); NaN where that is improper."""


class LinearNormal(Filter, LeavesOneOut):
    """The observations are F'θ plus normal noise, so the Kalman filter is exact."""

    @abstractmethod
    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth the states and all the disturbances."""

    @abstractmethod
    def forecast_distribution(
        self, stacks: Iterable[tuple[Array, Array]], future: Self, future_xs: Array, hold: bool
    ) -> Predictive | Deferred | None:
        """Return the distribution of ``forecast`` for some stacks of xs and ys; None if it rests on random draws.

        Unless it is to ``hold`` its members, it computes them again whenever they are needed.
        """

    @abstractmethod
    def preparing(self, gradient: bool) -> AbstractContextManager[None]:
        """Return a context that compiles, on both cores, what a fit with or without the gradient will need."""


class Latent(ABC):
    """It cannot integrate out some variables, so a sampler must draw them. See conditional.py."""

    @classmethod
    def stepwise(cls, layout: Layout) -> set[str]:
        """Return which of V and W those make differ at every step."""
        return set()

    @classmethod
    @abstractmethod
    def add_latents(cls, builder: Builder, layout: Layout, data: Data) -> dict[str, Array]:
        """Put them at the end of x and into the system; return a value of each to stand in for a draw."""


class Approximate(ABC):
    """Its ``objective`` only approximates the likelihood, which particles estimate."""

    @abstractmethod
    def loglik(self, x: Array) -> float:
        """Return a close estimate of the log-likelihood, which repeats."""

    @abstractmethod
    def approximate_loglik(self, x: Array) -> float:
        """Return the approximation itself. It treats a flat start as the one-step densities of a normal model do."""

    @abstractmethod
    def normal_at(self, x: Array) -> tuple[Any, Array]:
        """Return the problem of the normal model that stands in at x, and its own x."""
