"""The support, density and quantiles of any prior. PyMC is imported only for one that has no closed form here."""

from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import PERIOD, Role
from bayes_dlm.components.priors import Prior, entry_of, shapes_of
from bayes_dlm.inference.closed_forms import Density, closed_form
from bayes_dlm.solvers.problem import Problem

IMPROPER = ("Flat", "HalfFlat")
_GRID = np.linspace(-7.2, 7.2, 401)  # its sinh reaches 670, whose exp is near the largest float
_NEGLIGIBLE = 20.0  # in the log density, below its highest


def support(name: str, prior: Prior) -> tuple[float, float]:
    """Return the ends of a prior's range, or say why it is no prior for the named parameter."""
    if density := closed_form(prior):
        return density.lower, density.upper
    from bayes_dlm.inference import priors

    return priors.support(name, prior)


def density_of(name: str, prior: Prior) -> Density:
    """Return the density of the named parameter's prior."""
    if density := closed_form(prior):
        return density
    from bayes_dlm.inference import priors

    lower, upper = priors.support(name, prior)
    if isinstance(whole := prior.params.get("dist"), Prior):  # a truncated prior keeps the ends that were not cut
        ends = support(name, whole)
        lower, upper = max(lower, ends[0]), min(upper, ends[1])
    return Density(lower, upper, priors.log_density_function(prior))


def log_density(density: Density, values: Array) -> Array:
    """Return the log density at any values: -inf outside the support, at its ends, and where it overflows."""
    with np.errstate(all="ignore"):
        found = density.log(values)
    return np.where((density.lower < values) & (values < density.upper) & np.isfinite(found), found, -np.inf)


def check_prior(name: str, role: Role, prior: Prior) -> None:
    """Refuse a prior that allows values outside the parameter's range."""
    lower, upper = support(name, prior)
    if lower == -np.inf and role.lower <= upper < np.inf:
        return  # cut only above, as a discount's often is: PyMC does not say where such a prior begins
    # A period under 2 only mirrors one above it, so any prior that is centred sensibly will do for that.
    if role is not PERIOD and (lower < role.lower or upper > role.upper):
        raise ValueError(
            f"{name} must {role.rule}, but {prior!r} allows values from {lower:g} to {upper:g}. "
            'Choose a prior within that range, or cut this one with Prior("Truncated", dist=..., lower=..., upper=...).'
        )


def checked_priors(problem: Problem) -> dict[str, Any]:
    """Return the priors in force, after checking each against its parameter's range."""
    found = problem.priors()
    for parameter in problem.free:
        if isinstance(prior := parameter.value, Prior):
            is_vector = parameter.shape in shapes_of(prior)
            for one in {entry_of(prior, k) for k in range(parameter.shape[0])} if is_vector else [prior]:
                check_prior(parameter.name, parameter.role, one)
    return found


def from_real_line(density: Density, v: Array) -> tuple[Array, Array]:
    """Map real numbers into the support, by the logistic function or exp; also return the log of the Jacobian."""
    lower, upper = density.lower, density.upper
    with np.errstate(over="ignore"):
        if np.isfinite(lower) and np.isfinite(upper):
            odds = np.exp(-np.abs(v))  # of the nearer end, so that both keep their digits
            gap = (upper - lower) * odds / (1 + odds)
            return np.where(v < 0, lower + gap, upper - gap), np.log(upper - lower) - np.abs(v) - 2 * np.log1p(odds)
        if np.isfinite(lower):
            return lower + np.exp(v), v
        if np.isfinite(upper):
            return upper - np.exp(-v), -v
    return v, np.zeros_like(v)


def _resolved(density: Density) -> tuple[float, float]:
    """Return the range on the real line whose values a double can still tell from the ends of the support."""
    width = density.upper - density.lower
    unit = np.log(width) if np.isfinite(width) else 0.0
    below, above = (
        unit - np.log(max(1e-11 * abs(end), 1e-290)) if np.isfinite(end) else np.inf
        for end in (density.lower, density.upper)
    )
    return -below, above


def values_of(density: Density, v: Array) -> Array:
    """Return the values alone of ``on_real_line``, for an array of any shape."""
    return from_real_line(density, np.clip(v, *_resolved(density)))[0]


def on_real_line(density: Density, v: Array) -> tuple[Array, Array]:
    """Return the values that real numbers stand for, and the log density of those numbers.

    A prior such as Beta(1, 0.01) has most of its mass nearer to an end than a double can be. There the value is held
    at the last one that can be told apart, and the log density goes on in a straight line, as that of a power does.
    """

    def heights(points: Array) -> tuple[Array, Array]:
        values, log_jacobian = from_real_line(density, points)
        return values, log_density(density, values) + log_jacobian

    held = np.clip(v, *_resolved(density))
    values, found = heights(held)
    if (beyond := v != held).any():
        excess = (v - held)[beyond]
        with np.errstate(invalid="ignore"):
            slope = found[beyond] - heights(held[beyond] - np.sign(excess))[1]
        found[beyond] += np.where(slope < 0, slope * np.abs(excess), -np.inf)
    return values, found


def to_real_line(density: Density, values: Array) -> Array:
    """Invert `from_real_line`. A value that is not strictly within the support gives no finite number."""
    if np.isinf(density.lower) and np.isinf(density.upper):
        return values
    with np.errstate(all="ignore"):
        above = np.log(values - density.lower) if np.isfinite(density.lower) else 0.0
        below = np.log(density.upper - values) if np.isfinite(density.upper) else 0.0
        return np.asarray(above - below)


def rough_quantiles(density: Density, levels: Array) -> Array:
    """Return quantiles of a proper prior on the real line, from a grid that closes in on its mass."""
    grid = _GRID if np.isfinite([density.lower, density.upper]).any() else 4 * _GRID
    for _ in range(8):
        values, log_jacobian = from_real_line(density, np.sinh(grid))
        heights = log_density(density, values) + log_jacobian + np.log(np.cosh(grid))
        held = np.flatnonzero(heights >= heights.max() - _NEGLIGIBLE)
        if len(held) > len(grid) / 4:
            break
        grid = np.linspace(grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, len(grid) - 1)], len(grid))
    else:
        return np.full(len(levels), np.sinh(grid.mean()))
    masses = np.exp(heights - heights.max()) if np.isfinite(heights.max()) else np.ones(len(grid))
    return np.sinh(np.interp(levels, (np.cumsum(masses) - masses / 2) / masses.sum(), grid))
