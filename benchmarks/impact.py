"""How often the intervals of ``impact`` cover a known effect, with every parameter on its default prior."""

import warnings

import numpy as np
import pandas as pd

import bayes_dlm as dlm

SIMULATIONS, BEFORE, AFTER, EFFECT = 200, 70, 20, 2.0

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model, covered = dlm.DLM(dlm.Level() + dlm.Regression("control")), 0
    for seed in range(SIMULATIONS):
        shocks = np.random.default_rng(seed).normal(size=(3, BEFORE + AFTER))
        X = pd.DataFrame({"control": shocks[0].cumsum()})
        y = 50 + 0.2 * shocks[1].cumsum() + 1.5 * X["control"] + shocks[2] + EFFECT * (X.index >= BEFORE)
        found = model.impact(y, X, at=BEFORE, sampler="independence", seed=seed, progressbar=False)
        covered += found.table.loc["average", "lower"] < EFFECT < found.table.loc["average", "upper"]
    error = np.sqrt(0.9 * 0.1 / SIMULATIONS)
    print(f"The 90% interval covers the average effect in {covered / SIMULATIONS:.1%} (standard error {error:.1%}).")
