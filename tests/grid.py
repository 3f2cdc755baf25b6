"""The filter and smoother for a level with any noise, by sums over a grid. It shares no code with the package."""

from typing import NamedTuple

import numpy as np


class OnGrid(NamedTuple):
    scores: np.ndarray  # log p(y_t | earlier); the first observation's is under the start
    loo: np.ndarray  # log p(y_t | the others)
    mean: np.ndarray
    var: np.ndarray
    ahead: np.ndarray  # the probabilities of the level at the step after the last


def transition(grid, shock):
    """Return the probabilities of moving from each point (columns) to each other, for a frozen distribution."""
    offsets = (grid[1] - grid[0]) * np.arange(1 - len(grid), len(grid))
    weights = shock.pdf(offsets)
    steps = np.arange(len(grid))
    return (weights / (weights.sum() + 2 * shock.sf(offsets[-1]) / (grid[1] - grid[0])))[
        steps[:, None] - steps + steps[-1]
    ]


def forwards(grid, densities, moves, start=None):
    """Return the one-step scores, and the level's probabilities before each step. NaN densities mark a gap."""
    priors, scores = [np.full(len(grid), grid[1] - grid[0]) if start is None else moves @ start], []
    for row in np.nan_to_num(densities, nan=1.0):
        scores.append(np.log(row @ priors[-1]))
        priors.append(moves @ (row * priors[-1] / (row @ priors[-1])))
    return np.array(scores), np.array(priors)


def on_grid(grid, densities, shock, start=None):
    """``densities`` (n, points) are those of each observation given the level. The start is flat by default."""
    moves = transition(grid, shock)
    scores, priors = forwards(grid, densities, moves, start)
    densities = np.nan_to_num(densities, nan=1.0)
    others, later = np.empty(densities.shape), np.ones(len(grid))
    for t in reversed(range(len(densities))):
        others[t] = priors[t] * later / (priors[t] @ later)
        later = (densities[t] * later) @ moves
        later /= later.max()
    loo = (others * densities).sum(axis=1)
    smoothed = others * densities / loo[:, None]
    mean = smoothed @ grid
    return OnGrid(scores, np.log(loo), mean, smoothed @ grid**2 - mean**2, priors[-1])
