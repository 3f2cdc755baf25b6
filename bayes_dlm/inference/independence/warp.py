"""An increasing map of each coordinate that makes its marginal posterior nearly normal.

On the log scale a sigma that is piled up at zero has a long tail on one side and a wall on the other, which
few Student-t's fit badly. The map is linear between close knots, so its inverse and its Jacobian are exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.sampling.broken_line import fill_mapped

_STEP = 0.125
_KNOTS = np.arange(-3, 3 + _STEP / 2, _STEP)  # of z; beyond them the map is linear
_SCORES = np.linspace(-2.25, 2.25, 7)  # the normal scores of the quantiles that it follows


def _smoother() -> Array:
    """Return the matrix from the log slopes between the quantiles to those between the knots."""
    given, wanted = (_SCORES[1:] + _SCORES[:-1]) / 2, (_KNOTS[1:] + _KNOTS[:-1]) / 2
    return np.array([np.interp(wanted, given, unit) for unit in np.eye(len(given))])


_SMOOTHER = _smoother()


def _mapped(sources: Array, images: Array, points: Array) -> tuple[Array, Array]:
    """Return the images of points, and the slopes there."""
    mapped, slopes = np.empty(points.shape), np.empty(points.shape)
    fill_mapped(sources, images, np.ascontiguousarray(points), mapped, slopes)
    return mapped, slopes


@dataclass(frozen=True, eq=False)
class Warp:
    """``table`` holds v at each knot of z, with a row for each coordinate."""

    table: Array

    @classmethod
    def linear(cls, centre: Array, scale: Array) -> "Warp":
        """Return the map v = centre + scale z."""
        return cls(centre[:, None] + scale[:, None] * _KNOTS)

    def refitted(self, v: Array, weights: Array, free: Array) -> "Warp":
        """Return the map with the coordinates marked ``free`` fitted to weighted points."""
        table = self.table.copy()
        for k in np.flatnonzero(free):
            order = np.argsort(v[k])
            levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            quantiles = np.interp(special.ndtr(_SCORES), levels, v[k, order])
            slopes = np.diff(quantiles) / np.diff(_SCORES)
            if slopes.min() > 1e-12 * np.abs(quantiles).max():
                rises = np.concatenate([[0], np.cumsum(np.exp(np.log(slopes) @ _SMOOTHER) * _STEP)])
                table[k] = quantiles[len(quantiles) // 2] + rises - rises[len(rises) // 2]
        return Warp(table)

    @cached_property
    def _knots(self) -> Array:
        return np.tile(_KNOTS, (len(self.table), 1))

    def forward(self, z: Array) -> tuple[Array, Array]:
        """Return v, and the slopes dv/dz."""
        return _mapped(self._knots, self.table, z)

    def backward(self, v: Array) -> tuple[Array, Array]:
        """Return z, and the slopes dv/dz."""
        z, slopes = _mapped(self.table, self._knots, v)
        return z, 1 / slopes
