"""From Laplace's approximation to the true posterior of a model of counts.

The independence sampler accepts by the particles' estimate of the likelihood, which is unbiased, so its chains are
exact (Andrieu and Roberts, 2009). Draws that were made under the approximation are resampled by their weights instead.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_dlm._support.arrays import Array
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.inference.independence.weights import effective_number, pareto_k, relative
from bayes_dlm.inference.names import draw_coordinates
from bayes_dlm.kalman.compiling.threads import using_threads
from bayes_dlm.solvers.laplace.solver import LAST_STATE, MOST_PARTICLES, WANTED_VARIANCE, LaplaceSolver
from bayes_dlm.solvers.problem import Problem

MEASURES = ("particles", "loglik_sd", "effective_share", "pareto_k")
_POOR_SD = 1.2
_POOR_SHARE = 0.2
_POOR_K = 0.7


class TooNoisyError(Exception):
    """The most particles still leave the estimates so noisy that a chain would stick at a lucky one."""


def needs_correction(problem: Problem) -> bool:
    """Return whether a problem's compiled likelihood is only Laplace's approximation."""
    return isinstance(problem.solver, LaplaceSolver)


def _solver(problem: Problem) -> LaplaceSolver:
    assert isinstance(problem.solver, LaplaceSolver)
    return problem.solver


def _quality(particles: int, variance: float, log_weights: Array) -> dict[str, Any]:
    """Return the attributes that ``sample_stats`` gets: the ``MEASURES``, and a message if they are poor."""
    share = effective_number(relative(log_weights)) / len(log_weights)
    k = pareto_k(log_weights) if len(log_weights) >= 100 and np.ptp(log_weights) > 1e-9 else np.nan
    found: dict[str, Any] = dict(zip(MEASURES, (particles, float(np.sqrt(variance)), share, float(k)), strict=True))
    if not variance < _POOR_SD**2 or share < _POOR_SHARE or (k > _POOR_K and share < 0.5):
        found["poor_correction"] = (
            f"The correction of Laplace's approximation is poor, so the posterior may be wrong: with {particles} "
            f"particles the log-likelihood has an sd of {np.sqrt(variance):.2g}, and {share:.0%} of the draws are "
            'effective. Small counts with much noise in the states do this. Try family="negative_binomial" in place of '
            "an ARMA, firmer priors on the sigmas, or sums over longer steps. If you ran NUTS, try model.fit on its "
            "defaults."
        )
    return found


class CorrectedTarget(Target):
    """Its modes are those of Laplace's approximation, but each proposal gets a particle filter of its own."""

    def __init__(self, problem: Problem, threads: int | None) -> None:
        super().__init__(problem, threads)
        self.particles, self.variance = 0, np.nan
        self._lasts: dict[bytes, Array] = {}

    def settle(self, mode: Array) -> None:
        """Choose the number of particles."""
        x = self.problem.unknowns(self.values(mode))
        self.particles, self.variance = _solver(self.problem).enough_particles(x)
        if not self.variance < _POOR_SD**2:
            raise TooNoisyError

    def sharpen(self) -> None:
        """Take more particles. The estimates may have a long tail, or be noisier away from the mode."""
        more = min(4 * self.particles, MOST_PARTICLES)
        self.particles, self.variance = more, self.variance * self.particles / more

    def of_proposals(self, v: Array, rng: np.random.Generator) -> Array:
        """Return the log of an unbiased estimate of the posterior density, and keep each last state."""
        xs, heights = self.prior_part(v)
        possible = np.flatnonzero(heights > -np.inf)
        with using_threads(self.threads):
            logliks, lasts = _solver(self.problem).estimate(xs[possible], self.particles, rng)
        heights[possible] += logliks
        self.evaluations += len(possible)
        self._lasts.update(zip((point.tobytes() for point in v.T[possible]), lasts, strict=True))
        return heights

    def kept(self, points: Array, log_weights: Array) -> tuple[dict[str, Array], dict[str, Any]]:
        """Return the last state that came with each of the chains' points, and the quality of the correction."""
        lasts = np.array([self._lasts[point.tobytes()] for point in points.reshape(len(points), -1).T])
        return {LAST_STATE: lasts.reshape(*points.shape[1:], -1)}, _quality(self.particles, self.variance, log_weights)


class Weighed(NamedTuple):
    """What the particles say of draws from Laplace's approximation."""

    log_weights: Array  # (chain, draw)
    lasts: Array  # (chain, draw, p)
    particles: int
    variance: float


def weigh(
    problem: Problem, values: Mapping[str, Array], shape: tuple[int, int], rng: np.random.Generator, series: int = 1
) -> Weighed:
    """Run a particle filter for each draw. Its weight will be multiplied by those of so many ``series`` in all."""
    solver, size = _solver(problem), shape[0] * shape[1]
    xs = problem.unknowns({p.name: values[p.name].reshape(size, *p.shape) for p in problem.free}, size)
    particles, variance = solver.enough_particles(np.median(xs, axis=0), WANTED_VARIANCE / 2 / series)
    logliks, lasts = solver.estimate(xs, particles, rng)
    approximate = solver.objective.values(problem.y, xs)
    log_weights = np.where(np.isfinite(approximate), logliks - np.nan_to_num(approximate, neginf=0.0), -np.inf)
    if not np.isfinite(log_weights.reshape(shape)).any(axis=1).all():
        raise ValueError(
            "The counts have no probability under these parameters. See that the sigmas and start suit them."
        )
    return Weighed(log_weights.reshape(shape), lasts.reshape(*shape, -1), particles, variance)


def systematic_picks(log_weights: Array, rng: np.random.Generator) -> Array:
    """Return the draws to keep in each chain, in their order, by systematic resampling."""
    draws = log_weights.shape[1]
    picks = [np.searchsorted(np.cumsum(relative(row)), np.arange(draws) + rng.random()) for row in log_weights]
    return np.minimum(picks, draws - 1)


def resample(weighed: list[Weighed], rng: np.random.Generator) -> tuple[Array, dict[str, Any]]:
    """Return those picks for the product of some series' weights, and the quality of the correction."""
    log_weights = np.sum([each.log_weights for each in weighed], axis=0)
    particles, variance = max(each.particles for each in weighed), sum(each.variance for each in weighed)
    return systematic_picks(log_weights, rng), _quality(particles, variance, log_weights.ravel())


def picked(values: Array, picks: Array) -> Array:
    """Return those draws of an array that begins with the axes (chain, draw)."""
    return values[np.arange(len(picks))[:, None], picks]


def picked_group(group: xr.Dataset, picks: Array) -> xr.Dataset:
    """Do the same for each variable of a group that has draws."""
    drawn = {name: array.transpose("chain", "draw", ...) for name, array in group.items() if "draw" in array.dims}
    return group.assign({name: array.copy(data=picked(array.to_numpy(), picks)) for name, array in drawn.items()})


def corrected(
    problem: Problem, values: dict[str, Array], stats: xr.Dataset, shape: tuple[int, int], seed: int
) -> tuple[dict[str, Array], xr.Dataset]:
    """Return draws from the true posterior, with their last states, for draws from the approximate one."""
    rng = np.random.default_rng([seed, *b"correction"])
    weighed = weigh(problem, values, shape, rng)
    picks, quality = resample([weighed], rng)
    if "diverging" not in stats:  # nothing was sampled, but programs written for NUTS read it
        stats = stats.assign(diverging=(("chain", "draw"), np.zeros(shape, bool)))
    stats = stats.assign(log_correction=(("chain", "draw"), weighed.log_weights)).assign_coords(
        draw_coordinates(*shape)
    )
    values = {name: picked(draws, picks) for name, draws in (values | {LAST_STATE: weighed.lasts}).items()}
    return values, picked_group(stats, picks).assign_attrs(quality)
