"""Maximum likelihood.

After the search, noises that ended near zero are set to exactly zero, and Newton's method finishes the rest.
"""

from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import is_number, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing, warn
from bayes_dlm.components.parameters import COEFFICIENT, DAMPING, LOADING, PERIOD, SHARE, complete
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.joint import estimates
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.joint.surface import JointSurface
from bayes_dlm.solvers.abilities import Approximate, Filter
from bayes_dlm.solvers.flat_start import correction
from bayes_dlm.solvers.modes import Peak, find_peaks, highest, with_guesses
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.surface import STEP, LaplaceSurface, Surface

_SAME_HEIGHT = 1e-7
_REAL_RIVAL = 3.0  # a peak this much lower has a twentieth of the likelihood
_NEWTON_STEPS = 6
_RESHAPING = (COEFFICIENT, DAMPING, LOADING, PERIOD)  # the roles that are in F or G


class Optimum(NamedTuple):
    """The highest point found.

    ``values`` fix the free parameters in ``model.replace``. ``params`` has every number that follows from them.
    """

    x: Array
    values: dict[str, Any]
    params: dict[str, float]
    std_errors: dict[str, float]
    loglik: float
    boundary: list[str]
    converged: bool
    second_mode: str = ""  # a message, if another peak is nearly as high


def _second_mode(surface: Surface, z: Array, other: Peak | None) -> str:
    if other is None or (drop := surface(z)[0] - other.height) > _REAL_RIVAL:
        return ""
    names = [surface.coordinates.names[k] for k in surface.periods]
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
            trial = z * (surface.leader != k)
            if surface.noise[k] and z[k] and surface(trial)[0] > height - _SAME_HEIGHT:
                z = trial
        inner = np.where(
            surface.scaling, z[surface.leader] > 0, (z > surface.bounds[:, 0]) & (z < surface.bounds[:, 1])
        )
        information = surface.curvature(z, inner)
        (height, slope) = surface(z)
        if inner.any() and not np.linalg.eigvalsh(information).min() > 0:
            return z, inner, np.full(information.shape, np.nan), np.abs(slope[inner]).max() < 1e-2
        cov = np.linalg.inv(information)
        trial = z.copy()
        trial[inner] += cov @ slope[inner]
        gain = slope @ (trial - z) / 2
        trial = np.clip(surface.folded(trial), *surface.bounds.T)
        if gain < 1e-15 or not surface(trial)[0] >= height - 1e-10:
            break
        z = trial
    return z, inner, cov, gain < 1e-4


def _check_likelihood(problem: Problem, action: str) -> None:
    """Refuse a model that has neither a likelihood in closed form nor Laplace's."""
    if not isinstance(problem.solver, Approximate):
        Filter.of(problem.solver, action)


def _log_density(problem: Problem, x: Array) -> float:
    """Return the sum of the one-step terms, or Laplace's approximation to it, on the scale of the model."""
    if isinstance(problem.solver, Approximate):
        return problem.solver.approximate_loglik(x)
    return float(problem.likelihood(x)[0].sum())


def _surface(problem: Problem, scored: int) -> Surface:
    if isinstance(problem, StackedProblem):
        surface = JointSurface(problem, scored)
        if surface.concentrated:
            estimates.check_bounded(problem)
        return surface
    return (LaplaceSurface if isinstance(problem.solver, Approximate) else Surface)(problem, scored)


def _numbers(surface: Surface, zs: Array) -> dict[str, Array]:
    """Return each number that follows from the free parameters, for each row of zs."""
    problem = surface.problem
    with np.errstate(invalid="ignore", divide="ignore"):  # a sigma of zero has no correlations
        every = complete(problem.parameters, surface.values(zs))
    entries = estimates.entries_of(problem, every) if isinstance(problem, StackedProblem) else {}
    return entries | {name: value for name, value in every.items() if np.ndim(value) == 1}


def _reported(surface: Surface, z: Array, inner: Array, cov: Array) -> tuple[dict, dict, list[str]]:
    """Return those numbers at z, their standard errors, and the names of those on the boundary."""
    problem, coordinates = surface.problem, surface.coordinates
    params = {name: float(value[0]) for name, value in _numbers(surface, z[None]).items()}
    slopes = {name: value.imag / STEP for name, value in _numbers(surface, z + surface.nudges[:-1][inner]).items()}
    errors = {name: float(np.sqrt(slope @ cov @ slope)) if slope.any() else np.nan for name, slope in slopes.items()}
    correlated = [p.stem for p in problem.free if p.role is SHARE]
    at_an_end = [(coordinates.names[k], coordinates.parameters[k]) for k in np.flatnonzero(~inner)]
    boundary = [name for name, p in at_an_end if not (p.shape and p.stem in correlated)]
    for stem in dict.fromkeys(p.stem for _, p in at_an_end if p.shape and p.stem in correlated):
        ends = estimates.on_the_boundary(cast(StackedProblem, problem), params, stem)
        params, errors = params | ends, errors | dict.fromkeys(ends, np.nan)
        boundary += list(ends) or [f"{stem}_corr"]  # a matrix can be singular without any one entry at ±1
    return params, errors, boundary


def maximise(problem: Problem, starts: int) -> Optimum:
    """Maximise the likelihood over the free parameters, from several starts. Priors play no part."""
    _check_likelihood(problem, "mle")
    problem.check_self_contained()
    run = problem.check(estimating=True)
    if not problem.free:
        x = problem.fixed("mle")
        loglik = _log_density(problem, x) if isinstance(problem.solver, Approximate) else problem.loglik(run)
        return Optimum(x, {}, {}, {}, loglik, [], True)
    surface = _surface(problem, int(run.scored.sum()))
    if surface.noise.any():
        problem.check_noise(run)
    best, rival = highest(surface, with_guesses(surface, find_peaks(surface, whole("starts", starts))))
    z = surface.rescaled(best.z)
    if not np.isfinite(surface(z)[0]):
        raise ValueError(
            "The likelihood could not be evaluated from any start. Try model.filter at typical values to see why."
        )
    z, inner, cov, converged = _finish(surface, z)

    if isinstance(problem, StackedProblem):
        x, values = surface.unknowns(z), estimates.as_arguments(problem, surface.values(z))
    else:
        values = {name: float(value) for name, value in surface.values(z).items()}
        x = problem.unknowns(values)
    params, errors, boundary = _reported(surface, z, inner, cov)
    loglik = float(_log_density(problem, x) + problem.log_jacobian[run.scored].sum())
    return Optimum(x, values, params, errors, loglik, boundary, bool(converged), _second_mode(surface, z, rival))


def _columns(problem: Problem, best: Optimum) -> dict[str, float]:
    """Return the estimates that a profile lists: for several series, each entry and each correlation."""
    if problem.view.series is None:
        return best.values
    names = {f"{p.stem}_corr" if p.role is SHARE else p.name for p in problem.free}
    return {
        name: value
        for name, value in best.params.items()
        if name in names or name.startswith(tuple(f"{n}[" for n in names))
    }


class Profiled(NamedTuple):
    """What `Profile` shows."""

    table: pd.DataFrame
    best: dict[str, Any]  # the highest row, as ``model.replace`` takes it
    is_laplace: bool


def profile(problem: Problem, grid: dict[str, Any], starts: int = 2) -> Profiled:
    """Return the log-likelihood at each point of a grid, maximised over the parameters still free.

    It is the likelihood that ``maximise`` climbs, shifted so that its highest value is that model's ``loglik``.
    """
    if not grid or not all(np.ndim(values) == 1 and len(values) for values in grid.values()):
        raise ValueError("Give one or more parameters a list of values each, like level_discount=[0.8, 0.9, 1].")
    if problem.view.series is not None and (entries := [name for name in grid if name.endswith("]")]):
        raise ValueError(
            f"profile cannot hold {entries[0]} alone, as a model fixes a whole noise or none of it. Name a parameter "
            "that model.replace takes; or fix the loadings in another model, and use likelihood_ratio."
        )
    _check_likelihood(problem, "profile")
    problem.check_densities("profile")
    reshaped = "loadings" in grid or any(
        p.role in _RESHAPING and (p.free or p.name in grid) for p in problem.parameters
    )
    arguments = []
    rows = []
    corrections = []
    starts_flat = set()
    for point in product(*grid.values()):
        row: dict[str, Any] = dict(zip(grid, point, strict=True))
        held = problem.replace(**row)
        possible = np.isfinite(_log_density(held, held.unknowns(held.typical_values())))
        best = maximise(held, starts) if possible else None
        rows.append(row | ({"loglik": best.loglik, **_columns(held, best)} if best else {"loglik": -np.inf}))
        point_held = {name: float(value) if is_number(value) else value for name, value in row.items()}
        arguments.append(point_held | (best.values if best else {}))
        corrections.append(correction(held, best.x) if best and reshaped else 0.0)
        starts_flat.add(tuple(held.layout.stationary))
    if len(starts_flat) > 1 and not isinstance(problem.spec.start, NormalStart):
        warn(
            "A damping of 1 makes a cycle start flat, so those rows cannot be compared with the others. "
            "Give their estimates from mle to compare."
        )
    table = pd.DataFrame(rows).set_index(list(grid))
    table["loglik"] += corrections
    table["loglik"] -= corrections[table["loglik"].argmax()]
    return Profiled(table, arguments[table["loglik"].argmax()], isinstance(problem.solver, Approximate))
