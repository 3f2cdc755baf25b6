"""Forecasts of the log Turkish load eight weeks ahead, with and without its holidays."""

import warnings

import numpy as np
import pandas as pd

import bayes_dlm as dlm

ORIGINS = pd.date_range("2007-01-01", periods=13, freq="56D")  # their forecasts cover two years, end to end
USUAL = dlm.Level() + dlm.Seasonal("week") + dlm.Fourier("year", 6, sigma=0) + dlm.ARMA(1)
MODELS = {
    "without": USUAL,
    '`Holidays("TR")`': USUAL + dlm.Holidays("TR"),
    '`Holidays("TR", before=1, after=1)`': USUAL + dlm.Holidays("TR", before=1, after=1),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    y = np.log(dlm.datasets.load("turkish_load")["2003":])
    print("| Holidays | CRPS | Against none | Mean absolute error | Log score | 90% coverage |\n" + "|---" * 6 + "|")
    scores = []
    for name, parts in MODELS.items():
        options = {"sampler": "independence", "draws": 250, "seed": 1, "progressbar": False}
        found = dlm.DLM(parts).backtest(y, horizon=56, origins=ORIGINS, **options).scores
        scores.append(found["crps"].mean())
        error = (found["y"] - found["mean"]).abs().mean()
        rest = f"{error:.4f} | {found['log_score'].mean():.2f} | {found['coverage'].mean():.0%}"
        print(f"| {name} | {scores[-1]:.4f} | {scores[-1] / scores[0]:.2f} | {rest} |", flush=True)
