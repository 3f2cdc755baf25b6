"""Log density plus gradient beside release 0.1.0.

Each side has a process of its own. They are timed in turn, so that a drift in the machine's speed meets both.
"""

import sys
import timeit
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from release import OURS, process_for, released

ROUNDS = 21
TARGETS = {"air_passengers": 4, "co2": 3, "gasoline": 30, "electricity": 4, "page_views": 2, "page_views_arma": 10}
OTHERS = ("nile", "uk_gas", "harmonics", "seatbelts", "discounts", "counts", "cycle", "free_damping")


@cache
def gradient_of(name: str) -> tuple[Callable[[], Any], int]:
    """Return a call of the compiled function at the model's initial point, and how many take about 50 ms."""
    from gradient import evaluator
    from shared import case

    warnings.simplefilter("ignore")
    model, *data = case(name)
    graph = model.to_pymc(*data)
    call = evaluator(graph, np.hstack(list(graph.initial_point().values())))
    call()
    return call, 1 + int(0.05 / timeit.timeit(call, number=1))


def time_gradient(name: str) -> float:
    """Return the seconds that one call takes."""
    call, count = gradient_of(name)
    return timeit.timeit(call, number=count) / count


if __name__ == "__main__":
    with process_for(OURS) as ours, process_for(released()) as theirs:
        print("| Model | Ours, µs | 0.1.0, µs | Speed ratio (quartiles) | Target |\n|---|---|---|---|---|")
        for name in sys.argv[1:] or (*TARGETS, *OTHERS):
            for compiling in [side.submit(time_gradient, name) for side in (ours, theirs)]:
                compiling.result()
            times = np.array(
                [[side.submit(time_gradient, name).result() for side in (ours, theirs)] for _ in range(ROUNDS)]
            )
            now, then = 1e6 * np.median(times, axis=0)
            low, ratio, high = np.quantile(times[:, 1] / times[:, 0], [0.25, 0.5, 0.75])
            ratios = f"{ratio:.2f} ({low:.2f} to {high:.2f}) | {TARGETS.get(name, 1)}"
            print(f"| {name} | {now:.1f} | {then:.1f} | {ratios} |", flush=True)
