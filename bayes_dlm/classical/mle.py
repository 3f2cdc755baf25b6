"""Maximum likelihood.

The search runs on each noise's sigma, with its sign left free, so that zero is an ordinary point. Noises
that end up there are then set to exactly zero, and Newton's method finishes the rest.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm.kalman.jit import Array
from bayes_dlm.messages import whole
from bayes_dlm.spec.parameters import COEFFICIENT, DAMPING, DISCOUNT, NOISE, PARTIAL, PERIOD, complete
from bayes_dlm.spec.problem import Problem
from bayes_dlm.spec.starts import NormalStart

_STEP = 1e-30  # imaginary: differentiates the formulas that map parameters to x, exactly
_EDGE = 1e-6
_BOUNDS = {
    DISCOUNT: (1e-3, 1),
    DAMPING: (1e-3, 1 - _EDGE),
    PERIOD: (2 + _EDGE, np.inf),
    PARTIAL: (_EDGE - 1, 1 - _EDGE),
}
_SAME_HEIGHT = 1e-7
_NEWTON_STEPS = 6


class Optimum(NamedTuple):
    """The highest point found. ``values`` has the free parameters; ``params`` all that follows from them."""

    values: dict[str, float]
    params: dict[str, float]
    std_errors: dict[str, float]
    loglik: float
    boundary: list[str]
    converged: bool


class _Surface:
    """The log-likelihood as a function of z: each sigma over a typical size, and the rest as they are."""

    def __init__(self, problem: Problem, scored: int) -> None:
        self.problem, self.scored = problem, scored
        self.noise = np.array([p.role is NOISE for p in problem.free])
        self.unit = np.array(
            [problem.default_prior(p).params["sigma"] if p.role is NOISE else 1.0 for p in problem.free]
        )
        self.power = np.array([2 // p.power if p.role is NOISE else 1 for p in problem.free])
        self.bounds = np.array([_BOUNDS.get(p.role, (-np.inf, np.inf)) for p in problem.free])
        self.nudges = 1j * _STEP * np.eye(len(self.unit) + 1, len(self.unit))  # the last row leaves z as it is
        # The scale can be concentrated out when every variance in the model is a multiple of a free one.
        known = problem.packed.system(problem.unknowns(self.values(np.where(self.noise, 0, self.ordinary()))))
        proper = isinstance(problem.spec.start, NormalStart) or known.learning[0]
        self.concentrated = self.noise.any() and not (proper or known.V.any() or known.W.any())

    def ordinary(self) -> Array:
        typical = self.problem.typical_values()
        return np.array(
            [0.5 if p.role is NOISE else 0.9 if p.role is DISCOUNT else typical[p.name] for p in self.problem.free]
        )

    def values(self, z: Array) -> dict[str, Any]:
        return {p.name: (z[..., k] * self.unit[k]) ** self.power[k] for k, p in enumerate(self.problem.free)}

    def __call__(self, z: Array) -> tuple[float, Array]:
        x = self.problem.unknowns(self.values(z + self.nudges), len(z) + 1)
        terms, _, x_bar = self.problem.likelihood(x[-1].real)
        return terms.sum(), x[:-1].imag @ x_bar / _STEP

    def rescaled(self, z: Array) -> Array:
        """Move z to the best common scale, if that is free. By Euler's theorem, z'∇ = Σ e² / Q - scored."""
        if not self.concentrated:
            return z
        ratio = 1 + z[self.noise] @ self(z)[1][self.noise] / self.scored
        return np.where(self.noise, z * np.sqrt(ratio), z) if ratio > 0 else z

    def loss(self, z: Array, concentrate: bool = True) -> tuple[float, Array]:
        best = self.rescaled(z) if concentrate else z
        height, slope = self(best)
        stretch = np.divide(best, z, out=np.ones(len(z)), where=z != 0)
        return -height if np.isfinite(height) else 1e12, -slope * stretch

    def starts(self, count: int) -> Iterator[Array]:
        rng, n = np.random.default_rng(0), len(self.problem.y)
        for number in range(count):
            z = self.ordinary()
            for k, p in enumerate(self.problem.free):
                if p.role is COEFFICIENT:
                    z[k] = self.problem.default_prior(p).params.get("mu", 0.0) + 0.1 * rng.standard_normal() * (
                        number > 0
                    )
                elif number and p.role is not PERIOD:
                    z[k] = (
                        np.exp(rng.uniform(-4, 0))
                        if p.role is NOISE
                        else rng.uniform(-0.8 if p.role is PARTIAL else 0.6, 0.99)
                    )
            for k in (k for k, p in enumerate(self.problem.free) if p.role is PERIOD):
                trials = [
                    np.where(np.arange(len(z)) == k, period, z) for period in np.geomspace(2.1, max(n / 2, 4), 80)
                ]
                z = min(trials, key=lambda trial: self.loss(trial)[0])
            yield z

    def curvature(self, z: Array, inner: Array) -> Array:
        """Return minus the Hessian over the entries ``inner``, by differences of the exact gradient."""
        room = np.minimum(z - self.bounds[:, 0], self.bounds[:, 1] - z)
        sizes = np.minimum(1e-5 * np.where(self.noise, z, 1.0), room / 2)
        rows = [(self(z - step)[1] - self(z + step)[1])[inner] / (2 * step.sum()) for step in np.diag(sizes)[inner]]
        hessian = np.reshape(rows, (len(rows), len(rows)))
        return (hessian + hessian.T) / 2


def _finish(surface: _Surface, z: Array) -> tuple[Array, Array, Array, bool]:
    """Settle z on the boundary and polish it; also return what is inside, its covariance, and success."""
    for _ in range(_NEWTON_STEPS):
        height = surface(z)[0]
        for k in np.argsort(z):
            trial = z * (np.arange(len(z)) != k)
            if surface.noise[k] and z[k] and surface(trial)[0] > height - _SAME_HEIGHT:
                z = trial
        inner = np.where(surface.noise, z > 0, (z > surface.bounds[:, 0]) & (z < surface.bounds[:, 1]))
        information, (height, slope) = surface.curvature(z, inner), surface(z)
        if inner.any() and not np.linalg.eigvalsh(information).min() > 0:
            return z, inner, np.full(information.shape, np.nan), np.abs(slope[inner]).max() < 1e-2
        cov, trial = np.linalg.inv(information), z.copy()
        trial[inner] += cov @ slope[inner]
        gain, trial = slope @ (trial - z) / 2, np.clip(np.where(surface.noise, np.abs(trial), trial), *surface.bounds.T)
        if gain < 1e-15 or not surface(trial)[0] >= height - 1e-10:
            break
        z = trial
    return z, inner, cov, gain < 1e-4


def maximise(problem: Problem, starts: int) -> Optimum:
    """Maximise the likelihood over the free parameters, from several starts. Priors play no part."""
    from scipy.optimize import minimize

    problem.check_self_contained()
    run = problem.check(estimating=True)
    if not problem.free:
        return Optimum({}, {}, {}, float(np.nansum(run.terms)), [], True)
    surface = _Surface(problem, int(run.scored.sum()))
    if surface.noise.any():
        problem.check_noise(run)
    options = {"jac": True, "method": "L-BFGS-B", "bounds": surface.bounds}
    # Each start is moved to its best scale once. Only the last climb pays for doing so at every step.
    firsts = map(surface.rescaled, surface.starts(whole("starts", starts)))
    climbs = [minimize(surface.loss, z, (False,), options={"ftol": 1e-5}, **options) for z in firsts]
    best = minimize(
        surface.loss,
        surface.rescaled(min(climbs, key=lambda climb: climb.fun).x),
        options={"ftol": 1e-11},
        **options,
    )
    z = surface.rescaled(np.where(surface.noise, np.abs(best.x), best.x))
    if not np.isfinite(surface(z)[0]):
        raise ValueError(
            "The likelihood could not be evaluated from any start. Try model.filter at typical values to see why."
        )
    z, inner, cov, converged = _finish(surface, z)

    values = {name: float(value) for name, value in surface.values(z).items()}
    every, nudged = (
        complete(problem.parameters, values),
        complete(problem.parameters, surface.values(z + surface.nudges[:-1][inner])),
    )
    params = {name: float(every[name]) for name, value in nudged.items() if np.ndim(value)}
    slopes = {name: nudged[name].imag / _STEP for name in params}
    errors = {name: float(np.sqrt(slope @ cov @ slope)) if slope.any() else np.nan for name, slope in slopes.items()}
    boundary = [p.name for p, inside in zip(problem.free, inner, strict=True) if not inside]
    return Optimum(values, params, errors, float(surface(z)[0]), boundary, bool(converged))


def profile(problem: Problem, grid: dict[str, Any], starts: int = 2) -> pd.DataFrame:
    """Return the log-likelihood at each point of a grid, maximised over the parameters still free."""
    if not grid or not all(np.ndim(values) == 1 and len(values) for values in grid.values()):
        raise ValueError("Give one or more parameters a list of values each, like level_discount=[0.8, 0.9, 1].")
    rows = []
    for point in product(*grid.values()):
        held = problem.part(slice(None), problem.spec.replace(**dict(zip(grid, point, strict=True))))
        terms = held.likelihood(held.unknowns(held.typical_values()))[0]
        best = maximise(held, starts) if np.isfinite(terms).all() else None
        rows.append(
            {
                **dict(zip(grid, point, strict=True)),
                "loglik": best.loglik if best else -np.inf,
                **(best.values if best else {}),
            }
        )
    return pd.DataFrame(rows).set_index(list(grid))
