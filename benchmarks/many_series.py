"""200 series of 100 points, each with a full default fit and a forecast, in each way of running them."""

import time
import warnings

import pandas as pd
from distributed import Client, LocalCluster

import bayes_dlm as dlm

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frame = pd.DataFrame(
        {k: dlm.DLM(dlm.Level(sigma=0.1 + k / 200), obs_sigma=1).simulate(100, seed=k).y for k in range(200)}
    )
    dlm.DLM(dlm.Level()).fit(frame[0], progressbar=False).forecast(1)  # fills the disk caches
    print("| 200 series | Seconds | Fitted | With warnings |\n|---|---|---|---|")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        for label, where in {
            "this process": {"workers": 1},
            "local processes": {},
            "Dask, two workers": {"client": client},
        }.items():
            began = time.perf_counter()
            fits = dlm.fit_many(dlm.DLM(dlm.Level()), frame, steps=12, progressbar=False, **where)
            print(
                f"| {label} | {time.perf_counter() - began:.0f} | {len(fits)} | "
                f"{(fits.status['warnings'] != '').sum()} |",
                flush=True,
            )
