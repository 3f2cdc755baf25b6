"""200 series of 100 points, each with a fit of 4,000 draws and a forecast, beside release 0.1.0.

Each row is a new process, and its time includes starting the workers.
"""

import json
import sys
import time
import warnings
from contextlib import ExitStack

from release import OURS, released, run_in


def measure(sampler: str, where: str, kind: str) -> list[float]:
    """Return the seconds, the series fitted, and those with warnings."""
    import pandas as pd

    import bayes_dlm as dlm

    warnings.simplefilter("ignore")
    model = dlm.DLM(dlm.Level())
    fixed = {"obs_sigma": 1}
    if kind == "level and season":
        model, fixed = dlm.DLM(dlm.Level() + dlm.Seasonal(12)), fixed | {"seasonal_sigma": 0.2}
    series = {k: model.replace(level_sigma=0.1 + k / 200, **fixed).simulate(100, seed=k).y for k in range(200)}
    frame = pd.DataFrame(series)
    model.fit(frame[0], sampler=sampler, progressbar=False).forecast(1)  # fills the disk caches
    with ExitStack() as stack:
        options = {"workers": 1} if where == "this process" else {}
        if where == "Dask":
            from distributed import Client, LocalCluster

            cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
            options = {"client": stack.enter_context(Client(stack.enter_context(cluster)))}
        began = time.perf_counter()
        fits = dlm.fit_many(model, frame, steps=12, sampler=sampler, progressbar=False, **options)
        return [time.perf_counter() - began, len(fits), int((fits.status["warnings"] != "").sum())]


def row(side: str, sampler: str, where: str, kind: str = "level") -> float:
    """Print a row, and return its seconds."""
    seconds, fitted, warned = run_in(OURS if side == "ours" else released(), __file__, sampler, where, kind)
    print(f"| {kind}: {side}, {sampler}, {where} | {seconds:.1f} | {fitted} | {warned} |", flush=True)
    return seconds


if __name__ == "__main__" and len(sys.argv) > 1:
    print(json.dumps(measure(*sys.argv[1:])))
elif __name__ == "__main__":
    print("| 200 series | Seconds | Fitted | With warnings |\n|---|---|---|---|")
    ratios = {}
    for kind in ("level", "level and season"):  # a lone level has a filter of its own
        before = row("ours", "independence", "local processes", kind)
        theirs = row("0.1.0", "nutpie", "local processes", kind)
        ratios[kind] = 2 * theirs / (before + row("ours", "independence", "local processes", kind))
    for where in ("this process", "Dask"):
        row("ours", "independence", where)
    print("\nRatios (target 8x):", ", ".join(f"{kind} {ratio:.1f}x" for kind, ratio in ratios.items()))
