"""Independence Metropolis chains over proposals whose weights are known already."""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.inference.independence.proposal import Tried
from bayes_dlm.kalman.sampling.metropolis import fill_accepted


class Chains(NamedTuple):
    """Each array ends with the axes (chain, draw)."""

    points: Array
    heights: Array
    log_weights: Array
    acceptance: Array  # the share of the draw's proposals that were accepted

    def longest_stay(self) -> int:
        """Return the most draws in a row for which a chain did not move."""
        moved = self.acceptance > 0
        moved[:, 0] = True
        return int(np.diff(np.flatnonzero(moved), append=moved.size).max())


def _walk(log_weights: Array, rng: np.random.Generator) -> Array:
    """Return whether each proposal is accepted, for a chain along each row that starts at its first."""
    bars = log_weights + rng.standard_exponential(log_weights.shape)  # log w' - log u
    accepted = np.empty(bars.shape, bool)
    fill_accepted(log_weights, bars, accepted)
    return accepted


def run_chains(starts: Tried, proposed: Tried, draws: int, steps: int, rng: np.random.Generator) -> Chains:
    """Run a chain from each start, on its own equal part of the proposals.

    A draw is the state after every ``steps`` proposals. Any that are not needed for the draws come first, as warm-up.
    """
    chains = len(starts.heights)
    points, heights, log_proposal = (
        np.concatenate([first[..., None], rest.reshape(*first.shape, -1)], axis=-1)
        for first, rest in zip(starts, proposed, strict=True)
    )
    log_weights = heights - log_proposal
    accepted = _walk(log_weights, rng)
    states = np.maximum.accumulate(accepted * np.arange(accepted.shape[1]), axis=1)
    kept = states[:, -draws * steps :][:, steps - 1 :: steps]
    kept = kept + accepted.shape[1] * np.arange(chains)[:, None]  # among the points of all the chains
    acceptance = accepted[:, -draws * steps :].reshape(chains, draws, steps).mean(axis=2)
    points = points.reshape(len(points), -1)
    return Chains(points.take(kept, axis=1), heights.take(kept), log_weights.take(kept), acceptance)
