"""Great discoveries each year, as Poisson counts whose rate drifts. The likelihood is an approximation."""

import numpy as np
import pymc as pm

import bayes_dlm as dlm

discoveries = dlm.datasets.load("discoveries")

with pm.Model() as model:
    discount = pm.Beta("discount", alpha=4, beta=1)
    start = dlm.NormalStart(np.log(3), 1)
    dlm.DGLM(dlm.Level(discount=discount), "poisson", start=start).observe("count", discoveries)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "count", model=model)
    print(fit, fit.forecast(5), sep="\n\n")
