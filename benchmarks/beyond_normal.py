"""Exact counts beside NUTS on the states themselves, and Student-t noise beside the normal fit of release 0.1.0."""

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
from release import OURS, released, run_in

QUIET = {"seed": 1, "progressbar": False}


def timed_fit(model: Any, *data: Any) -> tuple[float, Any]:
    """Return the seconds that a default fit takes once nothing is left to compile, and the fit."""
    model.fit(*data, draws=20, tune=20, **QUIET)
    began = time.perf_counter()
    fit = model.fit(*data, **QUIET)
    return time.perf_counter() - began, fit


def air(**options: Any) -> dict[str, float]:
    """Fit the log air passengers."""
    import bayes_dlm as dlm

    model = dlm.DLM(dlm.Trend() + dlm.Seasonal(12), **options)
    seconds, fit = timed_fit(model, np.log(dlm.datasets.load("air_passengers")))
    return {"seconds": seconds, "ess": fit.summary()["ess_bulk"].min()}


def least_ess(draws: list[np.ndarray]) -> float:
    """Return the least bulk ESS of some quantities, each (chain, draw)."""
    from bayes_dlm.inference.convergence import convergence

    return min(convergence(np.asarray(each))["ess_bulk"] for each in draws)


def vans() -> dict[str, float]:
    """Fit a level, fixed months and the law. The quantities are the level's sigma, the law and the last level."""
    import bayes_dlm as dlm

    data = dlm.datasets.load("van_drivers")
    level = dlm.Level(sigma=dlm.Prior("HalfNormal", sigma=0.3))
    model = dlm.DGLM(level + dlm.Seasonal(12, sigma=0) + dlm.Regression("law"), method="exact")
    seconds, fit = timed_fit(model, data["y"], data)
    posterior = fit.idata.posterior
    draws = [posterior["level_sigma"], posterior["law"], fit.idata["latent"]["last_state"][..., 0]]
    return {"seconds": seconds, "ess": least_ess(draws), "sigma": float(draws[0].mean())}


def vans_in_pymc() -> dict[str, float]:
    """Fit the same with every state a variable, non-centred, on nutpie's defaults. Compiling is not counted."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    import bayes_dlm as dlm

    data = dlm.datasets.load("van_drivers")
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 0.3)
        level = pm.Normal("first", 0, 100) + sigma * pt.concatenate(
            [[0], pm.Normal("shocks", shape=len(data) - 1).cumsum()]
        )
        months = pm.ZeroSumNormal("months", 100, shape=12)[data.index.month.to_numpy() - 1]
        pm.Poisson("y", pt.exp(level + months + pm.Normal("law", 0, 100) * data["law"].to_numpy()), observed=data["y"])
        pm.Deterministic("last", level[-1])
    compiled = nutpie.compile_pymc_model(model)
    began = time.perf_counter()
    posterior = nutpie.sample(compiled, draws=1000, tune=1000, chains=4, seed=1, progress_bar=False).posterior
    seconds = time.perf_counter() - began
    draws = [posterior[name] for name in ("sigma", "law", "last")]
    return {"seconds": seconds, "ess": least_ess(draws), "sigma": float(draws[0].mean())}


SIDES = {
    "vans, exact DGLM": vans,
    "vans, explicit states": vans_in_pymc,
    "air, obs_dof=4": lambda: air(obs_dof=4),
    "air, obs_dof=auto": lambda: air(obs_dof="auto"),
    "air, normal in 0.1.0": air,
}


def row(name: str) -> dict[str, float]:
    """Measure one side in a process of its own, and print it."""
    found = run_in(released() if "0.1.0" in name else OURS, __file__, name)
    print(f"| {name} | {found['seconds']:.1f} | {found['ess']:.0f} | {found.get('sigma', np.nan):.4f} |", flush=True)
    return found | {"rate": found["ess"] / found["seconds"]}


if __name__ == "__main__" and len(sys.argv) > 1:
    warnings.simplefilter("ignore")
    print(json.dumps(SIDES[sys.argv[1]]()))
elif __name__ == "__main__":
    print("| Fit | Seconds | Least bulk ESS | Mean of the level's sigma |\n|---|---|---|---|")
    before, peer, after = map(row, ["vans, exact DGLM", "vans, explicit states", "vans, exact DGLM"])
    old, fixed, learnt, again = map(
        row, ["air, normal in 0.1.0", "air, obs_dof=4", "air, obs_dof=auto", "air, normal in 0.1.0"]
    )
    normal = (old["seconds"] + again["seconds"]) / 2
    print(f"\nVan drivers: {(before['rate'] + after['rate']) / 2 / peer['rate']:.1f}x the ESS a second (target 10x).")
    print(
        f"Student-t: {fixed['seconds'] / normal:.1f} and {learnt['seconds'] / normal:.1f} times as long (at most 10)."
    )
