"""The log-likelihood as a surface that an optimiser can climb.

Each noise is its sigma, with the sign left free, so that zero is an ordinary point. Each period is the number
of cycles in the series, on which scale its modes are about one apart.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import (
    COEFFICIENT,
    DAMPING,
    DISCOUNT,
    DISPERSION,
    GLOBAL_SCALE,
    LOCAL_SCALE,
    NOISE,
    PARTIAL,
    PERIOD,
    SLAB_SCALE,
)
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.kalman.recursions.system import learns_V
from bayes_dlm.solvers.coordinates import Coordinates
from bayes_dlm.solvers.problem import Problem

STEP = 1e-30  # imaginary: differentiates the formulas that map parameters to x, exactly
_EDGE = 1e-6
_SMALLEST = 1e-100  # of a discount or a damping for one unit of time, so that products of them do not underflow
_FEWEST_CYCLES = 0.01
_BOUNDS = {DISCOUNT: (1e-3, 1), DAMPING: (1e-3, 1 - _EDGE), PARTIAL: (_EDGE - 1, 1 - _EDGE)}
_BOUNDS |= dict.fromkeys([GLOBAL_SCALE, SLAB_SCALE, LOCAL_SCALE], (_EDGE, 1 / _EDGE))


class Surface:
    """The log-likelihood as a function of z, where each free parameter is (z * unit) ** power.

    Attributes
    ----------
    leader : array of int
        For each coordinate, the noise with which it changes sign, grows and vanishes; or itself. Only a Cholesky
        factor has coordinates that follow another.
    """

    is_rough = False  # whether a quick climb may stop so far below its peak that the next best need a fine one too

    def __init__(self, problem: Problem, scored: int) -> None:
        if any(p.role is LOCAL_SCALE and p.shape for p in problem.free):
            raise ValueError(
                "The local scales of a horseshoe have no useful maximum of the likelihood, which mle, profile and the "
                "search for a free period need. Use fit, with any period fixed; or give local_scale a number."
            )
        self.problem = problem
        self.scored = scored
        self.coordinates = Coordinates(problem.free)
        self._lay_out()
        self.scaling = self.noise[self.leader]
        self.nudges = 1j * STEP * np.eye(len(self.unit) + 1, len(self.unit))  # the last row leaves z as it is
        self.concentrated = self._has_free_scale()

    def _lay_out(self) -> None:
        problem, free = self.problem, self.coordinates.parameters
        self.noise = np.array([p.role is NOISE for p in free])
        self.leader = np.arange(len(free))
        self.periods = [k for k, p in enumerate(free) if p.role is PERIOD]
        self.unit = np.where(self.noise, self._noise_units(), 1.0)
        self.power = np.array([2 // p.power if p.role is NOISE else 1 for p in free])
        self.bounds = np.array([_BOUNDS.get(p.role, (-np.inf, np.inf)) for p in free])
        if (gap := problem.usual_gap) != 1:  # discounts and dampings are climbed as those of a usual step
            rates = np.array([p.role in (DISCOUNT, DAMPING) for p in free])
            self.power = np.where(rates, 1 / gap, self.power)
            self.bounds[rates, 0] = np.maximum(self.bounds[rates, 0], _SMALLEST**gap)
        for k, p in enumerate(free):
            if p.role in (GLOBAL_SCALE, SLAB_SCALE):
                self.unit[k] = problem.typical_values()[p.name]
        self.unit[self.periods] = 1 / problem.duration
        self.power[self.periods] = -1
        self.bounds[self.periods] = _FEWEST_CYCLES, problem.duration / (2 + _EDGE)

    def _noise_units(self) -> Array:
        """Return a usual sigma for each coordinate that is a noise, and anything for the others."""
        problem = self.problem
        return np.array([problem.default_prior(p).params["sigma"] if p.role is NOISE else 1.0 for p in problem.free])

    def _has_free_scale(self) -> bool:
        """Return whether the scale can be concentrated out, as every variance is a multiple of a free one."""
        known = self.problem.packed.system(self.unknowns(np.where(self.scaling, 0, self.ordinary())))
        proper = isinstance(self.problem.spec.start, NormalStart) or learns_V(known)
        return bool(self.noise.any() and not (proper or known.V.any() or known.W.any() or known.C0.any()))

    def ordinary(self) -> Array:
        """Return a point in the middle of things."""
        typical = self.coordinates.rows(self.problem.typical_values())
        z = np.array(
            [
                0.5 if p.role is NOISE else 0.9 if p.role in (DISCOUNT, DAMPING) else typical[k]
                for k, p in enumerate(self.coordinates.parameters)
            ]
        )
        z[self.periods] = self.problem.duration / z[self.periods]
        return z

    def values(self, z: Array) -> dict[str, Any]:
        """Return the free parameters by name."""
        return self.coordinates.named([(z[..., k] * self.unit[k]) ** self.power[k] for k in range(len(self.unit))])

    def unknowns(self, z: Array) -> Array:
        """Return x for z, or for each of its rows."""
        with np.errstate(invalid="ignore", divide="ignore"):  # a sigma of zero has no correlations, and x needs none
            return self.problem.unknowns(self.values(z), len(z) if z.ndim > 1 else None)

    def moved(self, z: Array, values: Mapping[str, Any]) -> Array:
        """Return z with some of the parameters at other values."""
        rows = self.coordinates.rows(values)
        moved = [
            rows[k] ** (1 / self.power[k]) / self.unit[k] if p.name in values else z[k]
            for k, p in enumerate(self.coordinates.parameters)
        ]
        return np.array(moved, float)

    def folded(self, z: Array) -> Array:
        """Return the point with the same model and no negative noise."""
        return np.where(self.scaling & np.signbit(z[self.leader]), -z, z)

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the height and its gradient."""
        x = self.unknowns(z + self.nudges)
        terms, _, x_bar = self.problem.solver.objective(self.problem.y, x[-1].real)
        return terms.sum(), x[:-1].imag @ x_bar / STEP

    def rescaled(self, z: Array) -> Array:
        """Move z to the best common scale, if that is free. By Euler's theorem, z'∇ = Σ e² / Q - scored."""
        if not self.concentrated:
            return z
        ratio = 1 + z[self.scaling] @ self(z)[1][self.scaling] / self.scored
        return np.where(self.scaling, z * np.sqrt(ratio), z) if ratio > 0 else z

    def loss(self, z: Array, concentrate: bool = True) -> tuple[float, Array]:
        """Return minus the height and its gradient, at the best scale if ``concentrate``."""
        best = self.rescaled(z) if concentrate else z
        height, slope = self(best)
        stretch = np.divide(best, z, out=np.ones(len(z)), where=z != 0)[self.leader]
        return -height if np.isfinite(height) else 1e12, -slope * stretch

    def climb(self, z: Array, finely: bool = False) -> tuple[float, Array]:
        """Return the height and place of a nearby peak. Only a fine climb finds the best scale at every step."""
        from scipy.optimize import minimize

        options = {"ftol": 1e-11 if finely else 1e-5}
        found = minimize(
            self.loss, self.rescaled(z), (finely,), "L-BFGS-B", jac=True, bounds=self.bounds, options=options
        )
        return -found.fun, self.folded(found.x)

    def starts(self, count: int) -> Iterator[Array]:
        """Yield the ordinary point, then random ones."""
        rng = np.random.default_rng(0)
        for number in range(count):
            z = self.ordinary()
            for k, p in enumerate(self.coordinates.parameters):
                if p.role is COEFFICIENT:
                    centre = self.problem.default_prior(p).params.get("mu", 0.0)
                    z[k] = centre + 0.1 * rng.standard_normal() * (number > 0)
                elif number and p.role is not PERIOD:
                    z[k] = self._scattered(k, rng)
            yield z

    def _scattered(self, k: int, rng: np.random.Generator) -> float:
        if self.noise[k]:
            return float(np.exp(rng.uniform(-4, 0)))
        return rng.uniform(-0.8 if self.coordinates.parameters[k].role is PARTIAL else 0.6, 0.99)

    def guesses(self) -> list[Array]:
        """Return further points, of which the best are worth a climb."""
        return []

    def curvature(self, z: Array, inner: Array) -> Array:
        """Return minus the Hessian over the entries ``inner``, by differences of the exact gradient."""
        room = np.minimum(z - self.bounds[:, 0], self.bounds[:, 1] - z)
        sizes = np.minimum(1e-5 * np.where(self.noise, z, 1.0), room / 2)
        rows = [(self(z - step)[1] - self(z + step)[1])[inner] / (2 * step.sum()) for step in np.diag(sizes)[inner]]
        hessian = np.reshape(rows, (len(rows), len(rows)))
        return (hessian + hessian.T) / 2


class LaplaceSurface(Surface):
    """That of Laplace's likelihood. Counts have no free scale, and a dispersion enters by its square, like a sigma."""

    def _lay_out(self) -> None:
        super()._lay_out()
        self.noise |= [p.role is DISPERSION for p in self.problem.free]

    def _noise_units(self) -> Array:
        """Return what each component suggests. The solver's default priors are too narrow to search by."""
        problem = self.problem
        scale = problem.family.scale(problem.y, False)
        return np.array(
            [p.default_prior(scale, problem.data).params["sigma"] if p.role is NOISE else 1.0 for p in problem.free]
        )

    def _has_free_scale(self) -> bool:
        return False
