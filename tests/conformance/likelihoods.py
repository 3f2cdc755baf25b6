"""Log-likelihoods with V = 1 unless they say otherwise, from dense matrices or a grid.

They share no code with the package.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from tests.grid import forwards, transition


class Part(NamedTuple):
    F: np.ndarray  # (k,) or (steps, k)
    G: np.ndarray
    W: np.ndarray


def level(sigma):
    return Part(np.ones(1), np.eye(1), sigma**2 * np.eye(1))


def trend(level_sigma, slope_sigma, damping=1.0):
    return Part(np.eye(2)[0], np.array([[1, 1], [0, damping]]), np.diag([level_sigma, slope_sigma]) ** 2.0)


def seasonal(period, sigma):
    first = np.eye(period - 1)[0]
    return Part(first, np.vstack([-np.ones(period - 1), np.eye(period - 1)[:-1]]), sigma**2 * np.diag(first))


def wave(period):
    cos, sin = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return Part(np.eye(2)[0], np.array([[cos, sin], [-sin, cos]]), np.zeros((2, 2)))


def effect(x):
    return Part(x[:, None], np.eye(1), np.zeros((1, 1)))


def stacked(parts, n):
    F = np.hstack([part.F[:n] if part.F.ndim == 2 else np.tile(part.F, (n, 1)) for part in parts])
    return F, linalg.block_diag(*(part.G for part in parts)), linalg.block_diag(*(part.W for part in parts))


def regression(y, F, G, noises):
    """Return y, X and Σ in y = X θ_1 + N(0, Σ), from the first observation on and without the gaps."""
    first = np.isnan(y).argmin()
    y, F, noises, n = np.asarray(y)[first:], F[first:], noises[first:], len(y) - first
    powers = np.array([np.linalg.matrix_power(G, k) for k in range(n)])
    cov = np.eye(n)
    for t in range(1, n):
        loading = np.einsum("ti,tij->tj", F[t:], powers[: n - t])
        cov[t:, t:] += loading @ noises[t] @ loading.T
    seen = ~np.isnan(y)
    return y[seen], np.einsum("ti,tij->tj", F, powers)[seen], cov[np.ix_(seen, seen)]


def generalised_least_squares(y, X, cov):
    """Return log |Σ|, log |X'Σ⁻¹X| and the residual sum of squares."""
    root = np.linalg.cholesky(cov)
    logs = np.log(np.abs(np.linalg.qr(linalg.solve_triangular(root, np.c_[X, y], lower=True), mode="r").diagonal()))
    return 2 * np.log(root.diagonal()).sum(), 2 * logs[:-1].sum(), np.exp(2 * logs[-1])


def _integrated(y, X, cov, n0=None):
    log_cov, log_information, squares = generalised_least_squares(y, X, cov)
    misfit = squares if n0 is None else (n0 + len(y) - X.shape[1]) * np.log1p(squares / n0)
    return -(log_cov + log_information + misfit) / 2


def flat_prior(y, parts, n0=None):
    """The likelihood with a flat prior on the first state, and a conjugate one on V if there is an n0."""
    F, G, W = stacked(parts, len(y))
    return _integrated(*regression(y, F, G, [W] * len(y)), n0)


def with_effects(y, sigma, x):
    """A level with a flat start, plus columns whose coefficients are standard normal."""
    F, G, W = stacked([level(sigma)], len(y))
    y, ones, cov = regression(y, F, G, [W] * len(y))
    return _integrated(y, ones, cov + np.asarray(x) @ np.asarray(x).T)


def discounted(y, parts, discounts):
    """The same, with the W_t of block discounts. A large variance stands in for the flat prior in finding those."""
    F, G, _ = stacked(parts, len(y))
    shares = linalg.block_diag(*(np.full(part.G.shape, 1 / d - 1) for part, d in zip(parts, discounts, strict=True)))
    C, noises = 1e9 * np.eye(len(G)), []
    for row in F:
        P = G @ C @ G.T
        unknown = (shares != 0) @ (P.diagonal() > 1e6)
        noises.append(shares * P * np.outer(~unknown, ~unknown))
        R = P + noises[-1]
        C = R - np.outer(R @ row, R @ row) / (row @ R @ row + 1)
    return _integrated(*regression(y, F, G, noises))


def drifting_variance(y, parts, n0, discount):
    """Student-t one-step densities. The errors come from a Cholesky factor, after differencing out a flat level."""
    F, G, W = stacked(parts, len(y))
    y, _, cov = regression(y, F, G, [W] * len(y))
    differences = np.diff(np.eye(len(y)), axis=0)
    root = np.linalg.cholesky(differences @ cov @ differences.T)
    dof, squares, total = discount * n0, discount * n0, -np.log(root.diagonal()).sum()
    for error in linalg.solve_triangular(root, np.diff(y), lower=True):
        dof, squares = discount * dof, discount * squares
        spread = special.betaln(0.5, dof / 2) + np.log(squares) / 2
        total -= spread + (dof + 1) / 2 * np.log1p(error**2 / squares)
        dof, squares = dof + 1, squares + error**2
    return total


def spline(y, sigma, variances):
    """A line plus integrated Brownian motion, at the times of the index."""
    times = (y.index - y.index[0]).to_numpy()
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    cov = sigma**2 * early**2 * (3 * late - early) / 6 + np.diag(variances)
    return _integrated(y.to_numpy(), np.c_[np.ones(len(y)), times], cov)


def with_drift(y, level_sigma, slope_sigma, damping):
    """A line, a random walk, and the running sum of a stationary autoregression."""
    steps = np.arange(len(y))
    earlier = np.tri(len(y), k=-1)
    slopes = slope_sigma**2 / (1 - damping**2) * damping ** np.abs(steps - steps[:, None])
    cov = earlier @ (slopes + level_sigma**2 * np.eye(len(y))) @ earlier.T + np.eye(len(y))
    return _integrated(y.to_numpy(), np.c_[np.ones(len(y)), steps], cov)


def discounted_level(y, discount):
    """A level whose estimate is the mean of the past, each value weighted by the discount to the power of its age."""
    times, values, total = y.index.to_numpy(), y.to_numpy(), 0.0
    for t in range(1, len(y)):
        weights = discount ** (times[t] - times[:t])
        variance = 1 + 1 / weights.sum()
        total -= (np.log(variance) + (values[t] - weights @ values[:t] / weights.sum()) ** 2 / variance) / 2
    return total


def with_dummies(y, level_sigma, factors, holidays, holiday_sigma, obs_sigma):
    """A random walk, a flat effect for each level of some factors, and a normal one for each holiday."""
    steps = np.arange(len(y))
    X = np.hstack([np.ones((len(y), 1)), *(np.equal.outer(np.array(f), np.unique(f)[1:]) for f in factors)])
    Z = np.column_stack([y.index.isin(days) for days in holidays]) * holiday_sigma
    cov = level_sigma**2 * np.minimum.outer(steps, steps) + Z @ Z.T + obs_sigma**2 * np.eye(len(y))
    return _integrated(y.to_numpy(), X, cov)


def poisson_level(y, discount):
    """West and Harrison's recursion for a log rate, from the default start."""
    y = np.asarray(y)
    mean, variance, shapes, rates = np.log(y[0] + 0.5), 9.0, [], []
    for count in y:
        shape = optimize.brentq(lambda a, q=variance / discount: special.zeta(2, a) - q, 1e-3, 1e9)
        rate = np.exp(special.digamma(shape) - mean)
        mean, variance = special.digamma(shape + count) - np.log(rate + 1), special.zeta(2, shape + count)
        shapes, rates = [*shapes, shape], [*rates, rate]
    return stats.nbinom.logpmf(y, shapes, 1 / (1 + 1 / np.array(rates))).sum()


def level_on_a_grid(densities, grid, shock):
    """A level with a flat start, for the ``densities`` (n, points) of the observations given it."""
    return forwards(grid, densities, transition(grid, shock))[0].sum()


def student_level(y, obs_sigma):
    """A level whose shocks are 0.3 t(3), with noise that is a multiple of t(4)."""
    grid = np.linspace(y.median() - 15, y.median() + 15, 251)
    densities = stats.t.pdf(y.to_numpy()[:, None] - grid, 4, scale=obs_sigma) + 1e-300
    return level_on_a_grid(densities, grid, stats.t(3, scale=0.3))


def count_level(y, sigma, given_signal):
    """A level with normal shocks. ``given_signal`` makes the frozen distribution of the counts, (n, points)."""
    grid = np.linspace(-5, 6, 221)
    return level_on_a_grid(_masses(given_signal, tuple(y)), grid, stats.norm(0, sigma))


@cache
def _masses(given_signal, y):
    return given_signal(np.linspace(-5, 6, 221)).pmf(np.array(y)[:, None])
