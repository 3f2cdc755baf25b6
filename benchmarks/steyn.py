"""Steyn's comparison of his start with kI, and with the exact diffuse start, over 200 simulated series.

His design: a linear trend and quarterly dummies, V = 1, every other variance 0.01, and k chosen to give kI
the determinant of his matrix. He gives neither the length nor m; we take 60 and 100. Each series is
tried twice: after running for m steps, as his start assumes, and with a level and season unrelated to its noise.
"""

import warnings

import numpy as np
import pandas as pd

import bayes_dlm as dlm

LENGTH, M, SERIES = 60, 100, 200
TRUE = {"obs_variance": 1.0, "trend_level_variance": 0.01, "trend_slope_variance": 0.01, "seasonal_variance": 0.01}
FREE = dlm.DLM(dlm.Trend() + dlm.Seasonal(4))
TRUTH = FREE.replace(**TRUE)


def errors(start: object, y: np.ndarray, season: np.ndarray) -> dict[str, float]:
    """Return the errors of the variances' estimates, and of the filtered and smoothed season at those estimates."""
    best = FREE.replace(start=start).mle(y)
    filtered, smoothed = (
        result.mean.sel(state="seasonal") - season for result in (best.model.filter(y), best.model.smooth(y))
    )
    squares = {"season, steps 5-12": (filtered[4:12] ** 2).mean(), "season, smoothed": (smoothed**2).mean()}
    return {name: float(value) for name, value in squares.items()} | {
        name: (best.params[name] - TRUE[name]) ** 2 for name in TRUE
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", dlm.DLMWarning)
    consistent = dlm.ConsistentStart(M)
    P0 = TRUTH.replace(start=consistent).filter().last_cov.to_numpy()
    starts = {
        "kI": dlm.NormalStart(0, np.linalg.det(P0) ** (1 / len(P0))),
        "consistent": consistent,
        "diffuse": dlm.DiffuseStart(),
    }
    for label, origin in {
        "run for m steps": consistent,
        "unrelated start": dlm.NormalStart([100, 0, 5, -3, 2], 0),
    }.items():
        rows = {}
        for seed in range(SERIES):
            y, states = TRUTH.replace(start=origin).simulate(LENGTH, seed=seed)
            rows |= {
                (name, seed): errors(start, y.to_numpy(), states[:, 2].to_numpy()) for name, start in starts.items()
            }
        print(f"\nRoot mean squared errors, {label}")
        print(pd.DataFrame(rows).T.groupby(level=0, sort=False).mean().pow(0.5).round(3).to_string())
