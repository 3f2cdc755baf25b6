"""Mixtures of multivariate Student-t's, and their fit to weighted points by EM."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayes_dlm.kalman.jit import Array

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
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.scales)

    @cached_property
    def _whitening(self) -> Array:
        """The matrices that take a gap from each centre to one whose square is the distance over the dof."""
        return np.linalg.inv(self._roots) / np.sqrt(self.dof)[:, None, None]

    @cached_property
    def _log_peaks(self) -> Array:
        """Each component's share times its density at its centre, as a log."""
        size, dof = self.centres.shape[1], self.dof
        return (
            np.log(self.shares)
            + special.gammaln((dof + size) / 2)
            - special.gammaln(dof / 2)
            - size / 2 * np.log(np.pi * dof)
            - np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        )

    def _terms(self, points: Array) -> tuple[Array, Array]:
        """Return each component's share times its density, as a log; and 1 + its squared distance over its dof."""
        standard = self._whitening @ (points - self.centres[:, :, None])
        remoteness = np.einsum("kdn,kdn->kn", standard, standard)
        remoteness += 1
        terms = np.log(remoteness)
        terms *= -(self.dof[:, None] + len(points)) / 2
        terms += self._log_peaks[:, None]
        return terms, remoteness

    def log_density(self, points: Array) -> Array:
        """Return the log density at each point."""
        terms = self._terms(points)[0]
        if len(terms) == 1:
            return terms[0]
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, in the order of their components."""
        parts = []
        for k, number in enumerate(rng.multinomial(count, self.shares)):
            normal = self._roots[k] @ rng.standard_normal((self.centres.shape[1], number))
            parts.append(self.centres[k, :, None] + normal * np.sqrt(self.dof[k] / rng.chisquare(self.dof[k], number)))
        return np.concatenate(parts, axis=1)

    def refitted(self, points: Array, weights: Array, steps: int) -> "Mixture":
        """Return the mixture after some steps of EM. The weights add up to their effective number."""
        size = len(points)
        inertia = _INERTIA + size
        fitted = self
        for _ in range(steps):
            terms, remoteness = fitted._terms(points)
            claims = np.exp(terms - terms.max(axis=0))
            claims *= weights / claims.sum(axis=0)
            counts = claims.sum(axis=1)
            pulls = claims * (1 + size / self.dof[:, None]) / remoteness  # a t discounts its remote points
            centres = (pulls @ points.T + fitted.centres) / (pulls.sum(axis=1) + 1)[:, None]
            gaps = points - centres[:, :, None]
            scatter = (gaps * pulls[:, None, :]) @ gaps.transpose(0, 2, 1)
            scales = (scatter + inertia * self.scales) / (counts + inertia)[:, None, None]
            shares = np.maximum(counts / counts.sum(), _LEAST_SHARE)
            fitted = replace(fitted, shares=shares / shares.sum(), centres=centres, scales=scales)
        return fitted

    def split(self, rng: np.random.Generator) -> "Mixture":
        """Return the mixture with its weightiest component as two, a little apart in a random direction."""
        k = int(self.shares.argmax())
        direction = rng.standard_normal(self.centres.shape[1])
        shift = 0.5 * self._roots[k] @ direction / np.linalg.norm(direction)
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
