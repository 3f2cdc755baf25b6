"""What one pass of any filter gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions.system import System


class StepError(ValueError):
    """A recursion broke down. The message has a ``{when}`` for the caller, who knows the dates."""

    def __init__(self, message: str, step: int) -> None:
        super().__init__(message, step)
        self.message = message
        self.step = step


class Moments(NamedTuple):
    """a, R, A, m and C on the scale of System.V; NaN for whatever is still diffuse."""

    a: Array  # (n, p)
    R: Array  # (n, p, p)
    A: Array  # (n, p)
    m: Array  # (n, p)
    C: Array  # (n, p, p)


@dataclass(frozen=True, eq=False)
class Pass(ABC):
    """The record of a pass over y, and the state after it. The defaults are those of a filter that learns no V."""

    system: System
    y: Array
    state: Any  # only the solver that made it reads this

    @property
    @abstractmethod
    def forecast(self) -> Array:
        """f: the one-step means; NaN where improper."""

    @property
    @abstractmethod
    def variance(self) -> Array:
        """Q: the one-step variances, or the squared scales of Student-t forecasts."""

    @property
    @abstractmethod
    def terms(self) -> Array:
        """The one-step log densities; NaN where not scored."""

    @property
    @abstractmethod
    def noise(self) -> Array:
        """W_t (n, p, p), with the part that discounts imply. That part needs a pass with moments."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the moments of the states; needs a pass with moments."""

    @abstractmethod
    def last(self) -> tuple[Array, Array]:
        """Return the mean and covariance of the last state, on the scale of System.V."""

    @property
    def scored(self) -> Array:
        """Whether each step is observed and has a proper forecast."""
        return ~np.isnan(self.y + self.forecast)

    @property
    def residuals(self) -> Array:
        """The standardised one-step errors."""
        return (self.y - self.forecast) / np.sqrt(self.variance)

    @property
    def learns(self) -> bool:
        """Whether V is learnt."""
        return False

    @property
    def obs_variance(self) -> Array:
        """V at each step, as estimated after it; NaN if the observations have no such parameter."""
        return np.full(len(self.y), np.nan)

    @property
    def scale(self) -> Array:
        """The estimate of V over System.V, before the first step and after each."""
        return np.ones(len(self.y) + 1)

    @property
    def dof(self) -> Array:
        """The degrees of freedom of that estimate."""
        return np.full(len(self.y) + 1, np.inf)

    @property
    def decay(self) -> Array:
        """The variance discount applied at each step."""
        return np.ones(len(self.y))

    @property
    def forecast_dof(self) -> Array:
        """The degrees of freedom of each one-step forecast."""
        return self.dof[:-1] * self.decay
