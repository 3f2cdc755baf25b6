"""Simulation-based calibration of each kind of model, from the priors to FFBS."""

import sys

import bayes_dlm as dlm


def half_normal(sigma: float) -> dlm.Prior:
    """Return a prior for a sigma."""
    return dlm.Prior("HalfNormal", sigma=sigma)


MODELS = {
    "variance": dlm.DLM(
        dlm.Trend(sigma=(half_normal(0.5), half_normal(0.05))) + dlm.Seasonal(4, sigma=half_normal(0.3)),
        obs_sigma=half_normal(1),
    ),
    "discount": dlm.DLM(dlm.Level(discount=dlm.Prior("Beta", alpha=6, beta=2)), obs_variance=dlm.Conjugate(n0=6, s0=1)),
    "Student-t": dlm.DLM(dlm.Level(sigma=half_normal(0.5), dof=3), obs_sigma=half_normal(1), obs_dof="auto"),
    "Poisson": dlm.DGLM(dlm.Level(sigma=half_normal(0.3)) + dlm.Seasonal(4, sigma=0), method="exact"),
    "negative binomial": dlm.DGLM(dlm.Level(sigma=half_normal(0.3)), "negative_binomial"),
    "binomial": dlm.DGLM(dlm.Level(sigma=half_normal(0.5)), "binomial", trials=3, method="exact"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        model = MODELS[name]
        simulations = {"variance": 1000, "discount": 1000, "Student-t": 100}.get(name, 400)
        check = model.calibrate(50, simulations=simulations, seed=1, progressbar=False)
        print(f"\nThe {name} model, on 50 points\n{check}", flush=True)
