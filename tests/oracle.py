"""The dense Gaussian that every component is held against. It shares no code with the package.

All the states and observations are stacked into one normal vector, plus a regression on the flat part of
the start. Everything else is generalised least squares.
"""

import numpy as np
from scipy import linalg, special


class Oracle:
    """F is (n, p); G and W are (n, p, p). V is one number or n. ``flat`` marks the states of θ_1 that are diffuse."""

    def __init__(self, y, F, G, W, V, m0, C0, flat, shift=None):
        self.y, self.V, (n, p) = np.asarray(y, float), V, F.shape
        self.n, self.p, self.W = n, p, W
        # θ_t as a linear function of (θ_0, w_1, ..., w_n)
        rows, row = [], np.eye(p, p * (n + 1))
        for t in range(n):
            row = G[t] @ row + np.eye(p, p * (n + 1), p * (t + 1))
            rows.append(row)
        self.lift, self.sources = np.vstack(rows), linalg.block_diag(C0, *W)
        self.mean = self.lift @ np.r_[m0, np.zeros(n * p) if shift is None else shift.ravel()]
        self.cov = self.lift @ self.sources @ self.lift.T
        self.B, self.Z = self.lift[:, p : 2 * p][:, flat], linalg.block_diag(*F[:, None])
        self.X, self.S = self.Z @ self.B, self.Z @ self.cov @ self.Z.T + V * np.eye(n)
        self.seen, self.anchors = np.flatnonzero(~np.isnan(self.y)), []
        for t in self.seen:
            if self.X.size and np.linalg.matrix_rank(self.X[[*self.anchors, t]], 1e-9) > len(self.anchors):
                self.anchors.append(t)
        self.scored = [t for t in self.seen if t not in self.anchors]
        self.determined = len(self.anchors) == self.X.shape[1]

    def contrasts(self):
        """The scored observations less what the anchors say of them, and the covariance of that."""
        J = np.eye(self.n)[self.scored]
        J[:, self.anchors] = -np.linalg.solve(self.X[self.anchors].T, self.X[self.scored].T).T
        return J @ np.nan_to_num(self.y - self.Z @ self.mean), J @ self.S @ J.T

    def loglik(self, n0=None):
        e, S = self.contrasts()
        squares, logdet, m = e @ np.linalg.solve(S, e), np.linalg.slogdet(S)[1], len(e)
        if n0 is None:
            return -0.5 * (m * np.log(2 * np.pi) + logdet + squares)
        constant = special.gammaln((n0 + m) / 2) - special.gammaln(n0 / 2) - m / 2 * np.log(n0 * np.pi)
        return constant - logdet / 2 - (n0 + m) / 2 * np.log1p(squares / n0)

    def _condition(self, mean, cov, cross, loading, seen):
        d = self.X.shape[1]
        bordered = np.block([[self.S[np.ix_(seen, seen)], self.X[seen]], [self.X[seen].T, np.zeros((d, d))]])
        links = np.hstack([cross[:, seen], loading])
        weights = np.linalg.solve(bordered, links.T).T
        return mean + weights[:, : len(seen)] @ (self.y - self.Z @ self.mean)[seen], cov - weights @ links.T

    def states(self, until=None):
        """The mean (n, p) and joint covariance (n, p, n, p) given the observations before ``until``."""
        mean, cov = self._condition(
            self.mean, self.cov, self.cov @ self.Z.T, self.B, self.seen[self.seen < (until or self.n)]
        )
        return mean.reshape(self.n, self.p), cov.reshape(self.n, self.p, self.n, self.p)

    def disturbances(self):
        """The same for w."""
        size, cross = self.n * self.p, (self.sources @ self.lift.T @ self.Z.T)[self.p :]
        flat = np.zeros((size, self.X.shape[1]))
        mean, cov = self._condition(np.zeros(size), self.sources[self.p :, self.p :], cross, flat, self.seen)
        return mean.reshape(self.n, self.p), cov.reshape(self.n, self.p, self.n, self.p)


def discretised(A, Q, gap):
    """G and W over a gap, for dθ = A θ dt plus noise of intensity Q, by Van Loan's method."""
    if gap > 0.5:  # the method cancels over a long gap, so join two halves
        G, W = discretised(A, Q, gap / 2)
        return G @ G, G @ W @ G.T + W
    p = len(A)
    both = linalg.expm(gap * np.block([[-A, Q], [np.zeros((p, p)), A.T]]))
    return both[p:, p:].T, both[p:, p:].T @ both[:p, p:]


def marginals(cov):
    return np.einsum("titj->tij", cov)


def assert_draws_match(draws, mean, cov):
    """Every mean and every covariance, across time too, lies within six Monte Carlo errors."""
    draws, mean = np.reshape(np.asarray(draws), (len(draws), -1)), mean.ravel()
    cov, count = cov.reshape(len(mean), -1), len(draws)
    variances, centred = np.maximum(cov.diagonal(), 0), draws - mean
    rounding = 1e-7 * max(variances.max(), 1e-3 * np.abs(mean).max() ** 2)
    assert (np.abs(centred.mean(axis=0)) <= 6 * np.sqrt((variances + rounding) / count)).all()
    error = np.sqrt((np.outer(variances, variances) + cov**2) / count)
    assert (np.abs(centred.T @ centred / count - cov) <= 6 * error + rounding).all()
