"""The Nile's flow as a random walk seen through noise."""

import pymc as pm

import bayes_dlm as dlm

nile = dlm.datasets.load("nile")

with pm.Model() as model:
    V = pm.InverseGamma("V", alpha=2, beta=15_000)
    W = pm.InverseGamma("W", alpha=2, beta=1_500)
    dlm.DLM(dlm.Level(variance=W), obs_variance=V).observe("flow", nile)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "flow", model=model)
    print(fit, fit.forecast(5), sep="\n\n")
