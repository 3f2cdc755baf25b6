"""Forecast distributions for counts: mixtures of negative binomials or of beta-binomials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import by_blocks
from bayes_dlm.families.predictive import Predictive


def _normal_quantile(probability: Array) -> Array:
    return special.ndtri(np.clip(probability, 1e-16, 1 - 1e-16))


@dataclass(frozen=True, eq=False)
class CountPredictive(Predictive):
    """The signal is the expected count. ``trials`` is inf for a Poisson model."""

    first: Array  # the Gamma's shape, or the Beta's a
    second: Array  # the Gamma's log rate, or the Beta's b
    trials: Array

    # These follow from the fields, and so a long forecast needs them only for one block of steps at a time.
    mean: ClassVar[Any] = property(lambda self: self._member_moments[0])  # type: ignore[misc]
    spread: ClassVar[Any] = property(lambda self: sum(self._member_moments[1:]))  # type: ignore[misc]
    signal_spread: ClassVar[Any] = property(lambda self: self._member_moments[1])  # type: ignore[misc]
    dof: ClassVar[Any] = property(lambda self: np.broadcast_to(np.inf, self.first.shape))  # type: ignore[misc]

    rests_on_paths = True

    @classmethod
    def of(cls, first: Array, second: Array, trials: Array) -> "CountPredictive":
        """Return the forecasts from the parameters of the conjugate priors, each (members, steps)."""
        return CountPredictive(first, second, np.broadcast_to(trials, first.shape))  # type: ignore[call-arg]

    @cached_property
    def _member_moments(self) -> tuple[Array, Array, Array]:
        """The mean count, the variance of its expected value, and the mean of its variance about that."""
        first, second, trials = self.first, self.second, self.trials
        with np.errstate(over="ignore"):
            if np.isinf(trials).all():
                mean = first * np.exp(-second)
                signal, noise = mean**2 / first, mean
            else:
                size = first + second
                mean = trials * first / size
                spread = (first / size) * (second / size) / (size + 1)
                signal, noise = trials**2 * spread, trials * size * spread
        return mean, signal, noise

    def _distribution(self) -> Any:
        from scipy import stats

        if np.isinf(self.trials).all():
            return stats.nbinom(self.first, np.clip(special.expit(self.second), 1e-300, 1))
        shrink = np.minimum(1, 1e9 / (self.first + self.second))  # SciPy loses its digits beyond
        return stats.betabinom(
            self.trials, np.maximum(self.first * shrink, 1e-300), np.maximum(self.second * shrink, 1e-300)
        )

    def cdf(self, y: Array) -> Array:
        """Return each member's probability of a count up to y."""
        if np.isinf(self.trials).all():
            return self._distribution().cdf(y)
        members = self._distribution()
        total = 0 * self.mean * y
        for count in range(int(np.nanmax(y, initial=-1)) + 1):
            total = total + members.pmf(count) * (count <= y)
        return total

    def pit(self, y: Array, rng: np.random.Generator) -> Array:
        """Return each member's randomised probability integral transform of y."""
        return self.cdf(y) - rng.random(np.shape(y)) * np.exp(self.logpdf(y))

    def standardised(self, y: Array) -> Array:
        """Return the normal score of the middle of the count's step in each member's CDF."""
        return _normal_quantile(self.cdf(y) - np.exp(self.logpdf(y)) / 2)

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        """Return errors that are standard normal if the member is right."""
        return _normal_quantile(self.pit(y, rng))

    def logpdf(self, y: Array) -> Array:
        """Return each member's log probability of y."""
        below = np.floor(y)
        if not (y > below).any():
            return self._distribution().logpmf(y)
        # A fractional count takes the value between those of its neighbours.
        return self._distribution().logpmf(below) * (1 - y + below) + self._distribution().logpmf(np.ceil(y)) * (
            y - below
        )

    @by_blocks
    def quantile(self, prob: float) -> Array:
        """Return the least count at each step whose probability, with those below it, reaches ``prob``."""
        known = ~np.isnan(self.mean.sum(axis=0))
        if not np.isinf(self.trials).all():
            members = self._distribution()
            total = np.where(known, 0.0, 1.0)
            count = np.zeros(len(known))
            for k in range(int(np.nanmax(self.trials, initial=0))):
                total = total + np.nan_to_num(members.pmf(k)).mean(axis=0)
                count += (total < prob) & (k < self.trials[0])
                if (total >= prob).all():
                    break
            return np.where(known, count, np.nan)
        return least_count(self.below, known, prob)


def least_count(below: Callable[[Array], Array], known: Array, prob: float) -> Array:
    """Return the least count at which a CDF reaches ``prob``, at each step that is ``known``."""
    low = np.full(len(known), -1.0)
    high = np.ones(len(known))
    while (short := (below(high) < prob) & (high < 2**52)).any():
        low, high = np.where(short, high, low), np.where(short, 4 * high, high)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        short = (below(middle) < prob) & (middle < high)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(known, np.abs(high), np.nan)
