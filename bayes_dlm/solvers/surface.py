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
    GLOBAL_SCALE,
    LOCAL_SCALE,
    NOISE,
    PARTIAL,
    PERIOD,
    SLAB_SCALE,
)
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.kalman.recursions.system import learns_V
from bayes_dlm.solvers.problem import Problem

STEP = 1e-30  # imaginary: differentiates the formulas that map parameters to x, exactly
_EDGE = 1e-6
_SMALLEST = 1e-100  # of a discount or a damping for one unit of time, so that products of them do not underflow
_FEWEST_CYCLES = 0.01
_BOUNDS = {DISCOUNT: (1e-3, 1), DAMPING: (1e-3, 1 - _EDGE), PARTIAL: (_EDGE - 1, 1 - _EDGE)}
_BOUNDS |= dict.fromkeys([GLOBAL_SCALE, SLAB_SCALE, LOCAL_SCALE], (_EDGE, 1 / _EDGE))


class Surface:
    """The log-likelihood as a function of z, where each free parameter is (z * unit) ** power."""

    def __init__(self, problem: Problem, scored: int) -> None:
        if any(p.role is LOCAL_SCALE and p.shape for p in problem.free):
            raise ValueError(
                "The local scales of a horseshoe have no useful maximum of the likelihood, which mle, profile and the "
                "search for a free period need. Use fit, with any period fixed; or give local_scale a number."
            )
        self.problem = problem
        self.scored = scored
        self.noise = np.array([p.role is NOISE for p in problem.free])
        self.periods = [k for k, p in enumerate(problem.free) if p.role is PERIOD]
        self.unit = np.array(
            [problem.default_prior(p).params["sigma"] if p.role is NOISE else 1.0 for p in problem.free]
        )
        self.power = np.array([2 // p.power if p.role is NOISE else 1 for p in problem.free])
        self.bounds = np.array([_BOUNDS.get(p.role, (-np.inf, np.inf)) for p in problem.free])
        if (gap := problem.usual_gap) != 1:  # discounts and dampings are climbed as those of a usual step
            rates = np.array([p.role in (DISCOUNT, DAMPING) for p in problem.free])
            self.power = np.where(rates, 1 / gap, self.power)
            self.bounds[rates, 0] = np.maximum(self.bounds[rates, 0], _SMALLEST**gap)
        for k, p in enumerate(problem.free):
            if p.role in (GLOBAL_SCALE, SLAB_SCALE):
                self.unit[k] = problem.typical_values()[p.name]
        self.unit[self.periods] = 1 / problem.duration
        self.power[self.periods] = -1
        self.bounds[self.periods] = _FEWEST_CYCLES, problem.duration / (2 + _EDGE)
        self.nudges = 1j * STEP * np.eye(len(self.unit) + 1, len(self.unit))  # the last row leaves z as it is
        # The scale can be concentrated out when every variance in the model is a multiple of a free one.
        known = problem.packed.system(problem.unknowns(self.values(np.where(self.noise, 0, self.ordinary()))))
        proper = isinstance(problem.spec.start, NormalStart) or learns_V(known)
        self.concentrated = self.noise.any() and not (proper or known.V.any() or known.W.any() or known.C0.any())

    def ordinary(self) -> Array:
        """Return a point in the middle of things."""
        typical = self.problem.typical_values()
        z = np.array(
            [
                0.5 if p.role is NOISE else 0.9 if p.role in (DISCOUNT, DAMPING) else typical[p.name]
                for p in self.problem.free
            ]
        )
        z[self.periods] = self.problem.duration / z[self.periods]
        return z

    def values(self, z: Array) -> dict[str, Any]:
        """Return the free parameters by name."""
        return {p.name: (z[..., k] * self.unit[k]) ** self.power[k] for k, p in enumerate(self.problem.free)}

    def moved(self, z: Array, values: Mapping[str, Any]) -> Array:
        """Return z with some of the parameters at other values."""
        moved = [
            values[p.name] ** (1 / self.power[k]) / self.unit[k] if p.name in values else z[k]
            for k, p in enumerate(self.problem.free)
        ]
        return np.array(moved, float)

    def __call__(self, z: Array) -> tuple[float, Array]:
        """Return the height and its gradient."""
        x = self.problem.unknowns(self.values(z + self.nudges), len(z) + 1)
        terms, _, x_bar = self.problem.solver.objective(self.problem.y, x[-1].real)
        return terms.sum(), x[:-1].imag @ x_bar / STEP

    def rescaled(self, z: Array) -> Array:
        """Move z to the best common scale, if that is free. By Euler's theorem, z'∇ = Σ e² / Q - scored."""
        if not self.concentrated:
            return z
        ratio = 1 + z[self.noise] @ self(z)[1][self.noise] / self.scored
        return np.where(self.noise, z * np.sqrt(ratio), z) if ratio > 0 else z

    def loss(self, z: Array, concentrate: bool = True) -> tuple[float, Array]:
        """Return minus the height and its gradient, at the best scale if ``concentrate``."""
        best = self.rescaled(z) if concentrate else z
        height, slope = self(best)
        stretch = np.divide(best, z, out=np.ones(len(z)), where=z != 0)
        return -height if np.isfinite(height) else 1e12, -slope * stretch

    def climb(self, z: Array, finely: bool = False) -> tuple[float, Array]:
        """Return the height and place of a nearby peak. Only a fine climb finds the best scale at every step."""
        from scipy.optimize import minimize

        options = {"ftol": 1e-11 if finely else 1e-5}
        found = minimize(
            self.loss, self.rescaled(z), (finely,), "L-BFGS-B", jac=True, bounds=self.bounds, options=options
        )
        return -found.fun, np.where(self.noise, np.abs(found.x), found.x)

    def starts(self, count: int) -> Iterator[Array]:
        """Yield the ordinary point, then random ones."""
        rng = np.random.default_rng(0)
        for number in range(count):
            z = self.ordinary()
            for k, p in enumerate(self.problem.free):
                if p.role is COEFFICIENT:
                    centre = self.problem.default_prior(p).params.get("mu", 0.0)
                    z[k] = centre + 0.1 * rng.standard_normal() * (number > 0)
                elif number and p.role is NOISE:
                    z[k] = np.exp(rng.uniform(-4, 0))
                elif number and p.role is not PERIOD:
                    z[k] = rng.uniform(-0.8 if p.role is PARTIAL else 0.6, 0.99)
            yield z

    def curvature(self, z: Array, inner: Array) -> Array:
        """Return minus the Hessian over the entries ``inner``, by differences of the exact gradient."""
        room = np.minimum(z - self.bounds[:, 0], self.bounds[:, 1] - z)
        sizes = np.minimum(1e-5 * np.where(self.noise, z, 1.0), room / 2)
        rows = [(self(z - step)[1] - self(z + step)[1])[inner] / (2 * step.sum()) for step in np.diag(sizes)[inner]]
        hessian = np.reshape(rows, (len(rows), len(rows)))
        return (hessian + hessian.T) / 2
