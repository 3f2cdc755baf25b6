"""Forecast distributions, each an equal mixture over its first axis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import by_blocks, slices
from bayes_dlm.kalman.sampling.normal_mixture import ORDER, add_derivatives

_TOLERANCE = 1e-10  # in the probability below a quantile
_FACTORIALS = special.factorial(np.arange(ORDER + 1))
_REMAINDER = 15 / np.sqrt(2 * np.pi) / 5040  # the largest seventh derivative of Φ, over 7!


def _average(values: Array) -> Array:
    """Return the mean over the members. NumPy's own is several times slower along a first axis."""
    return np.einsum("ms->s", values) / len(values)


def _stacked(arrays: list[Array]) -> Array:
    """Return the rows of them all. What each only repeats, over its steps or its members, is still held once."""
    shape = sum(map(len, arrays)), arrays[0].shape[1]
    if all(array.strides[1] == 0 for array in arrays):
        return np.broadcast_to(np.concatenate([array[:, :1] for array in arrays]), shape)
    if all(array.strides[0] == 0 and np.array_equal(array[:1], arrays[0][:1]) for array in arrays):
        return np.broadcast_to(arrays[0][:1], shape)
    return np.concatenate(arrays)


class _Normals(NamedTuple):
    """A mixture of normals, in which a run of equal members is one. A Metropolis chain repeats some of its draws."""

    mean: Array  # (runs, steps)
    inverse_sd: Array
    counts: Array  # (runs,)

    @classmethod
    def of(cls, mean: Array, spread: Array) -> "_Normals":
        """Return the mixture of members with these means and variances."""
        mean, spread = np.broadcast_arrays(mean, spread)
        new = np.ones(len(mean) + 1, bool)
        new[1:-1] = np.einsum("ms->m", (mean[1:] != mean[:-1]) | (spread[1:] != spread[:-1]))
        edges = np.flatnonzero(new)
        mean, spread = (np.ascontiguousarray(values.take(edges[:-1], axis=0), float) for values in (mean, spread))
        with np.errstate(all="ignore"):
            return cls(mean, 1 / np.sqrt(spread), np.diff(edges).astype(float))

    def expansion(self, y: Array) -> Array:
        """Return the Taylor coefficients of the CDF about y, (order + 1, steps)."""
        sums = np.zeros((len(y), ORDER + 1))
        add_derivatives(y, self.mean, self.inverse_sd, self.counts, sums)
        return (sums / (_FACTORIALS * self.counts.sum())).T


@dataclass(frozen=True, eq=False)
class Predictive:
    """Normal or Student-t forecasts. Every array has the shape (members, steps)."""

    mean: Array
    spread: Array  # the variance, or the squared scale of a Student-t
    signal_spread: Array  # the same without the observation noise
    dof: Array

    rests_on_paths: ClassVar[bool] = False  # whether each member is conditional on a draw of the future
    is_clipped: ClassVar[bool] = False  # see BackTransformed
    has_clipped_variance: ClassVar[bool] = False

    @classmethod
    def pooled(cls, members: list[Self]) -> Self:
        """Return the mixture of several."""
        if len(members) == 1:
            return members[0]
        return cls(*(_stacked([getattr(member, field.name) for member in members]) for field in fields(cls)))

    def picked(self, members: Array) -> Self:
        """Return the mixture of the members at these positions."""
        return type(self)(*(getattr(self, field.name).take(members, axis=0) for field in fields(self)))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of members and of steps."""
        members, steps = np.broadcast(*(getattr(self, field.name) for field in fields(self))).shape
        return members, steps

    def at(self, steps: Array | slice) -> Self:
        """Return the forecasts of some of the steps."""
        shape = self.shape
        return type(self)(*(np.broadcast_to(getattr(self, field.name), shape)[:, steps] for field in fields(self)))

    def blocks(self, width: int) -> Iterator[Self]:
        """Go through the steps, so many at a time."""
        return map(self.at, slices(self.shape[1], width))

    def followed_by(self, later: Self) -> Self:
        """Return the forecasts of these steps and of later ones."""
        return type(self)(*(np.hstack([getattr(part, field.name) for part in (self, later)]) for field in fields(self)))

    def shifted(self, added: Array) -> Self:
        """Return the forecasts with ``added`` (members or 1, steps) on their means."""
        return replace(self, mean=self.mean + added)

    def mapped(self, change: Callable[["Predictive", slice], "Predictive"]) -> "Predictive":
        """Return the forecasts after a change, which is told the steps that it is given."""
        return change(self, slice(0, self.shape[1]))

    def scaled(self, factors: Array) -> Self:
        """Return the forecasts of each step's value times its factor."""
        spreads = {f.name: getattr(self, f.name) * factors**2 for f in fields(self) if f.name.endswith("spread")}
        return replace(self, mean=self.mean * factors, **spreads)

    @cached_property
    def _of_means(self) -> tuple[Array, Array]:
        """The mean and the variance of the members' means."""
        centre = _average(self.mean)
        return centre, _average((self.mean - centre) ** 2)

    @by_blocks
    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mixture's mean, its variance, and that of the signal. Few degrees of freedom make them inf."""
        centre, between = self._of_means
        if np.isinf(self.dof).all():
            return centre.copy(), _average(self.spread) + between, _average(self.signal_spread) + between
        with np.errstate(divide="ignore", invalid="ignore"):
            widening = np.where(self.dof > 2, 1 / (1 - 2 / self.dof), np.inf)
            var, signal_var = (
                np.where(s == 0, 0, s * widening).mean(axis=0) for s in (self.spread, self.signal_spread)
            )
        return centre.copy(), var + between, signal_var + between

    def cdf(self, y: Array) -> Array:
        """Return each member's probability of a value up to y."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(y == self.mean, 0, (y - self.mean) / np.sqrt(self.spread))
        return special.ndtr(z) if np.isinf(self.dof).all() else special.stdtr(self.dof, z)

    @by_blocks
    def below(self, y: Array) -> Array:
        """Return the mixture's probability of a value up to y."""
        return _average(self.cdf(y))

    def pit(self, y: Array, rng: np.random.Generator) -> Array:
        """Return each member's probability integral transform of y, which is uniform if it is right."""
        return self.cdf(y)

    def standardised(self, y: Array) -> Array:
        """Return each member's error in y, which has its standard distribution: normal, or Student-t."""
        return (y - self.mean) / np.sqrt(self.spread)

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        """Return errors that are standard normal if the member is right."""
        z = self.standardised(y)
        if np.isinf(self.dof).all():
            return z
        return -np.sign(z) * special.ndtri(np.maximum(special.stdtr(self.dof, -np.abs(z)), 1e-300))

    def logpdf(self, y: Array) -> Array:
        """Return each member's log density at y."""
        square = (y - self.mean) ** 2 / self.spread
        dof = self.dof
        if np.isinf(dof).all():
            return -0.5 * (np.log(2 * np.pi * self.spread) + square)
        return -special.betaln(0.5, dof / 2) - 0.5 * (np.log(dof * self.spread) + (dof + 1) * np.log1p(square / dof))

    @by_blocks
    def log_score(self, y: Array) -> Array:
        """Return the log of the mixture's density at y."""
        return special.logsumexp(self.logpdf(y), axis=0, b=1 / len(self.mean))

    def least_dof(self) -> float:
        """Return the degrees of freedom of the heaviest tail; inf if every member is normal."""
        return float(np.nanmin(self.dof, initial=np.inf))

    def member_quantiles(self, prob: float) -> Array:
        """Return each member's quantile."""
        if np.isinf(self.dof).all():
            return self.mean + np.sqrt(self.spread) * special.ndtri(prob)
        distinct, which = np.unique(self.dof, return_inverse=True)
        standard = special.stdtrit(distinct, prob)[which].reshape(np.shape(self.dof))
        return self.mean + np.sqrt(self.spread) * standard

    @cached_property
    def _normals(self) -> _Normals:
        return _Normals.of(self.mean, self.spread)

    def _quantile_of_similar_normals(self, prob: float) -> Array | None:
        """Return the quantile from expansions of the CDF, or None if a few of those do not settle it.

        The error of an expansion has a bound, so the last needs no check.
        """
        centre, between = self._of_means
        powers = np.arange(ORDER + 1)[:, None]
        with np.errstate(all="ignore"):
            steepest = self._normals.inverse_sd.T.copy().max(axis=1)
            guess = centre + np.sqrt(_average(self.spread) + between) * special.ndtri(prob)
            for _ in range(3):
                series = self._normals.expansion(guess)
                series[0] -= prob
                step = -series[0] / series[1]
                for _ in range(3):
                    raised = step**powers
                    step = step - (series * raised).sum(axis=0) / ((powers * series)[1:] * raised[:-1]).sum(axis=0)
                guess = guess + step
                excess = np.abs((series * step**powers).sum(axis=0))
                if (excess + _REMAINDER * np.abs(step * steepest) ** (ORDER + 1) < _TOLERANCE).all():
                    return guess
        return None

    @by_blocks
    def quantile(self, prob: float) -> Array:
        """Return the mixture's quantile at each step, by Newton's method within those of its members."""
        normals = len(self.mean) > 1 and np.isinf(self.dof).all()
        if normals and (found := self._quantile_of_similar_normals(prob)) is not None:
            return found
        members = self.member_quantiles(prob)
        low = members.min(axis=0)
        high = members.max(axis=0)
        guess = np.median(members, axis=0)
        for _ in range(60 if len(members) > 1 else 0):
            excess = self.below(guess) - prob
            moving = np.abs(excess) > _TOLERANCE
            if not moving.any():
                break
            low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
            with np.errstate(all="ignore"):
                newton = guess - excess / np.exp(self.logpdf(guess)).mean(axis=0)
            guess = np.where(moving, np.where((low < newton) & (newton < high), newton, (low + high) / 2), guess)
        return guess


@dataclass(frozen=True, eq=False)
class DriftingPredictive(Predictive):
    """Each member has one path of a drifting V. The variances come from the spreads' exact means over those."""

    expected_spread: Array
    expected_signal_spread: Array

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mixture's mean, its variance, and that of the signal."""
        return Predictive(self.mean, self.expected_spread, self.expected_signal_spread, self.dof).moments()
