"""What the 1983 seat belt law did to the deaths and injuries of British drivers."""

import numpy as np
import pymc as pm

import bayes_dlm as dlm

data = dlm.datasets.load("seatbelts")

with pm.Model() as model:
    obs = pm.HalfNormal("obs", sigma=0.1)
    level = pm.HalfNormal("level", sigma=0.05)
    # The two coefficients are states with flat priors, so the filter integrates them out.
    parts = dlm.Level(sigma=level) + dlm.Seasonal(12, sigma=0) + dlm.Regression(["log_petrol_price", "law"])
    dlm.DLM(parts, obs_sigma=obs).observe("log_drivers", np.log(data["y"]), data)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "log_drivers", model=model)
    print(fit, fit.forecast(3, {"log_petrol_price": [-2.15] * 3, "law": [1] * 3}), sep="\n\n")
