"""Rival explanations of a large disturbance, found during tuning.

A run of outliers may be two jumps, a jump may belong to any step of a gap, and an outlier may be either of the two
points that determine an effect. The sweep changes one mixing variable at a time, so cannot pass between those. Here
each explanation is forbidden in turn, to see what takes its place. The *sites* that differ make a block, to be drawn
together. A site is a channel at a step.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.sampling.mixing import OBSERVATION
from bayes_dlm.solvers.scale_mixture.solver import ScaleMixtureSolver

LARGE = np.log(20.0)  # in the mean of log m
_MOST_PROBED = 12  # sites in a chain, the largest first
_SETTLING, _AVERAGED = 3, 4  # sweeps
_NEAR = 2  # observations between the sites of one block
_LONGEST_GAP = 64
_DOUBT = 0.02  # the chance that a candidate departs from its pattern at a site


class Block(NamedTuple):
    """Some sites, and patterns of them."""

    channels: Array  # (sites,)
    steps: Array
    variances: Array  # that each site has when it is large
    chances: Array  # (patterns, sites): that each is large

    @property
    def key(self) -> tuple:
        """What tells it from another."""
        return self.channels.tobytes(), self.steps.tobytes(), frozenset(row.tobytes() for row in self.chances)


def _without(solver: ScaleMixtureSolver, xs: Array, forbidden: Array, rng: np.random.Generator) -> Array:
    """Sweep from each x with some sites forbidden; return the variance of those that are then large, or else zero."""
    found = solver.mixing_in(xs)
    m, total = np.where(forbidden, 1.0, found.m), np.zeros(forbidden.shape)
    for number in range(_SETTLING + _AVERAGED):
        m = np.where(forbidden, 1.0, solver.sweep(solver.with_mixing(xs, m), rng, held=forbidden))
        total += np.log(m) * (number >= _SETTLING)
    return np.where(total / _AVERAGED > LARGE, found.scales * np.exp(total / _AVERAGED), 0.0)


def _between(first: Array, second: Array, counted: Array | None) -> Iterator[Block]:
    """Yield the sites at which two explanations differ: together, or else split where ``counted`` shows a distance."""
    steps, channels = np.nonzero(((first > 0) != (second > 0)).T)
    breaks = np.zeros(0, int) if counted is None else 1 + np.flatnonzero(np.diff(counted[steps]) > _NEAR)
    for part in np.split(np.arange(len(steps)), breaks):
        if len(part) > 1:
            sites = channels[part], steps[part]
            chances = np.where([first[sites] > 0, second[sites] > 0], 1 - _DOUBT / len(part), _DOUBT / len(part))
            yield Block(*sites, np.maximum(first, second)[sites], chances)


def _around(states: Array, counted: Array, channel: int, step: int, variance: float) -> Iterator[Block]:
    """Yield the neighbours of a large site, in any pattern; and the steps of a gap in which one shock could lie."""
    shocks = np.flatnonzero(states != OBSERVATION)
    for t in range(max(step - 1, 0), step + 1) if len(shocks) else ():
        later = shocks[: len(shocks) * (t + 1 < len(counted))]
        steps = np.r_[np.full(len(states), t), np.full(len(later), t + 1)]
        yield Block(
            np.r_[np.arange(len(states)), later], steps, np.full(len(steps), variance), np.full((1, len(steps)), 0.5)
        )
    gap = np.flatnonzero(counted == counted[step])
    gap = gap[np.abs(gap - step) <= _LONGEST_GAP]
    if states[channel] != OBSERVATION and len(gap) > 1:
        chances = np.eye(len(gap)).clip(_DOUBT / len(gap), 1 - _DOUBT)
        yield Block(np.full(len(gap), channel), gap, np.full(len(gap), variance), chances)


def find_blocks(solver: ScaleMixtureSolver, xs: Array, rng: np.random.Generator) -> list[Block]:
    """Return the blocks for some chains, from their present x."""
    found, observed = solver.mixing_in(xs), solver.problem.observed
    counted = np.cumsum(observed) - observed  # the observations before each step
    larges = _without(solver, xs, np.zeros(found.m.shape, bool), rng)
    present = {(large > 0).tobytes(): (x, large) for x, large in zip(xs, larges, strict=True)}
    blocks = [block for (_, a), (_, b) in combinations(present.values(), 2) for block in _between(a, b, counted)]
    for x, large in present.values():
        sites = np.argsort(-large, axis=None)[: min(_MOST_PROBED, np.count_nonzero(large))]
        if not len(sites):
            continue
        alone = (np.arange(large.size) == sites[:, None]).reshape(-1, *large.shape)
        others = np.broadcast_to(~np.eye(len(large), dtype=bool)[..., None], (len(large), *large.shape))
        forbidden = np.concatenate([alone, others])
        rivals = _without(solver, np.tile(x, (len(forbidden), 1)), forbidden, rng)
        for k, rival in enumerate(rivals):
            blocks += _between(large, rival, None if k < len(alone) else counted)
        for channel, step in zip(*np.nonzero(large), strict=True):
            blocks += _around(found.states, counted, channel, step, large[channel, step])
    return list({block.key: block for block in blocks}.values())
