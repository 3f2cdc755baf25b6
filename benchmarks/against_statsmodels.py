"""One path of the states for new parameter values, and maximum likelihood, on log airline passengers."""

import warnings
from itertools import cycle

import numpy as np
import statsmodels.api as sm
from shared import case, seconds
from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model, y = case("air_passengers")
    peer = sm.tsa.UnobservedComponents(y, "local linear trend", seasonal=12, use_exact_diffuse=True)
    fit, smoother = model.fit(y, draws=100, seed=1, progressbar=False), peer.simulation_smoother(SIMULATION_STATE)
    names = ["obs_variance", "trend_level_variance", "trend_slope_variance", "seasonal_variance"]
    points = cycle(np.column_stack([fit.idata.posterior[name].to_numpy().ravel() for name in names]))
    theirs = seconds(lambda: (peer.update(next(points)), smoother.simulate()))

    print("| Task | Ours, ms | statsmodels, ms | Ratio |\n|---|---|---|---|")
    rows = {}
    for method in ("mean_correction", "ffbs"):
        rows[f"a path by {method}, in fit.states"] = seconds(lambda m=method: fit.states(method=m)) / 400, theirs
    for method in ("mean_correction", "ffbs"):
        alone = seconds(
            lambda m=method: model.replace(**dict(zip(names, next(points), strict=True))).sample_states(
                y, draws=1, method=m
            )
        )
        rows[f"a path by {method}, from replace and sample_states"] = alone, theirs
    rows["mle"] = seconds(lambda: model.mle(y)), seconds(lambda: peer.fit(disp=False))
    for task, (mine, other) in rows.items():
        print(f"| {task} | {1e3 * mine:.2f} | {1e3 * other:.2f} | {other / mine:.1f}x |")
