"""Simulation-based calibration of a variance model and a discount model, from the priors to FFBS."""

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
}

if __name__ == "__main__":
    for name, model in MODELS.items():
        print(f"\nThe {name} model, on 50 points\n{model.calibrate(50, simulations=1000, seed=1, progressbar=False)}")
