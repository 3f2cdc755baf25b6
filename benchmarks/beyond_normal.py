"""Exact counts beside NUTS on the states themselves, and Student-t noise beside the normal fit of release 0.1.0."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from release import OURS, released, run_in

SEEDS = 8


def air(**options: Any) -> list[float]:
    """Return the seconds and the least ESS of a default fit of the log air passengers, with nothing left to compile."""
    import bayes_dlm as dlm

    model, y = dlm.DLM(dlm.Trend() + dlm.Seasonal(12), **options), np.log(dlm.datasets.load("air_passengers"))
    model.fit(y, draws=20, tune=20, seed=1, progressbar=False)
    began = time.perf_counter()
    fit = model.fit(y, seed=1, progressbar=False)
    return [time.perf_counter() - began, fit.summary()["ess_bulk"].min()]


def exact_counts(data: Any) -> Callable[[int], list[Any]]:
    """Return a fit of a level, fixed months and the law. It gives the level's sigma, the law and the last level."""
    import bayes_dlm as dlm

    level = dlm.Level(sigma=dlm.Prior("HalfNormal", sigma=0.3))
    model = dlm.DGLM(level + dlm.Seasonal(12, sigma=0) + dlm.Regression("law"), method="exact")

    def fit(seed: int) -> list[Any]:
        idata = model.fit(data["y"], data, seed=seed, progressbar=False).idata
        return [idata.posterior["level_sigma"], idata.posterior["law"], idata["latent"]["last_state"][..., 0]]

    return fit


def explicit_states(data: Any, about_its_mean: bool, **options: Any) -> Callable[[int], list[Any]]:
    """Return the same by nutpie, with a non-centred level. That samples far better about its mean than its start."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        sigma, law = pm.HalfNormal("sigma", 0.3), pm.Normal("law", 0, 100)
        walk = pt.concatenate([[0], pm.Normal("shocks", shape=len(data) - 1).cumsum()])
        level = pm.Normal("origin", 0, 100) + sigma * (walk - walk.mean() if about_its_mean else walk)
        months = pm.ZeroSumNormal("months", 100, shape=12)[data.index.month.to_numpy() - 1]
        pm.Poisson("y", pt.exp(level + months + law * data["law"].to_numpy()), observed=data["y"])
        pm.Deterministic("last", level[-1])
    compiled = nutpie.compile_pymc_model(model)

    def fit(seed: int) -> list[Any]:
        idata = nutpie.sample(compiled, draws=1000, tune=1000, chains=4, seed=seed, progress_bar=False, **options)
        return [idata.posterior[name] for name in ("sigma", "law", "last")]

    return fit


def vans() -> None:
    """Print the means over some seeds, with the sides taken in turn. Compiling is not counted."""
    import bayes_dlm as dlm
    from bayes_dlm.inference.convergence import convergence

    data = dlm.datasets.load("van_drivers")
    sides = {
        "exact DGLM": exact_counts(data),
        "explicit states": explicit_states(data, about_its_mean=False),
        "the same, target_accept=0.95": explicit_states(data, about_its_mean=False, target_accept=0.95),
        "about the mean": explicit_states(data, about_its_mean=True),
        "about the mean, target_accept=0.95": explicit_states(data, about_its_mean=True, target_accept=0.95),
    }
    found = np.zeros((1 + SEEDS, len(sides), 3))
    for seed, rows in enumerate(found):
        for row, fit in zip(rows, sides.values(), strict=True):
            began = time.perf_counter()
            draws = fit(seed)
            seconds = time.perf_counter() - began
            row[:] = seconds, min(convergence(np.asarray(each))["ess_bulk"] for each in draws), draws[0].mean()
    means = found[1:].mean(axis=0)
    print("| Van drivers | Seconds | Least bulk ESS | Mean sigma | Our ESS a second over this (target 10x) |")
    print("|---|---|---|---|---|")
    for name, (seconds, ess, sigma) in zip(sides, means, strict=True):
        print(
            f"| {name} | {seconds:.2f} | {ess:.0f} | {sigma:.4f} | {means[0, 1] / means[0, 0] / (ess / seconds):.1f}x |"
        )


def air_row(dof: Any) -> float:
    """Print a row, and return its seconds. Without a dof it is the release's normal fit."""
    seconds, ess = run_in(OURS if dof else released(), __file__, json.dumps({"obs_dof": dof} if dof else {}))
    print(f"| {f'obs_dof={dof}' if dof else 'normal, in 0.1.0'} | {seconds:.1f} | {ess:.0f} |", flush=True)
    return seconds


if __name__ == "__main__" and len(sys.argv) > 1:
    warnings.simplefilter("ignore")
    print(json.dumps(air(**json.loads(sys.argv[1]))))
elif __name__ == "__main__":
    vans()
    print("\n| Air passengers | Seconds | Least bulk ESS |\n|---|---|---|")
    before, fixed, learnt, after = map(air_row, [None, 4, "auto", None])
    normal = (before + after) / 2
    print(f"\nStudent-t: {fixed / normal:.1f} and {learnt / normal:.1f} times as long (at most 10).")
