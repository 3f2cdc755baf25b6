"""Mixtures of multivariate Student-t's, and their fit to weighted points by EM."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.sampling.student_mixture import Students, factorise, fill_log_density, take_em_step

DOF = 10.0
_WIDE_DOF = 4.0
_LEAST_SHARE = 0.003
_INERTIA = 4.0  # the points that a component's last shape is worth in EM, and one more for each parameter


@dataclass(frozen=True, eq=False)
class Mixture:
    """Every array has a row for each component."""

    shares: Array
    centres: Array
    scales: Array  # matrices
    dof: Array
    modes: Array  # the number of the posterior's mode that the component is for

    @cached_property
    def _students(self) -> Students:
        return Students.of(self.shares, self.centres, self.scales, self.dof)

    def log_density(self, points: Array) -> Array:
        """Return the log density at each point."""
        terms, remoteness = np.empty((2, len(self.shares), points.shape[1]))
        found = np.empty(points.shape[1])
        fill_log_density(self._students, np.ascontiguousarray(points), terms, remoteness, found)
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, in the order of their components."""
        parts = []
        for k, number in enumerate(rng.multinomial(count, self.shares)):
            normal = self._students.roots[k] @ rng.standard_normal((self.centres.shape[1], number))
            parts.append(self.centres[k, :, None] + normal * np.sqrt(self.dof[k] / rng.chisquare(self.dof[k], number)))
        return np.concatenate(parts, axis=1)

    def refitted(self, points: Array, weights: Array, steps: int) -> "Mixture":
        """Return the mixture after some steps of EM. The weights add up to their effective number."""
        points, anchors = np.ascontiguousarray(points), self._students.scales
        fitted = Students(*(array.copy() for array in self._students))
        claims, pulls = np.empty((2, len(self.shares), len(weights)))
        for _ in range(steps):
            take_em_step(fitted, points, weights, anchors, _INERTIA + len(points), claims, pulls)
            shares = np.maximum(fitted.shares / fitted.shares.sum(), _LEAST_SHARE)
            fitted.shares[:] = shares / shares.sum()
            factorise(fitted)
        return replace(self, shares=fitted.shares, centres=fitted.centres, scales=fitted.scales)

    def split(self, rng: np.random.Generator) -> "Mixture":
        """Return the mixture with its weightiest component as two, a little apart in a random direction."""
        k = int(self.shares.argmax())
        direction = rng.standard_normal(self.centres.shape[1])
        shift = 0.5 * self._students.roots[k] @ direction / np.linalg.norm(direction)
        rows = np.append(np.arange(len(self.shares)), k)
        shares, centres, scales = self.shares[rows], self.centres[rows], self.scales[rows]
        shares[[k, -1]] /= 2
        centres[[k, -1]] += [shift, -shift]
        scales[[k, -1]] -= np.outer(shift, shift)
        return Mixture(shares, centres, scales, self.dof[rows], self.modes[rows])

    def mapped(self, centres: Array, slopes: Array) -> "Mixture":
        """Return the mixture after a map of each coordinate, to first order. The arguments have a column for each."""
        return replace(self, centres=centres.T, scales=self.scales * slopes.T[:, :, None] * slopes.T[:, None, :])

    def widened(self, factor: float) -> "Mixture":
        """Return one wide component with heavy tails for each mode, and more weight on the minor modes."""
        modes = np.arange(self.modes.max() + 1)
        parts = self.shares * (self.modes == modes[:, None])
        masses = parts.sum(axis=1)
        parts /= masses[:, None]
        centres = parts @ self.centres
        gaps = self.centres - centres[self.modes]
        scales = np.einsum("mk,kij->mij", parts, self.scales + gaps[:, :, None] * gaps[:, None, :])
        shares = np.sqrt(masses) / np.sqrt(masses).sum()
        return Mixture(shares, centres, factor * scales, np.full(len(modes), _WIDE_DOF), modes)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Return the mixture in which another has that share."""
        return Mixture(
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.scales, other.scales]),
            np.concatenate([self.dof, other.dof]),
            np.concatenate([self.modes, other.modes]),
        )
