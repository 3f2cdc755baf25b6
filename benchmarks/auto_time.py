"""How long ``auto`` takes once compiled, beside AutoETS on the monthly series and Prophet on the daily ones."""

import logging
import statistics
import timeit
from collections.abc import Callable
from functools import partial

import pandas as pd
from prophet import Prophet
from statsforecast.models import AutoETS

import bayes_dlm as dlm

MONTHLY = ("air_passengers", "co2")
DAILY = {"page_views": "US", "turkish_load": "TR"}


def timed(call: Callable[[], object], repeats: int) -> float:
    """Return the median seconds of a call that has run before."""
    call()
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


def peer(y: pd.Series, country: str | None) -> object:
    """Fit the series with the usual automatic method for its step."""
    if country is None:
        return AutoETS(season_length=12).fit(y.to_numpy())
    return Prophet().add_country_holidays(country).fit(pd.DataFrame({"ds": y.index, "y": y.to_numpy()}))


if __name__ == "__main__":
    logging.getLogger("cmdstanpy").disabled = True
    print("| Series | Steps | Holidays | auto, seconds | The peer's | Ratio |\n" + "|---" * 6 + "|")
    for name, country in (dict.fromkeys(MONTHLY) | DAILY).items():
        y = dlm.datasets.load(name).iloc[-2922:]
        repeats = 1 if country else 7
        own = timed(partial(dlm.auto, y, holidays=country, seed=1, progressbar=False), repeats)
        other = timed(partial(peer, y, country), repeats)
        print(f"| {name} | {len(y)} | {country or ''} | {own:.1f} | {other:.2f} | {own / other:.1f} |", flush=True)
