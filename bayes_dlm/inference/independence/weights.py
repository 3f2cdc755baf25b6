"""What importance weights, the posterior over the proposal, say about a proposal."""

import numpy as np

from bayes_dlm._support.arrays import Array


def relative(log_weights: Array) -> Array:
    """Return the weights, scaled to a mean of 1. At least one must be positive."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.mean()


def effective_number(weights: Array) -> float:
    """Return the number of equal weights that would give a mean as precise."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def tamed(log_weights: Array, fewest: int) -> Array:
    """Return weights to fit a proposal to: flattened by a power until they count as ``fewest`` points, or nearly."""
    for power in 0.7 ** np.arange(40):
        weights = relative(power * log_weights)
        if effective_number(weights) >= fewest:
            break
    return weights


def efficiency(log_weights: Array, steps: int = 1) -> float:
    """Return about what effective sample size each draw of a chain is worth, with ``steps`` proposals to a draw.

    A chain leaves a point of weight w with probability E min(1, w' / w). If r is the chance that it stays for
    a whole draw, the autocorrelation time is near the posterior mean of (1 + r) / (1 - r).
    """
    weights = np.sort(relative(log_weights))
    weights = weights[weights > 1e-12]
    leaving = (np.cumsum(weights) / weights + np.arange(len(weights))[::-1]) / len(log_weights)
    staying = (1 - leaving) ** steps
    return float(weights.sum() / (weights * (1 + staying) / (1 - staying)).sum())


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the weights' upper tail, by Zhang and Stephens' estimate as PSIS uses it."""
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.sort(relative(log_weights))[-count - 1 :]
    excess = largest[1:] - largest[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if not quartile > 1e-100:
        return np.inf
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = np.average(rates, weights=relative(count * (np.log(-rates / shapes) - shapes)))
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))  # shrunk towards 0.5
