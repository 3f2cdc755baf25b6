"""The series, the peer's version of each model, and the stopwatch."""

import timeit
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayes_dlm as dlm

PERIODS = {"nile": 0, "uk_gas": 4, "air_passengers": 12, "co2": 12, "gasoline": 52}


def case(name: str) -> tuple[dlm.DLM, pd.Series]:
    """Return a level, or a trend with dummies, on the default priors; and its series."""
    y, period = dlm.datasets.load(name), PERIODS[name]
    model = dlm.DLM(dlm.Trend() + dlm.Seasonal(period) if period else dlm.Level())
    return model, np.log(y) if name in ("uk_gas", "air_passengers") else y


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
