"""``auto`` beside Prophet on two daily series, eight weeks ahead. Both get the logs and the same holidays."""

import logging
import time
import warnings

import numpy as np
import pandas as pd
from prophet import Prophet
from shared import LEVELS, quantile_crps, quantiles_of

import bayes_dlm as dlm

COUNTRIES = {"page_views": "US", "turkish_load": "TR"}
STEPS, ORIGINS, APART = 56, 8, 91


def ours(past: pd.Series, country: str) -> np.ndarray:
    """Return the quantiles, (level, step)."""
    return quantiles_of(dlm.auto(past, holidays=country, seed=1, progressbar=False).forecast(STEPS))


def prophets(past: pd.Series, country: str) -> np.ndarray:
    """Return the same from Prophet's defaults. Its holidays come from the same package as ours."""
    np.random.seed(1)  # noqa: NPY002, since Prophet takes no generator
    model = Prophet().add_country_holidays(country).fit(pd.DataFrame({"ds": past.index, "y": past.to_numpy()}))
    future = pd.DataFrame({"ds": pd.date_range(past.index[-1], periods=STEPS + 1)[1:]})
    return np.quantile(model.predictive_samples(future)["yhat"], LEVELS, axis=1)


def scores(y: pd.Series, country: str) -> pd.DataFrame:
    """Return a row for each method and origin. The origins are a quarter apart, and the last forecast ends with y."""
    rows = {}
    for end in len(y) - STEPS - APART * np.arange(ORIGINS):
        future = y.to_numpy()[end : end + STEPS]
        for method in (ours, prophets):
            began = time.perf_counter()
            found = method(y.iloc[:end], country)
            covered = ((found[0] <= future) & (future <= found[-1]))[~np.isnan(future)].mean()
            rows[method.__name__, end] = quantile_crps(found, future), covered, time.perf_counter() - began
    return pd.DataFrame(rows, index=["crps", "coverage", "seconds"]).T


if __name__ == "__main__":
    warnings.simplefilter("always", dlm.DLMWarning)
    logging.getLogger("cmdstanpy").disabled = True
    print("| Series | CRPS | Prophet's | Ratio | Origins won | 90% coverage | Prophet's | Seconds | Prophet's |")
    print("|---" * 9 + "|")
    for name, country in COUNTRIES.items():
        table = scores(np.log(dlm.datasets.load(name)).asfreq("D"), country)
        own, peer = table.loc["ours"], table.loc["prophets"]
        cells = [f"{side['crps'].mean():.4f}" for side in (own, peer)]
        cells += [f"{own['crps'].mean() / peer['crps'].mean():.2f}", f"{sum(own['crps'] < peer['crps'])} of {ORIGINS}"]
        cells += [f"{side['coverage'].mean():.0%}" for side in (own, peer)]
        cells += [f"{side['seconds'].median():.1f}" for side in (own, peer)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
