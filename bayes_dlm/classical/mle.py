"""Maximum likelihood.

After the search, noises that ended near zero are set to exactly zero, and Newton's method finishes the rest.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.components.parameters import COEFFICIENT, DAMPING, PERIOD, complete
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.flat_start import correction
from bayes_dlm.solvers.modes import Peak, find_peaks, highest, with_guesses
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.surface import STEP, Surface

_SAME_HEIGHT = 1e-7
_REAL_RIVAL = 3.0  # a peak this much lower has a twentieth of the likelihood
_NEWTON_STEPS = 6


class Optimum(NamedTuple):
    """The highest point found. ``values`` has the free parameters; ``params`` all that follows from them."""

    values: dict[str, float]
    params: dict[str, float]
    std_errors: dict[str, float]
    loglik: float
    boundary: list[str]
    converged: bool
    second_mode: str = ""  # a message, if another peak is nearly as high


def _second_mode(surface: Surface, z: Array, other: Peak | None) -> str:
    if other is None or (drop := surface(z)[0] - other.height) > _REAL_RIVAL:
        return ""
    names = [surface.problem.free[k].name for k in surface.periods]
    values = surface.values(other.z)
    return (
        f"The likelihood has a second mode at {listing(f'{name} = {values[name]:.4g}' for name in names)}, whose log "
        f"is only {max(drop, 0):.1f} lower. The standard errors describe the first mode alone. See profile."
    )


def _finish(surface: Surface, z: Array) -> tuple[Array, Array, Array, bool]:
    """Settle z on the boundary and polish it; also return what is inside, its covariance, and success."""
    for _ in range(_NEWTON_STEPS):
        height = surface(z)[0]
        for k in np.argsort(z):
            trial = z * (np.arange(len(z)) != k)
            if surface.noise[k] and z[k] and surface(trial)[0] > height - _SAME_HEIGHT:
                z = trial
        inner = np.where(surface.noise, z > 0, (z > surface.bounds[:, 0]) & (z < surface.bounds[:, 1]))
        information = surface.curvature(z, inner)
        (height, slope) = surface(z)
        if inner.any() and not np.linalg.eigvalsh(information).min() > 0:
            return z, inner, np.full(information.shape, np.nan), np.abs(slope[inner]).max() < 1e-2
        cov = np.linalg.inv(information)
        trial = z.copy()
        trial[inner] += cov @ slope[inner]
        gain = slope @ (trial - z) / 2
        trial = np.clip(np.where(surface.noise, np.abs(trial), trial), *surface.bounds.T)
        if gain < 1e-15 or not surface(trial)[0] >= height - 1e-10:
            break
        z = trial
    return z, inner, cov, gain < 1e-4


def maximise(problem: Problem, starts: int) -> Optimum:
    """Maximise the likelihood over the free parameters, from several starts. Priors play no part."""
    Filter.of(problem.solver, "mle")
    problem.check_self_contained()
    run = problem.check(estimating=True)
    if not problem.free:
        return Optimum({}, {}, {}, problem.loglik(run), [], True)
    surface = Surface(problem, int(run.scored.sum()))
    if surface.noise.any():
        problem.check_noise(run)
    best, rival = highest(surface, with_guesses(surface, find_peaks(surface, whole("starts", starts))))
    z = surface.rescaled(best.z)
    if not np.isfinite(surface(z)[0]):
        raise ValueError(
            "The likelihood could not be evaluated from any start. Try model.filter at typical values to see why."
        )
    z, inner, cov, converged = _finish(surface, z)

    values = {name: float(value) for name, value in surface.values(z).items()}
    every = complete(problem.parameters, values)
    nudged = complete(problem.parameters, surface.values(z + surface.nudges[:-1][inner]))
    params = {name: float(every[name]) for name, value in nudged.items() if np.ndim(value)}
    slopes = {name: nudged[name].imag / STEP for name in params}
    errors = {name: float(np.sqrt(slope @ cov @ slope)) if slope.any() else np.nan for name, slope in slopes.items()}
    boundary = [p.name for p, inside in zip(problem.free, inner, strict=True) if not inside]
    loglik = float(problem.likelihood(problem.unknowns(values))[0].sum() + problem.log_jacobian[run.scored].sum())
    return Optimum(values, params, errors, loglik, boundary, bool(converged), _second_mode(surface, z, rival))


def profile(problem: Problem, grid: dict[str, Any], starts: int = 2) -> pd.DataFrame:
    """Return the log-likelihood at each point of a grid, maximised over the parameters still free.

    It is the likelihood that ``maximise`` climbs, shifted so that its highest value is that model's ``loglik``.
    """
    if not grid or not all(np.ndim(values) == 1 and len(values) for values in grid.values()):
        raise ValueError("Give one or more parameters a list of values each, like level_discount=[0.8, 0.9, 1].")
    Filter.of(problem.solver, "profile")
    problem.check_densities("profile")
    reshaped = any(p.role in (COEFFICIENT, DAMPING, PERIOD) and (p.free or p.name in grid) for p in problem.parameters)
    rows = []
    corrections = []
    starts_flat = set()
    for point in product(*grid.values()):
        row: dict[str, Any] = dict(zip(grid, point, strict=True))
        held = problem.replace(**row)
        possible = np.isfinite(held.likelihood(held.unknowns(held.typical_values()))[0]).all()
        best = maximise(held, starts) if possible else None
        rows.append(row | ({"loglik": best.loglik, **best.values} if best else {"loglik": -np.inf}))
        corrections.append(correction(held, held.unknowns(best.values)) if best and reshaped else 0.0)
        starts_flat.add(tuple(held.layout.stationary))
    if len(starts_flat) > 1 and not isinstance(problem.spec.start, NormalStart):
        warn(
            "A damping of 1 makes a cycle start flat, so those rows cannot be compared with the others. "
            "Give their estimates from mle to compare."
        )
    table = pd.DataFrame(rows).set_index(list(grid))
    table["loglik"] += corrections
    table["loglik"] -= corrections[table["loglik"].argmax()]
    return table
