"""Six short series whose level variances share a prior, so that each borrows from the others."""

import numpy as np
import pandas as pd
import pymc as pm

import bayes_dlm as dlm

truths = {f"shop{k}": sigma for k, sigma in enumerate([0.3, 0.4, 0.5, 0.5, 0.6, 0.8])}
shops = pd.DataFrame(  # the shorter series end in NaN
    {
        name: dlm.DLM(dlm.Level(sigma=sigma), obs_sigma=1).simulate(30 + 10 * k, seed=k).y.to_series()
        for k, (name, sigma) in enumerate(truths.items())
    }
)

with pm.Model(coords={"shop": list(shops)}) as model:
    centre = pm.Normal("centre", mu=np.log(0.5), sigma=1)
    spread = pm.HalfNormal("spread", sigma=0.5)
    level = pm.Deterministic("level", pm.math.exp(centre + spread * pm.Normal("z", dims="shop")), dims="shop")
    obs = pm.HalfNormal("obs", sigma=2)
    dlm.DLM(dlm.Level(sigma=level), obs_sigma=obs).observe("sales", shops)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "sales", model=model, series="shop0")
    print(fit, idata.posterior["level"].mean(["chain", "draw"]).to_series(), sep="\n\n")
