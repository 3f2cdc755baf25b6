"""The forecast distribution of y, from that of its transform."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import by_blocks
from bayes_dlm.families.deferred import Deferred
from bayes_dlm.families.predictive import Predictive

CLIPPED = 0.001  # the probability in each tail that is moved to its edge, where a moment would be infinite
_SCORES = np.linspace(-6, 6, 49)  # the normal scores at which each member of a mixture is integrated
_FEWEST_EFFECTIVE = 0.1  # the least share of the draws that a mean may rest on
_FEWEST_FOR_A_VARIANCE = 20  # effective draws, with which the Monte Carlo error of an sd is over a tenth of it

Ends = tuple[Array | float, Array | float]
UNCLIPPED: Ends = (-np.inf, np.inf)


class _Curve(Protocol):
    """What is asked here of a transform. `Curved`, in transforms.py, says what each is."""

    @property
    def bounds(self) -> tuple[float, float]: ...
    @property
    def is_log(self) -> bool: ...
    def forward(self, y: Any) -> Any: ...
    def inverse(self, z: Any) -> Any: ...
    def log_slope(self, y: Any) -> Any: ...
    def is_outside(self, y: Any) -> Any: ...
    def has_no_variance(self, dof: float) -> bool: ...
    def moments(self, members: Predictive, ends: Ends) -> tuple[Array, Array]: ...


def integrated_moments(members: Predictive, transform: _Curve, ends: Ends) -> tuple[Array, Array]:
    """Return the mean and variance of y by quadrature, for a transform that is clipped at these ends."""
    centre = transform.inverse(np.clip(members.mean.mean(axis=0), *ends))
    first, second = np.zeros((2, len(centre)))
    for score, weight in zip(_SCORES, special.softmax(-(_SCORES**2) / 2), strict=True):
        offsets = transform.inverse(np.clip(members.member_quantiles(special.ndtr(score)), *ends)) - centre
        first += weight * offsets.mean(axis=0)
        second += weight * (offsets**2).mean(axis=0)
    infinite = np.isinf(centre) | np.isinf(first)
    return np.where(infinite, np.inf, centre + first), np.where(infinite, np.inf, np.maximum(second - first**2, 0))


def _effective_share(terms: Array) -> Array:
    """Return the share of the members that the mean of these terms rests on, at each step."""
    return terms.mean(axis=0) ** 2 / (terms**2).mean(axis=0)


@by_blocks
def unsettled_under_logs(members: Predictive) -> tuple[Array, Array]:
    """Return whether the mean of exp(z) rests on too few members at each step, and whether its variance does."""
    with np.errstate(all="ignore"):
        logs = members.mean + members.spread / 2
        means = np.exp(logs - logs.max(axis=0))
        terms = means**2 * np.expm1(members.spread) + (means - means.mean(axis=0)) ** 2
        least = min(_FEWEST_FOR_A_VARIANCE / len(terms), _FEWEST_EFFECTIVE)
        return _effective_share(means) < _FEWEST_EFFECTIVE, _effective_share(terms / terms.max(axis=0)) < least


@dataclass(frozen=True, eq=False)
class BackTransformed:
    """Its methods are those of `Predictive`."""

    transformed: Predictive | Deferred
    transform: _Curve
    whole: "BackTransformed | None" = field(default=None, repr=False)  # if this is a block of its steps

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of members and of steps."""
        return self.transformed.shape

    def blocks(self, width: int) -> Iterator["BackTransformed"]:
        """Go through the steps, so many at a time."""
        return (type(self)(block, self.transform, self.whole or self) for block in self.transformed.blocks(width))

    @cached_property
    def _unsettled(self) -> tuple[Array, Array]:
        if self.transform.is_log:
            return unsettled_under_logs(cast(Predictive, self.transformed))
        return np.zeros(self.shape[1], bool), np.zeros(self.shape[1], bool)

    @cached_property
    def is_clipped(self) -> bool:
        """Whether the true variance is infinite or nearly so, and the moments are those of the clipped forecast."""
        if self.whole is not None:
            return self.whole.is_clipped
        return self.transform.has_no_variance(self.transformed.least_dof()) or bool(self._unsettled[0].any())

    @property
    def has_clipped_variance(self) -> bool:
        """Whether at some step only the variance is that of the clipped forecast, as it would rest on a few draws."""
        return not self.is_clipped and bool(self._unsettled[1].any())

    def _moments_within(self, members: Predictive, clip: bool) -> Array:
        ends = (members.quantile(CLIPPED), members.quantile(1 - CLIPPED)) if clip else UNCLIPPED
        signal = replace(members, spread=members.signal_spread)
        return np.array([*self.transform.moments(members, ends), self.transform.moments(signal, ends)[1]])

    @by_blocks
    def _found_moments(self) -> Array:
        members = cast(Predictive, self.transformed)  # a block is always at hand
        with np.errstate(all="ignore"):
            found = self._moments_within(members, self.is_clipped)
            if self.has_clipped_variance:
                steps = self._unsettled[1]
                found[1:, steps] = self._moments_within(members.at(steps), True)[1:]
        return found

    @cached_property
    def _moments(self) -> Array:
        return self._found_moments()

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean of y, its variance, and the variance of the signal taken back to its units."""
        mean, var, signal_var = np.array(self._moments)
        return mean, var, signal_var

    def rules_out(self, y: Array) -> Array:
        """Return whether each value is outside the domain of the transform."""
        return self.transform.is_outside(y)

    def below(self, y: Array) -> Array:
        """Return the mixture's probability of a value up to y."""
        lower, upper = self.transform.bounds
        return self.transformed.below(self.transform.forward(np.clip(y, lower, upper))) * (y >= lower)

    def log_score(self, y: Array) -> Array:
        """Return the log of the mixture's density at y."""
        return self.transformed.log_score(self.transform.forward(y)) + self.transform.log_slope(y)

    def member_quantiles(self, prob: float) -> Array:
        """Return each member's quantile. The members must be at hand."""
        return self.transform.inverse(cast(Predictive, self.transformed).member_quantiles(prob))

    def quantile(self, prob: float) -> Array:
        """Return the mixture's quantile at each step."""
        return self.transform.inverse(self.transformed.quantile(prob))
