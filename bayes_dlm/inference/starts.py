"""Where NUTS starts when a random point could leave it in a poor mode.

That is so for a free period, for loadings, and for an autoregression of several coefficients. For the last two the
posterior is climbed from good guesses, and the chains are spread over every peak that may hold weight, so that R-hat
still shows a real second mode.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import LOADING, LOCAL_SCALE, NOISE
from bayes_dlm.components.priors import Prior, entry_of
from bayes_dlm.inference import periods
from bayes_dlm.inference.closed_forms import Density
from bayes_dlm.inference.densities import IMPROPER, density_of, on_real_line, rough_quantiles, to_real_line
from bayes_dlm.joint.guesses import loading_guesses
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.solvers.guesses import guesses, rugged, usual_sigmas
from bayes_dlm.solvers.modes import Peak
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.surface import STEP

_CLIMBS, _MOST_STAGES, _MOST_STEPS = 3, 4, 100
_LAST_GAIN = 3.0
_FAR_BELOW = 6.0  # in the log density: a peak so much lower gets no chain
_ALIKE = 0.3  # in each entry of z: two guesses so near need only one climb
_POINTS = 12  # so that up to four peaks share them equally
_JITTER, _DROP = 0.5, 3.0  # the most in each entry of z, and in the log density for each entry
_NUDGES = np.array([0, -1e-5, 1e-5])
_UNITS_IN_A_PRIOR = 10  # between the points an sd either side of its median


def _axis(name: str, prior: Prior) -> tuple[Density, float, float]:
    """Return a prior's density, with a unit and a middle for its real line. A log or a logit has the unit 1."""
    density = density_of(name, prior)
    if prior.distribution in IMPROPER:
        return density, 1.0, 0.0
    low, middle, high = rough_quantiles(density, np.array([0.16, 0.5, 0.84]))
    is_bounded = np.isfinite([density.lower, density.upper]).any()
    return density, 1.0 if is_bounded else (high - low) / _UNITS_IN_A_PRIOR, middle


class _Landscape:
    """The log posterior on the real line, with an entry of z for each entry of each free parameter."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.places: dict[str, Any] = {}
        axes: list[tuple[Density, float, float]] = []
        for p, prior in zip(problem.free, problem.priors().values(), strict=True):
            first, size = len(axes), int(np.prod(p.shape))
            self.places[p.name] = slice(first, first + size) if p.shape else first
            entries = [entry_of(prior, k) for k in range(size)]
            distinct = {entry: _axis(p.name, entry) for entry in set(entries)}
            axes += [distinct[entry] for entry in entries]
        self.densities, units, middles = zip(*axes, strict=True)
        self.units, self.middles = np.array(units), np.array(middles)

    def point(self, values: Mapping[str, Any], rest: Array | None = None) -> Array:
        """Return z for some values. The others are as in ``rest``, and so is any that its prior rules out."""
        given = np.full(len(self.units), np.nan)
        for name, value in values.items():
            given[self.places[name]] = value
        v = np.array([to_real_line(density, value) for density, value in zip(self.densities, given, strict=True)])
        return np.where(np.isfinite(v), v / self.units, self.middles / self.units if rest is None else rest)

    def _entries(self, z: Array) -> tuple[Array, Array]:
        """Return each entry's value and log prior, (entries, 3): at z, and a little to either side."""
        near = (z[:, None] + _NUDGES) * self.units[:, None]
        values, log_priors = zip(*map(on_real_line, self.densities, near), strict=True)
        return np.array(values), np.array(log_priors)

    def _named(self, entries: Array) -> dict[str, Array]:
        return {name: entries[..., place] for name, place in self.places.items()}

    def values(self, z: Array) -> dict[str, Array]:
        """Return the free parameters by name."""
        return self._named(self._entries(z)[0][:, 0])

    def loss(self, z: Array) -> tuple[float, Array]:
        """Return minus the height and its gradient."""
        with np.errstate(all="ignore"):
            entries, log_priors = self._entries(z)
            stretch, pull = ((a[:, 2] - a[:, 1]) / np.ptp(_NUDGES) for a in (entries, log_priors))
            nudged = entries[:, 0] + 1j * STEP * stretch * np.eye(len(z) + 1, len(z))
            x = self.problem.unknowns(self._named(nudged), len(z) + 1)
            if np.isfinite(x).all():
                terms, _, x_bar = self.problem.solver.objective(self.problem.y, x[-1].real)
                height, slope = terms.sum() + log_priors[:, 0].sum(), x[:-1].imag @ x_bar / STEP + pull
                if np.isfinite(height + slope.sum()):
                    return -height, -slope
        return np.inf, np.zeros(len(z))

    def at(self, z: Array) -> Peak:
        """Return a point with its height."""
        return Peak(-self.loss(z)[0], z)

    def climb(self, start: Peak) -> Peak:
        """Return the peak above a point of positive density. A stage ends when its steps are small for its gain."""
        for _ in range(_MOST_STAGES):
            last, start = start, self._stage(start)
            if start.height - last.height < _LAST_GAIN:
                break
        return start

    def near(self, peak: Peak, rng: np.random.Generator) -> Array:
        """Return a random point that is further from a peak than most draws will be, but still on its slope."""
        step = rng.uniform(-_JITTER, _JITTER, len(peak.z))
        for z in (peak.z + step / 3**k for k in range(6)):
            if self.at(z).height > peak.height - _DROP * len(z):
                return z
        return peak.z

    def _stage(self, start: Peak) -> Peak:
        from scipy.optimize import minimize

        def loss(z: Array) -> tuple[float, Array]:  # from zero, so that the units of y do not decide when it stops
            value, slope = self.loss(z)
            return min(value + start.height, 1e6), slope

        found = minimize(loss, start.z, jac=True, method="L-BFGS-B", options={"ftol": 1e-5, "maxiter": _MOST_STEPS})
        return Peak(start.height - found.fun, found.x)


def _highest(peaks: list[Peak], count: int, apart: float) -> list[Peak]:
    """Return the highest points of positive density that differ by so much in some entry."""
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        if np.isfinite(peak.height) and all(np.abs(peak.z - other.z).max() > apart for other in kept):
            kept.append(peak)
    return kept[:count]


def _peaks(land: _Landscape) -> list[Peak]:
    """Climb from the best guesses of the loadings, and from there with each autoregression's; the highest is first."""
    problem = land.problem
    if isinstance(problem, StackedProblem):
        typical, firsts = problem.typical_values(), loading_guesses(problem)
        sigmas = {p.name: typical[p.name] ** (p.power / 2) for p in problem.free if p.role is NOISE}
    else:
        sigmas, firsts = usual_sigmas(problem), []
        typical = problem.typical_values() | {
            p.name: (sigmas[p.name] / 2) ** (2 / p.power) for p in problem.free if p.role is NOISE
        }
    tried = [land.at(land.point(values)) for values in [*firsts, typical]]
    tried = _highest(tried, _CLIMBS, _ALIKE) or _highest([land.at(land.point({}))], 1, 0)
    peaks = list(map(land.climb, tried))
    for owner in rugged(problem):
        rest = max(peaks, key=lambda peak: peak.height).z if peaks else None
        shapes = [
            [land.at(land.point(values, rest)) for values in splits] for splits in guesses(problem, owner, sigmas)
        ]
        tried = [peak for splits in shapes for peak in _highest(splits, 1, 0)]
        peaks += map(land.climb, _highest(tried, _CLIMBS, 0))
    return _highest(peaks, 4, 1.0)


def are_chosen(problem: Problem) -> bool:
    """Return whether the chains start from chosen points. A horseshoe's peak says little of where its weight is."""
    if periods.has_free_period(problem):
        return True
    has_horseshoe = any(p.role is LOCAL_SCALE for p in problem.free)
    return not has_horseshoe and (any(p.role is LOADING for p in problem.free) or bool(rugged(problem)))


def first_points(problem: Problem, seed: int) -> list[Array]:
    """Return some points for chains to start from, each with every entry of the free parameters in order."""
    if periods.has_free_period(problem):
        return [np.hstack(periods.first_values(problem))]
    land, rng = _Landscape(problem), np.random.default_rng([seed, *b"starts"])
    peaks = _peaks(land) or [land.at(land.point({}))]
    peaks = [peak for peak in peaks if peak.height >= peaks[0].height - _FAR_BELOW]
    points = [land.near(peaks[number % len(peaks)], rng) for number in range(_POINTS)]
    return [np.hstack(list(land.values(z).values())) for z in points]
