"""Tests on the standardised one-step errors, and the auxiliary residuals that date outliers and breaks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.checks.autocorrelation import portmanteau_tests
from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.kalman.smoothing.smoother import Smooth, smooth_scale
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.solvers.solver import SmoothStates

_FEWEST = 8
MOST_SMOOTHED = 50  # of the draws, for the auxiliary residuals, which vary little from one to the next


class Findings(NamedTuple):
    """The tests, and the series behind them on the user's index."""

    table: pd.DataFrame
    residuals: pd.Series
    cusum: pd.DataFrame
    auxiliary: pd.DataFrame


def with_blanks(smooth: Smooth | SmoothStates) -> Smooth:
    """Return it as users see it: with NaN for u and D, if the observations have no errors to smooth."""
    blank = np.full(len(smooth.mean), np.nan)
    return smooth if isinstance(smooth, Smooth) else Smooth(*smooth, u=blank, D=blank)


def auxiliary_residuals(smooth: Smooth | SmoothStates, scale: Array) -> Array:
    """Return the t-statistics for a shock to the observation and to each state, (n, 1 + p); NaN where there is none."""
    smooth = with_blanks(smooth)
    r, N = (each.repeat(len(smooth.u) // len(each), axis=0) for each in (smooth.r, np.einsum("tii->ti", smooth.N)))
    score, variance = np.c_[smooth.u, r], np.c_[smooth.D, N]  # the rows of a step share its shocks
    return score / np.sqrt(np.where(variance > 0, variance, np.nan) * scale[:, None])


def _cusums(z: Array) -> dict[str, Array]:
    """Return the CUSUM and the CUSUM of squares less its line, with their 5% bounds."""
    n = z.shape[-1]
    t = np.arange(1, n + 1)
    half = n / 2 - 1
    squares = np.cumsum(z * z, axis=-1)
    return {
        "cusum": np.cumsum(z, axis=-1) / z.std(axis=-1, ddof=1, keepdims=True),
        "cusum_bound": 0.948 * (n + 2 * t) / np.sqrt(n),  # Brown, Durbin and Evans
        "cusum_squares": squares / squares[..., -1:] - t / n,
        "cusum_squares_bound": np.full(
            n, 1.3581015 / half**0.5 - 0.6701218 / half - 0.8858694 / half**1.5
        ),  # Edgerton and Wells
    }


def residual_tests(z: Array, lags: int | None, fitted: int, h: int | None) -> dict[str, tuple[Array, float, Array]]:
    """Return each test's statistic, degrees of freedom and p-value, for rows of residuals without gaps."""
    n = z.shape[-1]
    if n < _FEWEST:
        raise ValueError(f"There are too few residuals to test: {n}, where at least {_FEWEST} are needed.")
    if 2 * (h := round(n / 3) if h is None else whole("h", h)) > n:
        raise ValueError(f"There are too few residuals for H({h}): {n}, where at least {2 * h} are needed.")
    centred = z - z.mean(axis=-1, keepdims=True)
    m2, m3, m4 = ((centred**k).mean(axis=-1) for k in (2, 3, 4))
    if not (m2 > 0).all():
        raise ValueError(
            "The residuals do not vary, so there is nothing to test: the model is degenerate on this series."
        )
    skewness = m3 / m2**1.5
    kurtosis = m4 / m2**2 - 3
    normality = n * (skewness**2 / 6 + kurtosis**2 / 24)
    H = (z[..., -h:] ** 2).sum(axis=-1) / (z[..., :h] ** 2).sum(axis=-1)
    paths = _cusums(z)
    excursion = 0.948 * np.abs(paths["cusum"] / paths["cusum_bound"]).max(axis=-1)
    stray = np.abs(paths["cusum_squares"]).max(axis=-1)
    return {
        "skewness": (skewness, np.nan, 2 * special.ndtr(-np.abs(skewness) * np.sqrt(n / 6))),
        "excess_kurtosis": (kurtosis, np.nan, 2 * special.ndtr(-np.abs(kurtosis) * np.sqrt(n / 24))),
        "normality": (normality, 2, special.chdtrc(2, normality)),
        "heteroscedasticity": (H, h, 2 * np.minimum(special.fdtr(h, h, H), special.fdtrc(h, h, H))),
        **portmanteau_tests(z, max(int(np.sqrt(n)), fitted + 1) if lags is None else lags, fitted),
        "cusum": (
            excursion,
            np.nan,
            np.minimum(2 * (special.ndtr(-3 * excursion) + np.exp(-4 * excursion**2) * special.ndtr(excursion)), 1),
        ),
        "cusum_squares": (stray, np.nan, special.kolmogorov(1.3581015 * stray / paths["cusum_squares_bound"][0])),
    }


def examine(
    problem: Problem, cases: list[tuple[Array, Array]], lags: int | None, fitted: int, h: int | None
) -> list[Findings]:
    """Test the residuals of each series for each (x, y) in ``cases``; with several, average over them."""
    rng, view = np.random.default_rng(0), problem.view
    z, shocks = np.array([problem.normal_scores(x, y, rng) for x, y in cases]), shocks_of(problem, cases)
    names = ["observation", *view.spec.states]
    own = map(view.rows_of, range(view.width))
    return [findings_of(z[:, rows], pd.DataFrame(shocks[rows], view.times, names), lags, fitted, h) for rows in own]


def shocks_of(problem: Problem, cases: list[tuple[Array, Array]]) -> Array:
    """Return the mean of the auxiliary residuals over some of the cases, (rows, 1 + states)."""
    try:
        found = [
            auxiliary_residuals(problem.solver.smooth(x, y), smooth_scale(problem.run(x, y=y))[0])
            for x, y in cases[:: -(-len(cases) // MOST_SMOOTHED)]
        ]
    except ValueError as error:
        warn(f"There are no auxiliary residuals. {error}")
        found = [np.full((len(problem.y), 1 + len(problem.sizes)), np.nan)]
    return problem.view.shocks(np.mean(found, axis=0))


def findings_of(z: Array, auxiliary: pd.DataFrame, lags: int | None, fitted: int, h: int | None) -> Findings:
    """Return the findings for rows of one series' residuals, NaN where there are none, and its auxiliary ones."""
    scored, rows = ~np.isnan(z).any(axis=0), {}
    for name, (statistic, dof, p_value) in residual_tests(z[:, scored], lags, fitted, h).items():
        spread = dict(zip(("lower", "upper"), np.quantile(statistic, [0.05, 0.95]), strict=True)) if len(z) > 1 else {}
        rows[name] = {"statistic": statistic.mean(), **spread, "dof": dof, "p_value": p_value.mean()}
    residuals = pd.Series(z.mean(axis=0), auxiliary.index, name="residual")
    cusum = pd.DataFrame(_cusums(z.mean(axis=0)[scored]), auxiliary.index[scored])
    return Findings(pd.DataFrame(rows).T, residuals, cusum, auxiliary)


def flag(auxiliary: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """List the auxiliary residuals beyond a threshold, largest first. Of a run of them, only the peak is a break."""
    found = []
    for name, column in auxiliary.items():
        size = column.abs().fillna(0)
        peaks = (size >= size.shift(1, fill_value=0)) & (size > size.shift(-1, fill_value=0)) | (name == "observation")
        found += [(time, name, value) for time, value in column[peaks & (size > threshold)].items()]
    return pd.DataFrame(sorted(found, key=lambda row: -abs(row[2])), columns=["time", "source", "residual"]).set_index(
        "time"
    )


def cases_of(posterior: Posterior) -> list[tuple[Array, Array]]:
    """Return each distinct x of a posterior, with its series."""
    return [(batch.x, batch.y) for batch in posterior.batches("Gathering")]


def _of_a_mixture(scores: Any, weights: Array) -> Array:
    """Return the normal scores under a mixture, from those under its members (rows), less any that have none."""
    shares = np.where(np.isnan(scores), 0.0, weights[:, None])
    with np.errstate(all="ignore"):
        tails = special.log_ndtr(np.nan_to_num([scores, np.negative(scores)]))
        below, above = special.logsumexp(tails, axis=1, b=shares / shares.sum(axis=0))
    return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))


def examine_pool(posteriors: Sequence[Posterior], weights: Array, lags: int | None, h: int | None) -> Findings:
    """Test the normal scores of a pool's one-step forecasts. It has no states, so only outliers are sought."""
    errors, outliers = [], []
    for posterior in posteriors:
        problem, cases = posterior.problem, cases_of(posterior)
        Filter.of(problem.solver, "diagnostics of a combination")
        z = [problem.normal_scores(x, y, np.random.default_rng(0)) for x, y in cases]  # counts share their jitter
        errors.append(_of_a_mixture(z, np.ones(len(z))))
        outliers.append(shocks_of(problem, cases)[:, 0])
    z = _of_a_mixture(errors, weights) + 0 * np.sum(errors, axis=0)
    auxiliary = pd.DataFrame({"observation": _of_a_mixture(outliers, weights)}, posteriors[0].problem.view.times)
    return findings_of(z[None], auxiliary, lags, 0, h)
