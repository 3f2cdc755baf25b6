"""Sampling a free period: where the chains start, and whether they missed a mode."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice, permutations

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import PERIOD
from bayes_dlm.components.priors import Prior
from bayes_dlm.inference.densities import IMPROPER, density_of, from_real_line, log_density, rough_quantiles, support
from bayes_dlm.solvers.modes import candidates, find_peaks
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.surface import Surface

_REAL_WEIGHT = 0.05
_DRAWS_TRIED, _PLACES_TRIED = 12, 5
_ORDERS_TRIED = 6
_HOPELESS = 25.0  # in the log-likelihood, below the best peak


def has_free_period(problem: Problem) -> bool:
    """Return whether a period is to be sampled."""
    return any(p.role is PERIOD for p in problem.free)


def _bulk(name: str, prior: Prior, tail: float) -> Array:
    """Return the range of a prior without its tails."""
    density = density_of(name, prior)
    if prior.distribution in IMPROPER:
        return np.add([density.lower, density.upper], 1e-9)
    return from_real_line(density, rough_quantiles(density, np.array([tail, 1 - tail])))[0]


def _surface(problem: Problem) -> Surface:
    """Return the likelihood, with each period kept to where its prior has weight."""
    surface = Surface(problem, int(problem.check(estimating=True).scored.sum()))
    for k in surface.periods:
        name = problem.free[k].name
        prior = problem.priors()[name]
        ends = np.array(support(name, prior))
        periods = np.where(np.isfinite(ends) & (ends > 0), ends, _bulk(name, prior, 5e-4))
        periods += np.array([1e-6, -1e-6]) * min(np.ptp(periods), periods[0])  # a chain cannot start on a bound
        surface.bounds[k] = np.clip(problem.duration / np.maximum(periods[::-1], 2), *surface.bounds[k])
    return surface


def _peaks(problem: Problem) -> tuple[dict[str, Array], Array]:
    """Return the likelihood's peaks, each parameter kept within its prior's bulk; and their heights.

    The heights include the priors of the periods.
    """
    surface = _surface(problem)
    peaks = find_peaks(surface, 1)
    values = surface.values(np.array([peak.z for peak in peaks]))
    heights = np.array([peak.height for peak in peaks])
    for p, prior in zip(problem.free, problem.priors().values(), strict=True):
        if p.role is PERIOD:
            heights += log_density(density_of(p.name, prior), values[p.name])
        else:
            values[p.name] = np.clip(values[p.name], *_bulk(p.name, prior, 0.02))
    return values, heights


def first_values(problem: Problem) -> list[float]:
    """Return where each free parameter starts under NUTS: at the best peak.

    They all start there, as a chain that begins with too much noise drifts out of a narrow mode in the period.
    """
    values, heights = _peaks(problem)
    return [column[heights.argmax()] for column in values.values()]


def rival_values(problem: Problem) -> dict[str, Array]:
    """Return the free parameters at each peak that may hold weight, and with any two periods exchanged."""
    values, heights = _peaks(problem)
    periods = [p.name for p in problem.free if p.role is PERIOD]
    cycles = problem.duration / np.array([values[name] for name in periods]).T
    kept: list[int] = []
    for k in np.argsort(-heights, kind="stable"):
        is_new = all(np.abs(cycles[k] - cycles[other]).max() > 0.25 for other in kept)
        if is_new and heights[k] >= heights.max() - _HOPELESS:
            kept.append(k)
    orders = [dict(zip(periods, order, strict=True)) for order in islice(permutations(periods), _ORDERS_TRIED)]
    return {name: np.concatenate([values[order.get(name, name)][kept] for order in orders]) for name in values}


def _log_mass(height: Callable[[float], float], centre: float, bounds: Array) -> tuple[float, float]:
    """Return the log of the integral of exp(height) over one cycle about a centre, and where that is highest."""
    from scipy.optimize import minimize_scalar

    lower, upper = np.clip([centre - 0.5, centre + 0.5], *bounds)
    top = minimize_scalar(lambda cycles: min(-height(cycles), 1e300), bounds=(lower, upper), method="bounded")
    step = min(1e-3, top.x - lower, upper - top.x)
    curvature = (-2 * top.fun - height(top.x - step) - height(top.x + step)) / step**2
    width = np.sqrt(2 * np.pi / curvature) if step > 1e-4 and 0 < curvature < np.inf else np.inf
    return -top.fun + np.log(min(width, upper - lower)), top.x


def _missed(surface: Surface, k: int, draws: Mapping[str, Array]) -> tuple[float, float]:
    """Return the odds of the weightiest mode of one period that the draws did not visit, and that period.

    Given the other parameters, one mode's mass over another's is an integral in the period alone. Its mean
    over the draws in the second mode is the ratio of their posterior weights.
    """
    problem, name = surface.problem, surface.problem.free[k].name
    visited = problem.duration / draws[name]
    grid = np.geomspace(surface.bounds[k, 0], surface.bounds[k, 1], 4000)
    log_prior = log_density(density_of(name, problem.priors()[name]), problem.duration / grid) - 2 * np.log(grid)

    def height(draw: int, cycles: float) -> float:
        values = {key: value[draw] for key, value in draws.items()} | {name: problem.duration / cycles}
        return problem.solver.objective(problem.y, problem.unknowns(values))[0].sum() + np.interp(
            cycles, grid, log_prior
        )

    def share(cycles: float, reach: float) -> float:
        return float(np.mean(np.abs(visited - cycles) <= reach))

    inside = np.flatnonzero((grid[0] < visited) & (visited < grid[-1]))
    places = [cycles for cycles in candidates(surface, k) if share(cycles, 0.75) < 0.002]
    if not places or not len(inside):
        return 0.0, np.nan
    picks = inside[np.linspace(0, len(inside) - 1, _DRAWS_TRIED).astype(int)]
    homes = np.array([_log_mass(partial(height, draw), visited[draw], surface.bounds[k])[0] for draw in picks])
    homes -= np.log([share(visited[draw], 0.5) for draw in picks])
    found = []
    for centre in sorted(places, key=partial(height, picks[0]))[-_PLACES_TRIED:]:
        masses, tops = np.transpose([_log_mass(partial(height, draw), centre, surface.bounds[k]) for draw in picks])
        found.append((special.logsumexp(masses - homes, b=1 / len(picks)), problem.duration / np.median(tops)))
    log_odds, period = max(found)
    return float(np.exp(min(log_odds, 100))), period


def missed_modes(problem: Problem, draws: Mapping[str, Array]) -> str:
    """Return a message about the modes of real weight that the chains did not visit, or nothing."""
    surface = _surface(problem)
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    messages = []
    for k in surface.periods:
        odds, period = _missed(surface, k, flat)
        if odds / (1 + odds) > _REAL_WEIGHT:
            messages.append(
                f"{problem.free[k].name} has a second mode near {period:.4g}, with about {odds / (1 + odds):.0%} of "
                "the posterior, which the chains did not visit. Add a Cycle for it, or give a prior that chooses one."
            )
    return " ".join(messages)
