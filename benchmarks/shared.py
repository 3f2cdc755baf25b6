"""The series, the peer's version of each model, and the stopwatch."""

import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_dlm as dlm

PERIODS = {"nile": 0, "uk_gas": 4, "air_passengers": 12, "co2": 12, "gasoline": 52}
LEVELS = np.arange(1, 20) / 20


def _newer_series(name: str) -> pd.Series:
    """Read a series that release 0.1.0 does not come with."""
    path = Path(__file__).parents[1] / "bayes_dlm" / "datasets" / "data" / f"{name}.csv"
    return pd.read_csv(path, index_col="time", parse_dates=True)["y"].astype(float)


def case(name: str) -> tuple:
    """Return a model on the default priors, its series, and any regressors."""
    load = dlm.datasets.load
    if name in PERIODS:
        model = dlm.DLM(dlm.Trend() + dlm.Seasonal(PERIODS[name]) if PERIODS[name] else dlm.Level())
        return model, np.log(load(name)) if name in ("uk_gas", "air_passengers") else load(name)
    air, belts, views = np.log(load("air_passengers")), load("seatbelts"), np.log(_newer_series("page_views"))
    daily = dlm.Trend() + dlm.Seasonal(7) + dlm.Fourier(365.25, 10)
    discounted = dlm.Trend(discount="auto") + dlm.Fourier(12, 4, discount="auto")
    X = belts.drop(columns="y")
    return {
        "electricity": (dlm.DLM(dlm.Level() + dlm.Fourier(48, 10) + dlm.Fourier(336, 6)), _newer_series("electricity")),
        "page_views": (dlm.DLM(daily), views),
        "page_views_arma": (dlm.DLM(daily + dlm.ARMA(1)), views),
        "harmonics": (dlm.DLM(dlm.Trend() + dlm.Fourier(52.18, 7)), load("gasoline")),
        "seatbelts": (dlm.DLM(dlm.Level() + dlm.Seasonal(12) + dlm.Regression(list(X))), np.log(belts["y"]), X),
        "discounts": (dlm.DLM(discounted, obs_variance=dlm.Conjugate(1, 0.01)), air),
        "counts": (dlm.DGLM(dlm.Level(), family="poisson"), load("discoveries")),
        "cycle": (dlm.DLM(dlm.Level() + dlm.Cycle(None, None)), load("nile")),
        "free_damping": (dlm.DLM(dlm.Trend(damping=None) + dlm.Seasonal(12)), air),
    }[name]


def peer_model(name: str) -> Any:
    """Return the same model and priors in pymc-extras, which stands a wide normal in for the diffuse start."""
    import pymc as pm
    import pytensor.tensor as pt
    from pymc_extras.statespace import structural

    (model, y), period = case(name), PERIODS[name]
    parts = structural.LevelTrend(order=2 if period else 1, name="trend") + structural.MeasurementError(name="obs")
    space = (parts + structural.TimeSeasonality(period, name="seasonal") if period else parts).build(verbose=False)
    with pm.Model() as peer, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        obs, *noises = (pm.HalfNormal(key, **prior.params) for key, prior in model.priors(y).items())
        given = {"sigma_obs": obs, "sigma_trend": pt.stack(noises[:2]), "sigma_seasonal": noises[-1]}
        given["P0"] = pt.eye(space.k_states) * 100 * float((y**2).mean())
        for key, about in space.param_info.items():
            pm.Deterministic(key, given.get(key, pt.zeros(about["shape"])))
        space.build_statespace_graph(y.to_numpy()[:, None])
    return peer


def seconds(call: Callable[[], Any], repeat: int = 7) -> float:
    """Return the least time of a call, over several batches of at least a fifth of a second."""
    call()
    timer = timeit.Timer(call)
    count = timer.autorange()[0]
    return min(timer.repeat(repeat, count)) / count


def quantiles_of(forecast: Any) -> np.ndarray:
    """Return a forecast's quantiles at ``LEVELS``, (level, step)."""
    ends = np.array([forecast.interval(1 - 2 * level).to_numpy().T for level in LEVELS[LEVELS < 0.5]])
    return np.vstack([ends[:, 0], forecast.median.to_numpy(), ends[::-1, 1]])


def quantile_crps(quantiles: np.ndarray, y: np.ndarray) -> float:
    """Return twice the mean pinball loss of those quantiles, which approximates the CRPS."""
    errors = y - quantiles
    return float(2 * np.nanmean(errors * (LEVELS[:, None] - (errors < 0))))
