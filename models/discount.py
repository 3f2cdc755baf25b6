"""West and Harrison's analysis of log airline passengers, with a posterior over the discounts."""

import numpy as np
import pymc as pm

import bayes_dlm as dlm

passengers = np.log(dlm.datasets.load("air_passengers"))

with pm.Model() as model:
    trend = pm.Beta("trend", alpha=4, beta=1)
    season = pm.Beta("season", alpha=24, beta=1)
    parts = dlm.Trend(discount=trend) + dlm.Fourier(12, 4, discount=season)
    start = dlm.NormalStart([4.8] + [0] * 9, 0.1)
    # V is learnt in closed form, so NUTS sees the two discounts alone.
    dlm.DLM(parts, obs_variance=dlm.Conjugate(n0=1, s0=0.01), start=start).observe("log_passengers", passengers)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "log_passengers", model=model)
    print(fit, fit.forecast(12), sep="\n\n")
