"""Awareness of a product, which advertising raises and time wears away: West and Harrison's non-linear model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dlm as dlm

data = dlm.datasets.load("advertising")


def evolve(state: pt.TensorVariable, tvr: pt.TensorVariable) -> list[pt.TensorVariable]:
    """Fade last week's effect, then close a share of the gap to the ceiling."""
    floor, ceiling, memory, reach, effect = (state[k] for k in range(5))
    room = ceiling - floor
    return [floor, ceiling, memory, reach, room - (room - memory * effect) * pt.exp(-reach * tvr)]


cov = 1e-4 * np.diag([6.25, 406.25, 1, 2.25, 100])
cov[0, 1] = cov[1, 0] = 6.25e-4
start = dlm.NormalStart([0.10, 0.85, 0.90, 0.02, 0.30], cov)

with pm.Model() as model:
    discount = pm.Beta("discount", alpha=60, beta=2)
    names = ["floor", "ceiling", "memory", "reach", "effect"]
    awareness = dlm.NonLinear(evolve, F=[1, 0, 0, 0, 1], columns="tvr", states=names, discount=discount)
    # The shares were published to two places, so 66 times one is not a whole number of people.
    survey = dlm.DGLM(awareness, "binomial", "identity", trials=66, fractional=True, start=start)
    survey.observe("aware", 66 * data["y"], data)

if __name__ == "__main__":
    idata = pm.sample(model=model, nuts_sampler="nutpie", chains=4, tune=1000, target_accept=0.95, random_seed=1)
    fit = dlm.Fit.from_pymc(idata, "aware", model=model)
    print(fit, fit.forecast(4, {"tvr": [5, 5, 0, 0]}), sep="\n\n")
