"""The proposal: a mixture of Student-t's behind a warp, fitted to all the points tried so far."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.inference.independence.mixture import DOF, Mixture
from bayes_dlm.inference.independence.plain_scale import PlainScale
from bayes_dlm.inference.independence.search import Mode
from bayes_dlm.inference.independence.warp import Warp
from bayes_dlm.inference.independence.weights import effective_number, tamed

_MOST_SPLITS = 5
_POINTS_PER_NUMBER = 5  # the effective points for each number that a component has
_EM_STEPS = 6
_FIRST_WIDENING = 1.6
_WIDE_SHARE, _WIDENING = 0.05, 2.0
_PLAIN_SHARE, _PLAIN_WIDENING = 0.3, 1.3


@dataclass(frozen=True, eq=False)
class Proposal:
    """``core`` is the fitted mixture, in z.

    Some draws come from wide components instead, in z and on the plain scale, which keep the weights bounded.
    Those that fall outside a range are drawn again, so the density lacks a constant factor, which is near 1.
    """

    warp: Warp
    core: Mixture
    plain: PlainScale

    @classmethod
    def about(cls, modes: list[Mode], plain: PlainScale) -> "Proposal":
        """Return Laplace's approximation at each mode, a little wider and with more weight on the minor ones."""
        centres = np.array([mode.point for mode in modes])
        scales = _FIRST_WIDENING * np.linalg.inv([mode.precision for mode in modes])
        sds = np.sqrt(scales[0].diagonal())
        shares = np.exp([(mode.log_mass - modes[0].log_mass) / 2 for mode in modes]) + 0.02
        core = Mixture(
            shares / shares.sum(),
            (centres - centres[0]) / sds,
            scales / np.outer(sds, sds),
            np.full(len(modes), DOF),
            np.arange(len(modes)),
        )
        return cls(Warp.linear(centres[0], sds), core, plain)

    @cached_property
    def _in_z(self) -> Mixture:
        return self.core.joined(self.core.widened(_WIDENING), _WIDE_SHARE)

    @cached_property
    def _on_plain_scale(self) -> Mixture:
        v, slopes = self.warp.forward(self.core.centres.T)
        centres, log_slopes = self.plain.from_v(self.plain.moderated(v))
        return self.core.mapped(centres, slopes * np.exp(log_slopes)).widened(_PLAIN_WIDENING)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws of v."""
        v = np.zeros((len(self.warp.table), 0))
        while v.shape[1] < count:
            attempts = int((count - v.shape[1]) / (1 - _PLAIN_SHARE / 2)) + 10
            plain = rng.binomial(attempts, _PLAIN_SHARE)
            wide = self.plain.to_v(self._on_plain_scale.draw(plain, rng))
            fitted = self.warp.forward(self._in_z.draw(attempts - plain, rng))[0]
            v = np.concatenate([v, fitted, wide.compress(np.isfinite(wide).all(axis=0), axis=1)], axis=1)
        return v.take(rng.permutation(v.shape[1])[:count], axis=1)

    def log_density(self, v: Array) -> Array:
        """Return the log density at each point."""
        z, slopes = self.warp.backward(v)
        plain, log_slopes = self.plain.from_v(v)
        fitted = self._in_z.log_density(z) - np.log(slopes).sum(axis=0)
        with np.errstate(all="ignore"):  # at points so remote that the density is zero
            wide = np.fmax(self._on_plain_scale.log_density(plain) + log_slopes.sum(axis=0), -np.inf)
        return np.logaddexp(np.log1p(-_PLAIN_SHARE) + fitted, np.log(_PLAIN_SHARE) + wide)

    def _behind(self, warp: Warp) -> Mixture:
        """Return the core as it is behind another warp."""
        v, old_slopes = self.warp.forward(self.core.centres.T)
        z, new_slopes = warp.backward(v)
        return self.core.mapped(z, old_slopes / new_slopes)

    def _overlapping(self) -> Array:
        """Return whether the modes overlap in each coordinate. A warp would distort modes that lie apart."""
        core = self.core
        sds = np.sqrt(core.scales.diagonal(axis1=1, axis2=2))
        apart = np.abs(core.centres - core.centres[:, None]) > 2 * (sds + sds[:, None])
        return ~apart[core.modes != core.modes[:, None]].any(axis=0)

    def refitted(self, v: Array, log_weights: Array, rng: np.random.Generator) -> "Proposal":
        """Return the proposal fitted to weighted points, with as many components as they can determine."""
        size = len(v)
        weights = tamed(log_weights, 20 + 5 * size)
        kept = weights > 1e-3 * weights.mean()
        v, weights = v.compress(kept, axis=1), weights[kept]
        number = effective_number(weights)
        warp = self.warp.refitted(v, weights, self._overlapping())
        z = warp.backward(v)[0]
        # A chain sticks where the proposal is too thin, so the points of large weight count for more than their share.
        weights *= np.sqrt(np.clip(weights / weights.mean(), 1 / 4, 4))
        weights *= number / weights.sum()
        core = self._behind(warp).refitted(z, weights, 2)
        affordable = int(number / (_POINTS_PER_NUMBER * (size + 1) * (size + 2) / 2))
        for _ in range(min(affordable, core.modes.max() + 1 + min(size, _MOST_SPLITS)) - len(core.shares)):
            core = core.split(rng)
        return Proposal(warp, core.refitted(z, weights, _EM_STEPS) if len(core.shares) > 1 else core, self.plain)


class Tried(NamedTuple):
    """Draws from one proposal."""

    points: Array
    heights: Array  # the log posterior
    log_proposal: Array

    @property
    def log_weights(self) -> Array:
        """The logs of the importance weights."""
        return self.heights - self.log_proposal


class History:
    """All the points tried, as one sample from the mixture of the proposals that gave them."""

    def __init__(self, size: int) -> None:
        self._sources: list[tuple[int, Proposal]] = []
        self.tried = Tried(np.zeros((size, 0)), np.zeros(0), np.zeros(0))

    def add(self, proposal: Proposal, new: Tried) -> None:
        """Take in the draws from a proposal."""
        old, count = self.tried, len(new.heights)
        at_old = old.log_proposal
        if self._sources:
            at_old = np.logaddexp(at_old, np.log(count) + proposal.log_density(old.points))
        at_new = np.log(count) + new.log_proposal
        for number, source in self._sources:
            at_new = np.logaddexp(at_new, np.log(number) + source.log_density(new.points))
        self._sources.append((count, proposal))
        self.tried = Tried(
            np.concatenate([old.points, new.points], axis=1),
            np.concatenate([old.heights, new.heights]),
            np.concatenate([at_old, at_new]),
        )
