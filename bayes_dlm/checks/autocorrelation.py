"""Tests for autocorrelation in residuals, and their moments in small samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.arrays import Array


def autocorrelations(z: Array, lags: int) -> Array:
    """Return those at lags 1 to ``lags`` along the last axis, about the mean."""
    z = z - z.mean(axis=-1, keepdims=True)
    return np.stack([(z[..., k:] * z[..., :-k]).sum(axis=-1) for k in range(1, lags + 1)], axis=-1) / (z * z).sum(
        axis=-1, keepdims=True
    )


def check_lags(n: int, lags: int, fitted: int) -> None:
    """Refuse lags that the residuals cannot give, or that the fitted parameters use up."""
    if whole("lags", lags) <= whole("fitted", fitted, 0):
        raise ValueError(
            f"lags ({lags}) must be more than the {fitted} fitted parameters, or the tests have no degrees of freedom."
        )
    if n < lags + 2:
        raise ValueError(f"There are too few residuals: {n}, where a test of {lags} lags needs at least {lags + 2}.")


def portmanteau_tests(z: Array, lags: int, fitted: int) -> dict[str, tuple[Array, float, Array]]:
    """Return each test's statistic, degrees of freedom and p-value, along the last axis of z."""
    n, dof = z.shape[-1], lags - fitted
    check_lags(n, lags, fitted)
    squares = autocorrelations(z, lags) ** 2
    weighted = squares * n * (n + 2) / (n - np.arange(1, lags + 1))
    found = {
        "box_pierce": n * squares.sum(axis=-1),
        "ljung_box": weighted.sum(axis=-1),
        "warnes": weighted[..., fitted:].sum(axis=-1),
    }
    return {name: (statistic, dof, special.chdtrc(dof, statistic)) for name, statistic in found.items()}


def portmanteau(residuals: Any, lags: int, fitted: int = 0) -> pd.DataFrame:
    """Test any residuals for autocorrelation: Box–Pierce S, Ljung–Box S′ and Warnes's S″.

    Parameters
    ----------
    residuals : array_like
        One series of residuals, in time order. Missing values are dropped.
    lags : int
        The number of autocorrelations to test, from lag 1. It must be more than ``fitted``.
    fitted : int, default 0
        The parameters fitted to the correlations: p + q for an ARMA model. Each test has ``lags - fitted`` degrees
        of freedom, and S″ leaves out the first ``fitted`` lags.

    Returns
    -------
    pandas.DataFrame
        Rows ``box_pierce``, ``ljung_box`` and ``warnes``; columns ``statistic``, ``dof`` and ``p_value``.

    Raises
    ------
    ValueError
        If there are fewer than ``lags + 2`` residuals.

    References
    ----------
    Box and Pierce (1970).
    Ljung and Box (1978).
    Warnes (1994).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> nile = dlm.datasets.load("nile")
    >>> model = dlm.DLM(dlm.Level(variance=1469.1), obs_variance=15099)
    >>> dlm.checks.portmanteau(model.filter(nile).residuals, lags=9)["statistic"].round(2).to_dict()
    {'box_pierce': 8.19, 'ljung_box': 8.84, 'warnes': 8.84}
    """
    z = np.asarray(residuals, float)
    if z.ndim != 1 or np.isinf(z).any():
        raise ValueError("residuals must be one series of finite numbers.")
    return pd.DataFrame(
        portmanteau_tests(z[~np.isnan(z)], lags, fitted), ["statistic", "dof", "p_value"], dtype=float
    ).T


def portmanteau_moments(n: int, lags: int, ar: Sequence[float] = (), ma: Sequence[float] = ()) -> pd.DataFrame:
    """Return Warnes's small-sample mean and variance of S′ and S″ after fitting an ARMA model.

    They use the exact moments of the autocorrelations of n normal errors, and Box and Pierce's linear
    relation between those and the residuals' own. As in Warnes, S″ drops the first rows and columns of
    the quadratic form of S′.

    Parameters
    ----------
    n : int
        The number of residuals; at least ``lags + 2``.
    lags : int
        The number of autocorrelations in the tests. It must be more than the number of coefficients.
    ar, ma : sequence of float, optional
        The model's coefficients, with the signs of `ARMA`. By default there are none.

    Returns
    -------
    pandas.DataFrame
        Rows ``ljung_box`` and ``warnes``; columns ``mean`` and ``variance``.

    Raises
    ------
    ValueError
        If the model is not stationary and invertible.

    References
    ----------
    Box and Pierce (1970).
    Warnes (1994).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> dlm.checks.portmanteau_moments(100, 10, ar=[0.5])["mean"].round(2).to_dict()
    {'ljung_box': 9.0, 'warnes': 8.75}
    """
    phi = -np.convolve(np.r_[1, -np.asarray(ar, float)], np.r_[1, np.asarray(ma, float)])[1:]
    p = len(phi)
    k = np.arange(1, lags + 1)
    identity = np.eye(lags)
    check_lags(whole("n", n), lags, p)
    rest = identity
    if p:
        step = np.vstack([phi, np.eye(p)[:-1]])
        if np.abs(np.linalg.eigvals(step)).max() >= 1:
            raise ValueError(f"ar={tuple(ar)} and ma={tuple(ma)} must be stationary and invertible.")
        X = np.array([np.linalg.matrix_power(step, j)[:, 0] for j in range(lags)])
        rest = identity - X @ np.linalg.solve(linalg.solve_discrete_lyapunov(step, np.diag(np.eye(p)[0])), X.T)
    A = n * (n + 2) * rest @ np.diag(1 / (n - k)) @ rest
    second = (n - k) / (n * (n + 2))
    chains = np.maximum(n - k[:, None] - k, 0)
    fourth = np.outer(n - k, n - k) + 4 * (n - np.maximum.outer(k, k)) + 8 * chains  # E[r_j² r_k²], to be scaled
    np.fill_diagonal(fourth, 3 * (n - k) ** 2 + 6 * (n - k) + 12 * chains.diagonal())
    fourth = fourth / (n * (n + 2.0) * (n + 4) * (n + 6))
    rows = {}
    for name, B in (("ljung_box", A), ("warnes", A * np.outer(k > p, k > p))):
        mean = B.diagonal() @ second
        rows[name] = mean, B.diagonal() @ fourth @ B.diagonal() + 2 * (B**2 * fourth * (1 - identity)).sum() - mean**2
    return pd.DataFrame(rows, ["mean", "variance"]).T
