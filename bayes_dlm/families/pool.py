"""The linear pool: a weighted mixture of several models' forecasts, each in the units of y."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.back_transformed import BackTransformed
from bayes_dlm.families.blocks import by_blocks
from bayes_dlm.families.count_predictive import CountPredictive, least_count
from bayes_dlm.families.transforms import Distribution

_TOLERANCE = 1e-9  # in the probability below a quantile
_FARTHEST = 200.0  # in the log of a quantile's distance from the lowest of the members'


@dataclass(frozen=True, eq=False)
class Pool:
    """Its methods are those of `Predictive`. The weights are positive, and sum to 1."""

    members: Sequence[Distribution]
    weights: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of the members' own members, and of steps."""
        return sum(member.shape[0] for member in self.members), self.members[0].shape[1]

    def blocks(self, width: int) -> Iterator["Pool"]:
        """Go through the steps, so many at a time."""
        blocks = zip(*(member.blocks(width) for member in self.members), strict=True)
        return (Pool(members, self.weights) for members in blocks)

    @property
    def has_clipped_variance(self) -> bool:
        """Whether only the variance of some member is that of its clipped forecast."""
        return any(member.has_clipped_variance for member in self.members)

    @property
    def is_clipped(self) -> bool:
        """Whether any member's moments are those of its clipped forecast."""
        return any(member.is_clipped for member in self.members)

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean, the variance, and that of the signal. The members' disagreement adds to both."""
        means, variances, signal_variances = np.swapaxes([member.moments() for member in self.members], 0, 1)
        mean = self.weights @ means
        with np.errstate(over="ignore", invalid="ignore"):
            between = np.where(np.isinf(mean), np.inf, self.weights @ (means - mean) ** 2)
        return mean, self.weights @ variances + between, self.weights @ signal_variances + between

    def below(self, y: Array) -> Array:
        """Return the probability of a value up to y."""
        return self.weights @ [member.below(y) for member in self.members]

    def log_score(self, y: Array) -> Array:
        """Return the log of the density at y. A member adds nothing where its transform rules y out."""
        scores = [
            np.where(isinstance(member, BackTransformed) and member.rules_out(y), -np.inf, member.log_score(y))
            for member in self.members
        ]
        return special.logsumexp(scores + np.log(self.weights)[:, None], axis=0)

    @by_blocks
    def quantile(self, prob: float) -> Array:
        """Return the quantile at each step, which lies among those of the members."""
        if isinstance(self.members[0], CountPredictive):
            return least_count(self.below, ~np.isnan(self.moments()[0]), prob)
        ends = np.array([member.quantile(prob) for member in self.members])
        low, high = ends.min(axis=0), ends.max(axis=0)
        return low if len(self.members) == 1 else self._quantile_between(low, high, prob)

    def _quantile_between(self, low: Array, high: Array, prob: float) -> Array:
        """Search on a scale that turns logarithmic, since a member on logs may lie very far above the others."""
        from scipy.optimize.elementwise import find_root

        unit = np.where(low == 0, 1.0, np.abs(low))

        def excess(distance: Array, steps: Array) -> Array:
            y = low.copy()
            y[steps] += unit[steps] * np.sinh(distance)
            return self.below(y)[steps] - prob

        with np.errstate(all="ignore"):
            farthest = np.minimum(np.arcsinh((high - low) / unit), _FARTHEST)
            tolerances = {"fatol": _TOLERANCE, "xrtol": 1e-12, "xatol": 1e-17}
            found = find_root(excess, (0 * farthest, farthest), args=(np.arange(len(low)),), tolerances=tolerances)
            at_an_end = np.where(found.f_bracket[0] < 0, high, low)
            inside = np.where(found.success, low + unit * np.sinh(found.x), at_an_end)
        # A transform may give zero a probability of its own, and the search only comes near such a step.
        return np.where(np.abs(inside) < 1e-11 * unit * (low < 0), 0.0, inside)


def pooled_paths(paths: Sequence[Array], weights: Array) -> Array:
    """Return paths of the pool: whole paths of the members, in proportion to their weights and as many as they allow.

    The members take turns, so that any stretch of the result is in proportion too.
    """
    total = np.floor(min(len(own) / weight for own, weight in zip(paths, weights, strict=True)) + 1e-9)
    counts = np.diff(np.floor(total * np.cumsum(weights) + 0.5), prepend=0).astype(int)
    places = [(np.arange(count) + 0.5) / max(count, 1) for count in counts]
    chosen = [own[(place * len(own)).astype(int)] for own, place in zip(paths, places, strict=True)]
    return np.concatenate(chosen)[np.argsort(np.concatenate(places), kind="stable")]
