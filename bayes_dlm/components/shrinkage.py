"""Priors on the coefficients of a regression: a normal one, or the regularised horseshoe.

Given its scales the horseshoe is normal too, so either is a start for those states, which the filter integrates out:

    β_j s_j ~ N(0, 1 / (1 / c² + 1 / (τ λ_j)²))

Here s_j is the sd of column j, τ the global scale, λ_j its local scale and c that of the slab (Piironen and Vehtari,
2017).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.components.parameters import GLOBAL_SCALE, LOCAL_SCALE, SLAB_SCALE, Formula
from bayes_dlm.components.priors import Prior

HORSESHOE = {"global_scale": GLOBAL_SCALE, "slab_scale": SLAB_SCALE, "local_scale": LOCAL_SCALE}
_EXPECTED = 3.0  # the number of columns that the default global scale expects to matter
_ROUNDING = 1e-13  # a column that varies by less than this share of its size is constant


def normal_moments(name: str, prior: Any, columns: int) -> tuple[Array, Array]:
    """Return the mean and the sd that a normal prior gives to each column, after checking it."""
    if not isinstance(prior, Prior) or prior.distribution != "Normal" or not prior.params.keys() <= {"mu", "sigma"}:
        raise ValueError(
            f'The prior of {name} must be Prior("Normal", mu=..., sigma=...) or "horseshoe", not {prior!r}. For any '
            "other, make the coefficients variables of your own PyMC model, and pass their effect to observe as mean=."
        )
    mu, sigma = (np.asarray(prior.params.get(key, default)) for key, default in (("mu", 0.0), ("sigma", 1.0)))
    if {mu.shape, sigma.shape} - {(), (columns,)}:
        raise ValueError(f"The mu and sigma of {name}'s prior must each be one number, or one for each of its columns.")
    if not (np.isfinite(mu + sigma).all() and (sigma > 0).all()):
        raise ValueError(f"The prior of {name} needs a finite mu and a positive, finite sigma, not {prior!r}.")
    return mu * np.ones(columns), sigma * np.ones(columns)


def standardisation(design: Array, states: Sequence[str], earlier: Mapping[str, Any]) -> dict[str, Array]:
    """Return the ``centres`` and ``spreads`` of the columns. One that is constant here keeps an ``earlier`` spread."""
    design = design[~np.isnan(design).any(axis=1)]
    spreads = design.std(axis=0)
    if (constant := spreads <= _ROUNDING * np.abs(design).max(axis=0, initial=0)).any():
        if len(earlier.get("spreads", ())) != len(spreads):
            names = listing(repr(state) for state, is_constant in zip(states, constant, strict=True) if is_constant)
            raise ValueError(f"The horseshoe cannot standardise what is constant at every observation: {names}.")
        spreads = np.where(constant, earlier["spreads"], spreads)
    return {"centres": design.mean(axis=0), "spreads": spreads}


def _variance(xp: Any, tau: Any, c: Any, local: Any) -> Any:
    return (c * tau * local) ** 2 / (c**2 + (tau * local) ** 2)


def _variances(xp: Any, tau: Any, c: Any, local: Any) -> Any:
    return _variance(xp, xp.expand_dims(tau, -1), xp.expand_dims(c, -1), local)


def horseshoe_variances(name: str, shape: tuple[int, ...]) -> Formula:
    """Return the variances of the standardised coefficients, for local scales of this shape."""
    needs = tuple(f"{name}_{slot}" for slot in HORSESHOE)
    return Formula(needs, _variances, shape[0]) if shape else Formula(needs, _variance)


def default_scale_prior(slot: str, scale: float, columns: int, observations: int) -> Prior:
    """Return a default prior. ``scale`` is the spread of the series for the slab, and else that of its changes."""
    if slot == "local_scale":
        return Prior("HalfCauchy", beta=1)
    if slot == "slab_scale":
        return Prior("InverseGamma", alpha=4, beta=8 * scale)
    expected = min(_EXPECTED, columns / 2)
    return Prior("HalfCauchy", beta=expected / (columns - expected) * scale / np.sqrt(observations))
