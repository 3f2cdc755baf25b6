"""What each check says of series from a kind's own model, and of series from a wrong one."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayes_dlm as dlm


def spoilt(kind, seed):
    """Return the series with heavy-tailed noise added, which no scale or discount accounts for.

    Where the model may expect such noise, every other value is lowered instead.
    """
    y, rng = kind.simulate(seed), np.random.default_rng([seed, 1])
    if not kind.has_filter:
        odd = np.arange(len(y)) % 2
        return y - 10 * odd if kind.rate is None else y * odd
    if isinstance(bounds := getattr(kind.model, "transform", None), dlm.Logit):
        log_odds = special.logit(y / bounds.upper) + 1.5 * rng.standard_t(1, len(y)).clip(-15, 15)
        return bounds.upper * special.expit(log_odds)
    if getattr(kind.model, "transform", None):
        return y * np.exp(0.3 * rng.standard_t(1, len(y)).clip(-50, 50))
    if kind.rate is None:
        return y + 3 * rng.standard_t(1, len(y))
    return y * 0 + rng.poisson(y * rng.gamma(0.3, 1 / 0.3, len(y)))


def rejections(kind, series):
    """Return how many of the series each check rejects."""
    rows = []
    for seed, y in enumerate(series):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The counts show over-dispersion", dlm.DLMWarning)
            warnings.filterwarnings("ignore", "The chains disagree", dlm.DLMWarning)  # there is one, and it is short
            draws = 400 if kind.has_filter else 100  # each draw of latent variables needs a pass of its own
            fit = kind.model.fit(y, kind.X, draws=draws, tune=50, chains=1, seed=seed, progressbar=False)
        found = {
            "diagnostics": "Failing" in fit.diagnostics(draws=20).verdict,
            "predictive_check": "unusual" in fit.predictive_check().verdict,
        }
        rows.append(found | ({"coverage": "differs" in fit.coverage().verdict} if kind.has_filter else {}))
    return pd.DataFrame(rows).sum()
