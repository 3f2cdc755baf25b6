"""Importance weights: what they say about a proposal, and their Pareto smoothing (PSIS).

For 30 draws or more the smoothing equals that of arviz_stats, which would import matplotlib and take longer than a
small fit.
"""

import numpy as np

from bayes_dlm._support.arrays import Array

_SHORTEST_TAIL = 5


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


def _pareto_tail(log_weights: Array, r_eff: float) -> tuple[float, Array]:
    """Return the shape k of the upper tail, by Zhang and Stephens' estimate, and the fitted tail's weights in order.

    Those are relative to the largest weight. If too few of the weights differ to fit a tail, k is inf.
    """
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights) / r_eff)))
    if count < _SHORTEST_TAIL:
        return np.inf, np.zeros(0)
    largest = np.exp(np.maximum(np.sort(log_weights)[-count - 1 :] - log_weights.max(), -700))
    excess = largest[1:] - largest[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    points = 30 + int(np.sqrt(count))
    with np.errstate(all="ignore"):
        rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
        shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
        rate = np.average(rates, weights=relative(count * (np.log(-rates / shapes) - shapes)))
        shape = np.log1p(-rate * excess).mean()
        k = float((count * shape + 5) / (count + 10))  # shrunk towards 0.5
        fitted = largest[0] - shape / rate * np.expm1(-k * np.log1p(-np.arange(0.5, count) / count)) / k
    return (k, np.minimum(fitted, 1)) if np.isfinite(k) else (np.inf, np.zeros(0))


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the upper tail of the weights of independent draws."""
    return _pareto_tail(log_weights, 1.0)[0]


def smooth_weights(log_ratios: Array, r_eff: float = 1.0) -> tuple[Array, float]:
    """Return normalised Pareto-smoothed log weights, and k. Ratios that do not vary need no smoothing."""
    k, tail = (0.0, np.zeros(0)) if np.ptp(log_ratios) < 1e-9 else _pareto_tail(log_ratios, r_eff)
    weights = log_ratios - log_ratios.max()
    weights[np.argsort(weights)[len(weights) - len(tail) :]] = np.log(tail)
    return weights - np.logaddexp.reduce(weights), k
