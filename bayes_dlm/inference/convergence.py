"""R-hat, effective sample sizes and Monte Carlo errors of Vehtari and others (2021), for draws (chain, draw).

They equal ArviZ's, which takes seconds to import and longer to compute them than a small fit takes to sample.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from bayes_dlm._support.arrays import Array

_FEW_LAGS = 24  # nearly every sum of autocorrelations ends sooner, and needs no Fourier transform
_FAR_BELOW = 5.0  # in the log density
_FEWEST_DRAWS = 10
_RESOLUTION = np.finfo(float).resolution


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


@lru_cache(maxsize=2)
def _scores_of_ranks(size: int) -> Array:
    """Return the normal scores of the ranks 1, 1.5, 2, ..., size. Ties give the halves."""
    return special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(draws: Array) -> Array:
    order = np.argsort(draws, axis=None)
    ordered = draws.ravel()[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    scores = np.empty(draws.size)
    scores[order] = np.repeat(_scores_of_ranks(draws.size)[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(draws.shape)


def _centred(halves: Array) -> tuple[Array, float]:
    """Return each chain less its mean, and the variance of those means."""
    means = halves.sum(axis=1) / halves.shape[1]
    gaps = means - means.sum() / len(means)
    return halves - means[:, None], (gaps * gaps).sum() / (len(means) - 1)


def _r_hat(halves: Array) -> float:
    length = halves.shape[1]
    centred, between = _centred(halves)
    within = np.einsum("cd,cd->", centred, centred) / (len(halves) * (length - 1))
    with np.errstate(all="ignore"):
        return float(np.sqrt(between / within + 1 - 1 / length))


def _autocovariances(centred: Array, lags: int) -> Array:
    """Return the first autocovariances, averaged over the chains."""
    length = centred.shape[1]
    if lags <= _FEW_LAGS:
        padded = np.concatenate([centred, np.zeros((len(centred), lags))], axis=1).ravel()
        return np.correlate(padded, padded[: 1 - lags]) / centred.size
    power = (np.abs(np.fft.rfft(centred, 2 * length)) ** 2).sum(axis=0)
    return np.fft.irfft(power)[:lags] / centred.size


def _ess(halves: Array) -> float:
    """Return the effective sample size, by Geyer's initial monotone sequence."""
    if halves.max() - halves.min() < _RESOLUTION:
        return float(halves.size)
    length = halves.shape[1]
    centred, between = _centred(halves)
    every_lag = 2 * max((length - 1) // 2, 1)
    for lags in (min(_FEW_LAGS, every_lag), every_lag):
        covariances = _autocovariances(centred, lags)
        within = covariances[0] * length / (length - 1)
        rho = 1 - (within - covariances) / (covariances[0] + between)
        rho[0] = 1
        pairs = rho[::2] + rho[1::2]
        if len(ends := (pairs <= 0).nonzero()[0]):
            break
    last = ends[0] if len(ends) else len(pairs) - 1
    remainder = rho[2 * last] if pairs[last] >= 0 else max(rho[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + remainder
    return float(halves.size / max(time, 1 / np.log10(halves.size)))


def convergence(draws: Array) -> dict[str, float]:
    """Return the bulk ESS and R-hat of one parameter's draws; NaN if they say nothing. One chain counts as two."""
    return dict(_convergence(np.asarray(draws, float).tobytes(), draws.shape))


@lru_cache(maxsize=16)  # a fit's warnings and its summary ask for the same
def _convergence(values: bytes, shape: tuple[int, ...]) -> dict[str, float]:
    draws = np.frombuffer(values).reshape(shape)
    if draws.shape[1] < 4 or not np.ptp(draws) > 0:
        return {"ess_bulk": np.nan, "r_hat": np.nan}
    standard = (draws - draws.mean()) / np.ptp(draws)
    halves = _split(standard)
    scores = _normal_scores(halves)
    ess = _ess(scores)
    if len(draws) == 1:
        if draws.shape[1] < 8:
            return {"ess_bulk": ess, "r_hat": np.nan}
        halves = _split(standard[0, : draws.shape[1] // 2 * 2].reshape(2, -1))
        scores = _normal_scores(halves)
    middle = np.sort(halves, axis=None)[halves.size // 2 - 1 :]
    folded = _normal_scores(np.abs(halves - (middle[0] + middle[1]) / 2))
    return {"ess_bulk": ess, "r_hat": max(_r_hat(scores), _r_hat(folded))}


def low_chains(log_densities: Array) -> dict[int, float]:
    """Return the chains that sit far below the highest, each with the gap between the median log densities.

    Nearly all of such a chain's draws are lower than nearly all of the highest's, which chance does not bring about
    however many parameters there are.
    """
    if log_densities.shape[1] < _FEWEST_DRAWS or not np.isfinite(log_densities).all():
        return {}
    lower, middle, upper = np.quantile(log_densities, [0.1, 0.5, 0.9], axis=1)
    gaps = middle.max() - middle
    return {int(k): float(gaps[k]) for k in np.flatnonzero((gaps > _FAR_BELOW) & (upper < lower[middle.argmax()]))}


def precision(draws: Array) -> dict[str, float]:
    """Return the tail ESS, and the Monte Carlo errors of the mean and the sd, for draws that vary."""
    sd = draws.std(ddof=1)
    standard = (draws - draws.mean()) / sd
    halves = _split(standard)
    squares = standard**2
    return {
        "ess_tail": min(_ess((halves <= end).astype(float)) for end in np.quantile(standard, [0.05, 0.95])),
        "mcse_mean": sd / np.sqrt(_ess(halves)),
        "mcse_sd": sd * np.sqrt(squares.var() / _ess(_split(squares)) / squares.mean() / 4),
    }
