"""Forecast distributions for counts whose signal is normal in each member of a mixture."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.back_transformed import CLIPPED
from bayes_dlm.families.blocks import by_blocks
from bayes_dlm.families.count_predictive import CountPredictive, least_count
from bayes_dlm.families.predictive import Predictive
from bayes_dlm.kalman.counts.count_density import LOG_LINK, LOGIT_LINK, largest_counts, log_probabilities

_NODES = np.linspace(-6, 6, 49)  # of a standard normal
_NEARLY_POISSON = 1e-8  # a share of the variance


def _clipped_exponential(f: Array, q: Array, top: Array) -> Array:
    """Return the mean of exp(min(s, top)) for s ~ N(f, q)."""
    sd = np.sqrt(q)
    mean = np.exp(f + q / 2 + special.log_ndtr((top - f - q) / sd)) + np.exp(top + special.log_ndtr((f - top) / sd))
    return np.where(q > 0, mean, np.exp(np.minimum(f, top)))


@dataclass(frozen=True, eq=False)
class SignalPredictive(CountPredictive):
    """A member's signal is N(f, q). Its moments and probabilities integrate over that, and its CDF takes one draw.

    ``first`` is that draw, and ``second`` is φ.
    """

    f: Array
    q: Array
    sizes: Array  # the exposure or the trials

    link: ClassVar[int]

    @classmethod
    def about(cls, link: int, sizes: Array, phi: Array, f: Array, q: Array, drawn: Array) -> "SignalPredictive":
        """Return the forecasts. The arrays broadcast to (members, steps)."""
        sizes, phi, f, q, drawn = np.broadcast_arrays(sizes, phi, f, q, drawn)
        kind = next(kind for kind in (_UnderLog, _UnderLogit) if kind.link == link)
        return kind(drawn, phi, largest_counts(link, sizes), f, q, sizes)  # type: ignore[call-arg]

    def logpdf(self, y: Array) -> Array:
        """Return each member's log probability of y."""
        return log_probabilities(self.link, y, self.sizes, self.second, self.f, self.q)

    @by_blocks
    def quantile(self, prob: float) -> Array:
        """Return the least count at each step whose probability, with those below it, reaches ``prob``."""
        return least_count(self.below, ~np.isnan(self.mean.sum(axis=0)), prob)


class _UnderLog(SignalPredictive):
    """Poisson or negative binomial counts."""

    link = LOG_LINK

    @cached_property
    def _member_moments(self) -> tuple[Array, Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.sizes * np.exp(self.f + self.q / 2)
            signal = mean**2 * np.expm1(self.q)
            return mean, signal, mean + np.where(self.second > 0, self.second * (mean**2 + signal), 0.0)

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mixture's mean, its variance, and that of the signal.

        Uncertainty about a sigma can make these infinite, and a few draws would swamp their estimates. So if
        the members' variances differ, the signal is clipped at the mixture's 99.9% quantile.
        """
        if not (np.ptp(self.q, axis=0) > 0).any():
            return super().moments()
        return self._clipped_moments()

    @by_blocks
    def _clipped_moments(self) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            top = Predictive(self.f, self.q, self.q, self.dof).quantile(1 - CLIPPED)
            mean, square = (self.sizes**k * _clipped_exponential(k * self.f, k * k * self.q, k * top) for k in (1, 2))
            centre = mean.mean(axis=0)
            signal_var = np.maximum(square.mean(axis=0) - centre**2, 0)
            return centre, signal_var + centre + (self.second * square).mean(axis=0), signal_var

    def cdf(self, y: Array) -> Array:
        """Return each member's probability of a count up to y, given its draw of the signal."""
        count = np.floor(y)
        mean = self.sizes * np.exp(np.minimum(self.first, 300))
        extra = self.second * mean
        if not self.second.any():
            return special.pdtr(count, mean)
        with np.errstate(divide="ignore"):
            wide = special.betainc(1 / self.second, count + 1, 1 / (1 + extra))
        plain = extra < _NEARLY_POISSON
        wide[plain] = special.pdtr(np.broadcast_to(count, plain.shape)[plain], mean[plain])
        return wide


class _UnderLogit(SignalPredictive):
    """Binomial counts."""

    link = LOGIT_LINK

    @cached_property
    def _member_moments(self) -> tuple[Array, Array, Array]:
        f, q, sizes = self.f, self.q, self.sizes
        centre = special.expit(f)
        first, second = np.zeros((2, *f.shape))
        for node, weight in zip(_NODES, special.softmax(-(_NODES**2) / 2), strict=True):
            offset = special.expit(f + np.sqrt(q) * node) - centre
            first += weight * offset
            second += weight * offset**2
        share, variance = centre + first, np.maximum(second - first**2, 0)
        return sizes * share, sizes**2 * variance, sizes * (share * (1 - share) - variance)

    def cdf(self, y: Array) -> Array:
        """Return each member's probability of a count up to y, given its draw of the signal."""
        count = np.floor(y)
        below = special.betainc(self.sizes - count, count + 1, special.expit(-self.first))
        return np.where(count >= self.sizes, 1 + 0 * self.first, below)
