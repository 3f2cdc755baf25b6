"""Several series as one dense Gaussian, written from the covariances of their components. It has no filter."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Dense:
    """y (n k,) = X δ + N(0, signal + noise), row by row, with δ flat."""

    X: np.ndarray
    signal: np.ndarray
    noise: np.ndarray

    def given(self, y, own):
        """Return the mean and covariance of the signal plus ``own`` times the noise, given the y that are not NaN."""
        seen, target = ~np.isnan(y), self.signal + own * self.noise
        X, d = self.X[seen], self.X.shape[1]
        bordered = np.block([[(self.signal + self.noise)[np.ix_(seen, seen)], X], [X.T, np.zeros((d, d))]])
        links = np.hstack([target[:, seen], self.X])
        weights = np.linalg.solve(bordered, links.T).T
        return weights[:, : seen.sum()] @ y[seen], target - weights @ links.T

    def loglik(self, y):
        """Return the log density of the observations, given the first that determine δ."""
        seen, anchors = np.flatnonzero(~np.isnan(y)), []
        for t in seen:
            if np.linalg.matrix_rank(self.X[[*anchors, t]], 1e-9) > len(anchors):
                anchors.append(t)
        rest = [t for t in seen if t not in anchors]
        mean, cov = self.given(np.where(np.isin(np.arange(len(y)), anchors), y, np.nan), 1)
        return stats.multivariate_normal.logpdf(y[rest], mean[rest], cov[np.ix_(rest, rest)])


def walk(n):
    """Return the covariance over time of a random walk that is zero at the first step."""
    return np.minimum.outer(np.arange(n), np.arange(n))


def lags(n):
    return np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def summed(weights):
    """Return the covariance over time of a sum of the shocks from the second step on, with these weights by lag."""
    n = len(weights)
    effects = np.tril(np.asarray(weights)[lags(n)])[:, 1:]
    return effects @ effects.T
