"""Time and peak memory against the length of the series, for a trend and 12 dummies. Each row is a new process."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import bayes_dlm as dlm

TRUE = {"obs_sigma": 1.0, "trend_level_sigma": 0.1, "trend_slope_sigma": 0.001, "seasonal_sigma": 0.05}
MODEL = dlm.DLM(dlm.Trend() + dlm.Seasonal(12))


def peak() -> float:
    """Return the most memory that this process has held, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def gradient(n: int) -> str:
    """Time the likelihood with its gradient."""
    small, large = (MODEL._join(np.sin(np.arange(size) ** 1.5), None, None) for size in (100, n))
    x, times = small.unknowns(TRUE), []
    small.likelihood(x)
    before = peak()
    for _ in range(5):
        began = time.perf_counter()
        large.likelihood(x)
        times.append(time.perf_counter() - began)
    took = f"{1e3 * min(times):.1f} ms, {1e9 * min(times) / n:.0f} ns a point"
    return f"| gradient, {n:,} points | {took} | {peak() - before:.0f} MB more |"


def summary(n: int) -> str:
    """Time the summary of 4,000 paths, each at its own parameters."""
    warnings.simplefilter("ignore")
    fixed = MODEL.replace(**TRUE)
    fit = fixed.replace(obs_sigma=None).fit(fixed.simulate(n, seed=0).y, seed=1, progressbar=False)
    began = time.perf_counter()
    fit.summarize_states()
    took = time.perf_counter() - began
    return f"| summarize_states, 4,000 draws of {n:,} points | {took:.0f} s | {peak():.0f} MB in all |"


if __name__ == "__main__" and len(sys.argv) > 1:
    print(globals()[sys.argv[1]](int(sys.argv[2])))
elif __name__ == "__main__":
    print("| Work | Time | Peak memory |\n|---|---|---|", flush=True)
    gradient(1000)  # fills the caches, since compiling takes memory of its own
    for task, n in [("gradient", 10**4), ("gradient", 10**5), ("gradient", 10**6), ("summary", 10**4)]:
        subprocess.run([sys.executable, __file__, task, str(n)], check=True)
