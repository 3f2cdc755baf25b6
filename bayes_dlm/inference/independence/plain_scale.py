"""The scale on which the likelihood is smooth up to the ends of each range: sigmas, and fractions of an interval.

A posterior often has a low shoulder that reaches a sigma of zero. On the log scale that is a long thin tail,
which a proposal easily misses. Here it is only a few sds from the centre.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import NOISE
from bayes_dlm.inference.independence.target import Target


class PlainScale(NamedTuple):
    """A map from v, with an entry in each array for each coordinate. Any that neither marks stays as it is."""

    powers: Array  # exp(power v), where this is not zero
    fractions: Array  # the logistic function, where this is true

    @classmethod
    def of(cls, target: Target) -> "PlainScale":
        """Return the scale for a posterior's parameters."""
        below, above = np.isfinite([(density.lower, density.upper) for density in target.densities.values()]).T
        powers = np.array([p.power / 2 if p.role is NOISE else 1.0 for p in target.coordinates.parameters])
        return cls(powers * (below & ~above), below & above)

    def moderated(self, v: Array) -> Array:
        """Return the nearest points whose squares on this scale neither overflow nor vanish."""
        reach = np.where(self.fractions, 30, np.where(self.powers > 0, 300, np.inf))[:, None]
        return v.clip(-reach, reach)

    def from_v(self, v: Array) -> tuple[Array, Array]:
        """Return the points on this scale, and the logs of their slopes in v."""
        plain, log_slopes = v.copy(), np.zeros(v.shape)
        for k in self.powers.nonzero()[0]:
            plain[k] = np.exp(np.minimum(self.powers[k] * v[k], 700))
            log_slopes[k] = np.log(self.powers[k]) + self.powers[k] * v[k]
        for k in self.fractions.nonzero()[0]:
            plain[k] = special.expit(v[k])
            log_slopes[k] = special.log_expit(v[k]) + special.log_expit(-v[k])
        return plain, log_slopes

    def to_v(self, plain: Array) -> Array:
        """Return v, which is not finite for a point outside the ranges."""
        v = plain.copy()
        with np.errstate(all="ignore"):
            for k in self.powers.nonzero()[0]:
                v[k] = np.log(plain[k]) / self.powers[k]
        for k in self.fractions.nonzero()[0]:
            v[k] = special.logit(plain[k])
        return v
