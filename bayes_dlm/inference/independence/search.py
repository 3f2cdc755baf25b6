"""Finding the modes of the posterior and their curvature, by Newton's method on batches of values."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import NOISE, PERIOD
from bayes_dlm.inference import periods
from bayes_dlm.inference.densities import IMPROPER, rough_quantiles, to_real_line
from bayes_dlm.inference.independence.target import Target
from bayes_dlm.joint.guesses import loading_guesses
from bayes_dlm.joint.problem import StackedProblem
from bayes_dlm.solvers.guesses import guesses, rugged, usual_sigmas

_STARTS = 3
_MOST_STEPS = 60
_MOST_MODES = 8
_LENGTHS = np.array([2, 1.4, 1, 0.6, 0.3, 0.1, 0.02, 0.002])  # tried at once, as multiples of Newton's step
_LONGEST = 1.5  # of that step, along each axis of the curvature
_FLATTEST = 0.25  # the least curvature, so that no sd is over 2
_FAR_BELOW = 12.0  # in the log of a mode's mass


@dataclass
class Mode:
    """A point of a climb, and the normal approximation there."""

    point: Array
    height: float
    spacing: Array  # of the finite differences
    precision: Array
    reached: bool = False

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant."""
        return self.height - np.linalg.slogdet(self.precision)[1] / 2

    def covers(self, other: "Mode") -> bool:
        """Return whether another climb has come so near that it will end here too."""
        gap = other.point - self.point
        return bool(gap @ self.precision @ gap < 2 * len(gap))


def _scatter(target: Target, count: int, rng: np.random.Generator) -> Array:
    """Return points whose entries come from the prior, or from the values that are ordinary for these data."""
    coordinates = target.coordinates
    sigmas = coordinates.rows(usual_sigmas(target.problem))
    rows = []
    for name, p, sigma, unit in zip(coordinates.names, coordinates.parameters, sigmas, target.units, strict=True):
        prior, density = target.priors[name], target.densities[name]
        if p.role is NOISE:
            ordinary = (sigma * np.exp(rng.uniform(-4, 0.5, count))) ** (2 / p.power)
        else:
            ordinary = unit * (p.role.typical + rng.uniform(-0.5, 0.5, count))
        row = to_real_line(density, ordinary)
        if prior.distribution not in IMPROPER:
            drawn = rough_quantiles(density, rng.random(count))
            row = np.where(np.isfinite(row) & (rng.random(count) < 0.5), row, drawn)
        rows.append(np.where(np.isfinite(row), row / unit, 0.0))
    return np.array(rows)


def _guessed(target: Target, shapes: list[list[dict[str, Any]]], rest: Array) -> Array:
    """Return the best guesses, at most one a list. What they leave out, or a prior rules out, is as in ``rest``."""
    points = np.array([[target.points(one) for one in splits] for splits in shapes])
    points = np.moveaxis(points, 2, 0)  # (coordinate, shape, split)
    points = np.where(np.isfinite(points), points, rest[:, None, None])
    heights = target(points.reshape(len(rest), -1)).reshape(points.shape[1:])
    best = np.argsort(-heights.max(axis=1), kind="stable")[:_STARTS]
    return points[:, best, heights.argmax(axis=1)[best]]


def _starts(target: Target, rng: np.random.Generator) -> list[Mode]:
    """Return the best of some scattered points and of any guesses, and the likelihood's peaks in any free period."""
    problem = target.problem
    size = len(target.coordinates)
    for count in (32 * size, 500 * size):
        points = _scatter(target, count, rng)
        heights = target(points)
        if np.isfinite(heights).any():
            break
    best = np.argsort(-heights, kind="stable")[:_STARTS]
    points, heights = points[:, best], heights[best]
    kinds = [list(guesses(problem, owner, usual_sigmas(problem))) for owner in rugged(problem)]
    if isinstance(problem, StackedProblem) and (loadings := loading_guesses(problem)):
        kinds.append([[values] for values in loadings])
    others = [_guessed(target, shapes, points[:, 0]) for shapes in kinds]
    if periods.has_free_period(problem):
        others.append(target.points(periods.rival_values(problem)))
    for peaks in others:
        points = np.concatenate([points, peaks], axis=1)
        heights = np.concatenate([heights, target(peaks)])
    spacing = np.array([0.01 / problem.duration if p.role is PERIOD else 0.003 for p in target.coordinates.parameters])
    return [
        Mode(point, height, spacing, np.eye(size))
        for point, height in zip(points.T, heights, strict=True)
        if np.isfinite(height)
    ]


@cache
def _stencil(size: int) -> tuple[Array, Array, Array]:
    """Return a step along each axis and each pair of axes, then the same backwards; and the axes of the pairs."""
    first, second = np.array(list(combinations(range(size), 2)), int).reshape(-1, 2).T
    axes = np.eye(size)
    forwards = np.concatenate([axes, axes[:, first] + axes[:, second]], axis=1)
    return np.concatenate([forwards, -forwards], axis=1), first, second


def _derivatives(target: Target, modes: list[Mode]) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian for each climb. A difference across an edge counts as zero."""
    size = len(modes[0].point)
    steps, first, second = _stencil(size)
    points = np.concatenate([mode.point[:, None] + mode.spacing[:, None] * steps for mode in modes], axis=1)
    rises = target(points).reshape(len(modes), 2, -1) - np.array([mode.height for mode in modes])[:, None, None]
    rises = np.where(np.isfinite(rises).all(axis=1, keepdims=True), rises, 0.0)
    spacings = np.array([mode.spacing for mode in modes])
    bends = -rises.sum(axis=1)
    curvatures = bends[:, :size, None] * np.eye(size)
    crossed = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
    curvatures[:, first, second] = crossed
    curvatures[:, second, first] = crossed
    gradients = (rises[:, 0, :size] - rises[:, 1, :size]) / (2 * spacings)
    with np.errstate(over="ignore"):
        curvatures = curvatures / spacings[:, :, None] / spacings[:, None, :]
    return gradients.clip(-1e100, 1e100), curvatures.clip(-1e100, 1e100)


def _climb(target: Target, modes: list[Mode]) -> None:
    """Move each climb by one step of Newton's method, of the length that gains most."""
    gradients, curvatures = _derivatives(target, modes)
    bends, axes = np.linalg.eigh(curvatures)
    bends = np.maximum(np.abs(bends), _FLATTEST)
    bends = np.maximum(bends, 1e-13 * bends.max(axis=1, keepdims=True))
    along = ((gradients[:, None, :] @ axes)[:, 0] / bends).clip(-_LONGEST, _LONGEST)
    trials = np.array([mode.point for mode in modes])[:, :, None] + (axes @ along[:, :, None]) * _LENGTHS
    heights = target(np.concatenate(trials, axis=1)).reshape(len(modes), -1)
    precisions = (axes * bends[:, None, :]) @ axes.transpose(0, 2, 1)
    for mode, trial, height, precision in zip(modes, trials, heights, precisions, strict=True):
        best = height.argmax()
        gain = height[best] - mode.height
        spacing = np.clip(0.1 / np.sqrt(precision.diagonal()), 1e-10, 0.05)
        mode.reached = gain < 0.05 and bool((mode.spacing < 10 * spacing).all())
        mode.spacing = spacing
        mode.precision = precision
        if gain > 0:
            mode.point = trial[:, best]
            mode.height = height[best]


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Drop each climb that has joined a higher one."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.height):
        if not any(higher.covers(mode) for higher in kept):
            kept.append(mode)
    return kept


def find_modes(target: Target, rng: np.random.Generator) -> list[Mode]:
    """Return the modes of any weight, the weightiest first; none if no point of positive density was found."""
    modes = _starts(target, rng)
    for _ in range(_MOST_STEPS):
        if not (climbing := [mode for mode in modes if not mode.reached]):
            break
        _climb(target, climbing)
        modes = _distinct(modes)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes[:_MOST_MODES] if mode.log_mass > modes[0].log_mass - _FAR_BELOW]
