"""What the horseshoe costs when 2 controls of 50 are real, and what it makes of the search terms for claims."""

import warnings

import numpy as np
import pandas as pd
from loky import get_reusable_executor

import bayes_dlm as dlm

SIMULATIONS, BEFORE, AFTER, CONTROLS, EFFECT = 8, 60, 20, 50, 2.0


def simulation(seed: int) -> dict:
    """Return how the interval of the average effect compares with that from the two real controls alone."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(BEFORE + AFTER, CONTROLS))).add_prefix("x")
    X = X.cumsum() if seed % 2 else X
    level, noise = rng.normal(size=(2, len(X)))
    y = 50 + 0.1 * level.cumsum() + 2 * X["x0"] - 1.5 * X["x1"] + noise + EFFECT * (X.index >= BEFORE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dlm.DLMWarning)
        shrunk, told = (
            dlm.DLM(dlm.Level() + part).impact(y, X, at=BEFORE, draws=500, cores=1, seed=seed, progressbar=False)
            for part in (dlm.Regression(list(X), prior="horseshoe"), dlm.Regression(["x0", "x1"]))
        )
    ends, least = (found.table.loc["average", ["lower", "upper"]].to_numpy() for found in (shrunk, told))
    return {
        "controls": "random walks" if seed % 2 else "white noise",
        "width over the least": np.ptp(ends) / np.ptp(least),
        "covers": ends[0] < EFFECT < ends[1],
        "kept": " ".join(shrunk.fit.relevance().kept),
        "warned": any(warning.category is dlm.DLMWarning for warning in caught),
    }


def claims() -> None:
    """Print the terms that are kept, and the one-step scores of the last three years with and without the terms."""
    data = dlm.datasets.load("claims")
    y, X = data["y"], data.drop(columns="y")
    usual = dlm.Level() + dlm.Fourier("year", 20, sigma=0)
    without = dlm.DLM(usual).fit(y, draws=500, seed=1, progressbar=False)
    model = dlm.DLM(usual + dlm.Regression(list(X), prior="horseshoe"))
    fit = model.fit(y, X, draws=500, seed=1, progressbar=False)
    print(fit.relevance())
    print(dlm.compare({"without": without, "with the terms": fit}, method="lfo", min_train=len(y) - 156))


if __name__ == "__main__":
    table = pd.DataFrame(get_reusable_executor(env={"OMP_NUM_THREADS": "1"}).map(simulation, range(SIMULATIONS)))
    print(table.round(2).to_string(), table.groupby("controls")["width over the least"].mean().round(2), sep="\n")
    claims()
