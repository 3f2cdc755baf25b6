"""The seconds of what follows a fit, on all 4,000 draws, beside those of the fit by each sampler."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from shared import case

from bayes_dlm.api.fit_base import posterior_of
from bayes_dlm.inference.posterior import assemble_posterior

CASES = ("nile", "air_passengers", "seatbelts", "discounts", "co2", "gasoline", "page_views")


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds of a call, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def measure(name: str, draws: int) -> list[float]:
    """Return a row of the table."""
    model, y, *X = case(name)
    options = {"draws": draws, "seed": 1, "progressbar": False}
    nuts, _ = timed(lambda: model.fit(y, *X, tune=draws, **options))
    independence, fit = timed(lambda: model.fit(y, *X, sampler="independence", **options))
    posterior = posterior_of(fit)
    values = {parameter.name: posterior[parameter.name] for parameter in posterior.problem.free}
    future = [regressors[-24:].reset_index(drop=True).to_dict("list") for regressors in X]
    tasks = [
        lambda: sum(len(rows) for rows, _ in posterior.paths(None, None)),  # `states` without holding them
        fit.components,
        lambda: fit.forecast(24, *future).to_frame(),
        fit.loo,
        lambda: assemble_posterior(posterior.problem, values, posterior.settings, {}),
    ]
    return [nuts, independence, *(timed(task)[0] for task in tasks)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Model | NUTS | Independence | States | Components | Forecast of 24 | loo | Coefficients |")
    print("|---" * 8 + "|")
    for name in sys.argv[1:] or CASES:
        measure(name, 10)  # compiles
        print(f"| {name} | {' | '.join(f'{took:.2f}' for took in measure(name, 1000))} |", flush=True)
