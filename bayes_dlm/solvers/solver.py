"""The interface of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.layout import Layout
from bayes_dlm.components.parameters import Parameter
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.starts import NormalStart, Start
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.smoothing.smoother import Smooth
from bayes_dlm.series import Data
from bayes_dlm.solvers.builder import Builder

if TYPE_CHECKING:
    from bayes_dlm.solvers.problem import Problem


class LastStates(NamedTuple):
    """What the filter knows at the end, with a row for each value of x. The names are those of `Pass`."""

    mean: Array
    cov: Array
    scale: Array
    dof: Array


class Solver(ABC):
    """How the states of one problem are integrated out.

    Its methods take x, the unknown entries of the system. Where one takes y, that replaces the problem's own.
    Where one takes xs and ys, they have a row for each value; ys may have one row for all.
    A ``state`` is that of an earlier pass of the same kind of solver.
    """

    default_sampler: ClassVar[str] = "nutpie"

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem

    # Latent variables: what a solver cannot integrate out, so that a sampler must draw it.

    @classmethod
    def stepwise(cls, layout: Layout) -> set[str]:
        """Return which of V and W those make differ at every step."""
        return set()

    @classmethod
    def add_latents(cls, builder: Builder, layout: Layout, data: Data) -> dict[str, Array]:
        """Put them at the end of x and into the system; return a value of each to stand in for a draw."""
        return {}

    @classmethod  # noqa: B027  the default allows it
    def require_filter(cls, action: str) -> None:
        """Refuse an action that needs the one-step forecasts given the parameters alone, if there are none."""

    def carry_on(self, past: "Problem", past_xs: Array, xs: Array, rng: np.random.Generator) -> Array:
        """Return log weights (values, later steps) that take draws for the first steps on through the others.

        The mean of their exponentials up to a step estimates the density of the observations so far, given the past.
        """
        raise NotImplementedError

    def state_moments(self, xs: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the mean and covariance of the states over draws of the latent variables."""
        raise NotImplementedError

    # The likelihood

    @cached_property
    @abstractmethod
    def one_step_terms(self) -> Objective:
        """The compiled one-step log densities, with the gradient of their sum."""

    @cached_property
    def objective(self) -> Objective:
        """The likelihood to estimate by."""
        return self.one_step_terms

    def loglik(self, run: Pass) -> float:
        """Return the log-likelihood of a model with every parameter fixed, from its pass."""
        self.require_filter("loglik")
        return self.problem.loglik(run)

    def correction(self, x: Array) -> float:
        """Return what ``objective`` would add to the one-step terms, were any entry of F or G unknown."""
        return 0.0

    def missing_term(self, x: Array) -> Array:
        """Return what the one-step terms up to each step lack of the likelihood of every observation."""
        return np.zeros(len(self.problem.y))

    def terms_each(self, xs: Array, ys: Array) -> Array:
        """Return the one-step log densities, (values, n); zero where a step is not scored."""
        return np.array([self.one_step_terms(y, x)[0] for x, y in zip(xs, per_step(ys, len(xs)), strict=True)])

    @abstractmethod
    def leave_one_out(self, xs: Array, ys: Array) -> Array:
        """Return log p(y_t | every other observation), (values, n); NaN where that is improper."""

    def preparing(self, gradient: bool) -> AbstractContextManager[None]:
        """Return the context in which a fit checks its data. It may compile what the fit will need, on both cores."""
        return nullcontext()

    # The states

    @abstractmethod
    def run(self, x: Array, state: Any = None, *, y: Array | None = None, moments: bool = False) -> Pass:
        """Filter, from the start or from a state."""

    def last_each(self, xs: Array, ys: Array) -> LastStates:
        """Filter for each value."""
        runs = (self.run(x, y=y) for x, y in zip(xs, per_step(ys, len(xs)), strict=True))
        return LastStates(
            *map(np.array, zip(*((*run.last(), run.scale[-1], run.dof[-1]) for run in runs), strict=True))
        )

    @abstractmethod
    def smooth(self, x: Array, y: Array | None = None) -> Smooth:
        """Smooth the states and the disturbances."""

    @abstractmethod
    def evolution_noise(self, x: Array) -> Array:
        """Return W_t (n, p, p), with the part that discounts imply."""

    @abstractmethod
    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths, (len(xs) * draws, n, p): ``draws`` of them for each row of xs, and of ys if given."""

    def quickest_method(self) -> str:
        """Return the method of ``sample_states`` that is quickest, among those that are accurate for this model."""
        return "ffbs"

    # Forecasts

    def one_step(self, run: Any) -> Predictive:
        """Return the forecasts that a pass made. A solver that refuses ``require_filter`` needs no such method."""
        raise NotImplementedError

    def normal_scores(self, x: Array, run: Any, rng: np.random.Generator) -> Array:
        """Return errors (n,) that are independent and standard normal if the model is right."""
        return self.one_step(run).normal_scores(run.y, rng)[0]

    def forecast(
        self, x: Array, state: Any, draws: int, rng: np.random.Generator, pooled: bool = False
    ) -> tuple[Predictive, Array]:
        """Forecast the problem's steps from the state before them; also draw joint paths, (draws, n).

        ``pooled`` says that the result is one member of a mixture, so needs to be right only on average.
        A solver with a ``forecast_each`` of its own and no filter needs no such method.
        """
        raise NotImplementedError

    def forecast_alone(self, x: Array, state: Any, draws: int, rng: np.random.Generator) -> Predictive:
        """Return the distribution of ``forecast``, drawing the paths only if it rests on them."""
        return self.forecast(x, state, draws, rng)[0]

    def forecast_each(
        self, xs: Array, ys: Array, future: "Problem", future_xs: Array, rng: np.random.Generator
    ) -> tuple[Predictive, Array]:
        """Filter and forecast for each row of xs, with one path for each."""
        members, paths = [], []
        for x, y, later in zip(xs, per_step(ys, len(xs)), future_xs, strict=True):
            member, path = future.solver.forecast(later, self.run(x, y=y).state, 1, rng, pooled=True)
            members.append(member)
            paths.append(path)
        return type(members[0]).pooled(members), np.concatenate(paths)

    def forecast_each_alone(self, xs: Array, ys: Array, future: "Problem", future_xs: Array) -> Predictive | None:
        """Return the distribution of ``forecast_each``, or None if it rests on random draws."""
        return None

    def forecast_each_deferred(
        self, stacks: Iterable[tuple[Array, Array]], future: "Problem", future_xs: Array
    ) -> Deferred | None:
        """Return the same for stacks of xs and ys, without holding its members; or None, for the same reason."""
        return None

    # Simulation

    @abstractmethod
    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""

    def simulates_states(self) -> bool:
        """Return whether ``simulate`` draws the states first, and so without ``sample_states``."""
        return True

    def prior_replicates(self, x: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draw series from the model. Only the flat states are drawn given this one."""
        engine, arrays = self.one_step_terms
        with self.problem.dated():
            return engine.replicate(self.problem.y, x, arrays, draws, rng) + self.problem.undefined

    @abstractmethod
    def posterior_replicates(self, x: Array, y: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draw series with new shocks. A learnt V and the first state are drawn given y, but for stationary states."""

    # The priors and the start

    def default_prior(self, parameter: Parameter, usual: Prior) -> Prior:
        """Return a parameter's default prior, given the one that its component suggests."""
        return usual

    def default_start(self) -> NormalStart | None:
        """Return the start that these data give a model whose start follows them, or None."""
        return None

    @abstractmethod
    def vague_start(self) -> Start | None:
        """Return a start that says much less than the model's, or None if that says nothing already."""

    def start_to_calibrate(self) -> Start:
        """Return a start under which the truth has a uniform rank, if simulations begin the flat states at zero."""
        return self.problem.spec.start

    # Faults. Each message is empty if all is well.

    def typical_noise(self) -> float:
        """Return an ordinary sigma, at which the filter is sure to run."""
        return 0.0

    def check_run(self, run: Any, spare: int, allow_unseen: bool) -> None:  # noqa: B027  a proper start needs no check
        """Refuse data that leave a state undetermined, or have fewer than ``spare`` further observations."""

    def check_noise(self, run: Any) -> None:  # noqa: B027
        """Refuse to estimate variances from a series that the model reproduces without any noise."""

    def require_gaussian(self, action: str) -> None:
        """Refuse an action that needs the observations to be linear and normal."""
        raise ValueError(f"{action} needs a normal model, which is a DLM.")

    def unsound(self, run: Any) -> list[str]:
        """Return messages if a pass has diverged or lost its digits."""
        return []

    def misfit(self, x: Array) -> str:
        """Return a message if the estimates make up for a fault in the model."""
        return ""

    def poor_replicates(self, x: Array) -> str:
        """Return a message if replicates cannot be drawn as they should be."""
        return ""

    def vague_forecast(self, x: Array, state: Any) -> str:
        """Return a message if the history is too short for a forecast of these steps from a state."""
        return ""

    def vague_components(self, x: Array) -> str:
        """Return a message if the history is too short to tell the components apart."""
        return ""
