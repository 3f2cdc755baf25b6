"""The interface of a family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.series import Data
from bayes_dlm.series.labels import show_all


def refuse_where(bad: Array, data: Data, fault: str) -> None:
    """Raise an error that names the steps with a fault, if there are any."""
    if bad.any():
        raise ValueError(f"{fault} at {show_all(data.timeline.index[bad])}.")


class Family(ABC):
    """What an observation is, given the signal F'θ. It holds no data and no parameter.

    It checks the observations, reads their per-step inputs, and relates them to the signal. A solver integrates
    the states out; each solver says which families it serves.
    """

    measure: ClassVar[str]  # "densities" or "probabilities": scores can be compared only within one
    has_scale: ClassVar[bool]  # whether all the variances can be multiplied by one number without changing the shape
    saved_since: ClassVar[int]  # the first format of file that holds it. A subclass must give its own, or is not saved
    columns: Sequence[str] = ()  # those of X that it reads

    @property
    def has_constant_variance(self) -> bool:
        """Whether an observation's variance is the same at every step."""
        return False

    def signal_in_words(self, name: str) -> str:
        """Return the scale of the signal, for a series of that name."""
        return name

    def read(self, data: Data, trials: Any) -> Data:
        """Check the observations, and return them with any inputs of their own."""
        if trials is not None:
            raise TypeError("trials applies only to a binomial DGLM.")
        return data

    def variance_weights(self, data: Data) -> Array:
        """Return the multiple of the parameter V in V_t, (n,) or (1,). It may be NaN where y is missing."""
        return np.ones(1)

    def known_variance(self, data: Data) -> Array:
        """Return what V_t has besides, (n,) or (1,)."""
        return np.zeros(1)

    def check_mean(self) -> None:  # noqa: B027  the default allows it
        """Refuse a mean of the user's own, if it cannot be subtracted from y."""

    @abstractmethod
    def scale(self, y: Array, accumulates: bool) -> float:
        """Return a generous change in the signal, which scales the default prior of a noise.

        For a noise that accumulates it is the change in one step.
        """

    def spread(self, y: Array) -> float:
        """Return how far the signal may range over the series, which scales the prior of a large effect."""
        return 3 * self.scale(y, False)

    @abstractmethod
    def expected(self, signal: Array, data: Data) -> Array:
        """Return the expected observations for values of the signal, (..., n)."""
