"""Log US GNP as a level and a slope that both wander."""

import numpy as np
import pymc as pm

import bayes_dlm as dlm

gnp = np.log(dlm.datasets.load("us_gnp"))

with pm.Model() as model:
    # A Gamma(2, ...) prior keeps each sigma off zero, where maximum likelihood puts two of them.
    obs = pm.Gamma("obs", alpha=2, beta=100)
    level = pm.Gamma("level", alpha=2, beta=40)
    slope = pm.Gamma("slope", alpha=2, beta=400)
    dlm.DLM(dlm.Trend(sigma=(level, slope)), obs_sigma=obs).observe("log_gnp", gnp)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "log_gnp", model=model)
    print(fit, fit.forecast(5), sep="\n\n")
