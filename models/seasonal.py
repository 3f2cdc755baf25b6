"""Log airline passengers as a trend and twelve monthly effects."""

import numpy as np
import pymc as pm

import bayes_dlm as dlm

passengers = np.log(dlm.datasets.load("air_passengers"))

with pm.Model() as model:
    # On the log scale, a sigma of 0.05 is a change of 5% a month.
    obs = pm.HalfNormal("obs", sigma=0.05)
    level = pm.HalfNormal("level", sigma=0.05)
    slope = pm.HalfNormal("slope", sigma=0.005)
    season = pm.HalfNormal("season", sigma=0.05)
    parts = dlm.Trend(sigma=(level, slope)) + dlm.Seasonal(12, sigma=season)
    dlm.DLM(parts, obs_sigma=obs).observe("log_passengers", passengers)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "log_passengers", model=model)
    print(fit, fit.forecast(12), sep="\n\n")
