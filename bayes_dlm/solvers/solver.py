"""What every solver does. What only some can do is in abilities.py."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self, cast

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import Parameter
from bayes_dlm.components.priors import Prior
from bayes_dlm.components.starts import Start
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.entries.engine import Objective
from bayes_dlm.kalman.recursions.passes import Pass
from bayes_dlm.kalman.smoothing.smoother import Smooth

Forecasts = tuple[Predictive, Array]  # the distribution at each step, and joint paths over the steps
Purpose = Literal["default", "vague", "calibration"]
Topic = Literal["pass", "coding", "noise", "estimates", "replicates", "components", "forecast"]
QUICKEST: Any = object()  # the quickest method of drawing states, among those that are accurate for the model


class LastStates(NamedTuple):
    """What is known at the end, with a row for each value of x. The names are those of `Pass`."""

    mean: Array
    cov: Array
    scale: Array
    dof: Array


class SmoothStates(NamedTuple):
    """The part of `Smooth` that needs no normal observations."""

    mean: Array
    cov: Array
    r: Array
    N: Array


class Solver(ABC):
    """How the states of one problem are integrated out. It is made from that problem.

    Its methods take x, the unknown entries of the system followed by any latent variables, and every result is given
    that x. Where one takes y, that replaces the problem's own series, and has the same gaps. xs has a row for each
    value. ys has one row for all, or, if the observations are not counts, one for each.
    """

    # Why it lacks some abilities, and what to use instead. Each message may have a place for the {action}.
    _refusals: ClassVar[dict[Any, str]] = {}

    @cached_property
    @abstractmethod
    def objective(self) -> Objective:
        """The compiled likelihood to estimate by: terms that sum to its log, and the gradient of that sum."""

    # The states

    @abstractmethod
    def run(self, x: Array, *, y: Array | None = None, moments: bool = False) -> Pass:
        """Make a pass that shows what the data determine. Only that of a `Filter` has true one-step forecasts."""

    @abstractmethod
    def last_states(self, xs: Array, ys: Array) -> LastStates:
        """Return the distribution of the last state for each value."""

    @abstractmethod
    def smooth(self, x: Array, y: Array | None = None) -> Smooth | SmoothStates:
        """Smooth the model that ``run`` follows: its states and shocks, and its errors too if they are normal."""

    @abstractmethod
    def sample_states(
        self, xs: Array, draws: int, rng: np.random.Generator, method: str, ys: Array | None = None
    ) -> Array:
        """Draw paths, (len(xs) * draws, n, p): ``draws`` of them for each value. ``method`` may be ``QUICKEST``."""

    # The observations

    @abstractmethod
    def residuals(self, x: Array, y: Array, rng: np.random.Generator) -> tuple[Pass, Array]:
        """Return the pass, and errors (n,) that are independent and standard normal if the model is right."""

    @abstractmethod
    def forecast(self, xs: Array, ys: Array, future: Self, future_xs: Array, rng: np.random.Generator) -> Forecasts:
        """Forecast the steps of ``future``, which follow these. Also draw a joint path for each value."""

    @abstractmethod
    def simulate(self, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a series and its states."""

    @abstractmethod
    def replicate(self, x: Array, draws: int, rng: np.random.Generator, given: Array | None = None) -> Array | None:
        """Draw series with new shocks, (draws, n).

        With a series ``given``, a learnt V and the first state are drawn given it, but for stationary states. Without
        one they are drawn from the prior. Then only the flat states follow the problem's own series, and the result
        is None if x is so extreme that this has no density.
        """

    # The defaults

    @property
    @abstractmethod
    def typical_noise(self) -> float:
        """An ordinary sigma, at which a pass is sure to run."""

    def default_prior(self, parameter: Parameter, usual: Prior) -> Prior:
        """Return a parameter's default prior, given the one that its component suggests."""
        return usual

    @abstractmethod
    def start_for(self, purpose: Purpose) -> Start | None:
        """Return another start for a purpose, or None if the model's own serves it.

        "default": the one that these data give a model whose start follows them.
        "vague": one that says much less than the model's.
        "calibration": one under which the truth has a uniform rank, if simulations begin the flat states at zero.
        """

    # The faults

    def check(self, run: Any, spare: int, allow_unseen: bool) -> None:  # noqa: B027  a proper start needs no check
        """Refuse data that leave a state undetermined, or have fewer than ``spare`` further observations."""

    @abstractmethod
    def faults(self, topic: Topic, x: Any = None, run: Any = None) -> list[str]:
        """Return a message for each fault of one kind. Each topic takes only what it names here.

        "pass": ``run`` has diverged or lost its digits.
        "coding": ``run``, the pass at ``x``, depends on how a regressor is coded.
        "noise": ``run`` reproduces the series exactly, so no variance can be estimated.
        "estimates": ``x`` makes up for a fault in the model.
        "replicates": they cannot be drawn at ``x`` as they should be.
        "components": at ``x``, the history is too short to tell them apart.
        "forecast": the history, whose pass is ``run``, is too short for a forecast of these later steps at ``x``.
        """


class Ability:
    """Something that only some solvers can do. They inherit from it."""

    @classmethod
    def of(cls, solver: Solver | type[Solver], action: str) -> Self:
        """Return the solver as one with this ability, or refuse the action. This is the only place that refuses.

        A model that has not yet met its data can ask with the class of its solver.
        """
        if not issubclass(solver if isinstance(solver, type) else type(solver), cls):
            usual = "{action} needs a normal model, which is a DLM."  # which has all that a feature asks for
            raise ValueError(solver._refusals.get(cls, usual).format(action=action))
        return cast(Self, solver)


def messages(*found: str) -> list[str]:
    """Return those that are not empty."""
    return list(filter(None, found))
