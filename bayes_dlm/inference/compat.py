"""The differences between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

# ArviZ 0 announces ArviZ 1 once a day, as it is imported. PyMC imports it too, so the filter must come first.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)


def to_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return copies of the groups in the container that the installed ArviZ takes."""
    import arviz

    copies = {name: group.copy(deep=True) for name, group in groups.items()}
    return arviz.InferenceData(**copies) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(copies)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of either container."""
    if isinstance(idata, xr.DataTree):
        return {str(name): child.to_dataset() for name, child in idata.children.items()}
    if type(idata).__name__ != "InferenceData":
        raise TypeError(f"Expected the result of pm.sample, not {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


def array_stats() -> Any:
    """Return arviz_stats' functions on plain arrays."""
    from arviz_stats.base import array_stats

    return array_stats


@cache
def _sign_for(psislw: Callable[..., Any]) -> int:
    """Return the sign that ``psislw`` wants on log ratios, by trying it. So far it negates them, without saying so."""
    log_ratios = np.log(np.linspace(1, 2, 200))  # so even that smoothing hardly changes them
    for sign in (-1, 1):
        weights = psislw(sign * log_ratios, 1.0)[0]
        if np.ptp(weights - log_ratios) < 0.05:
            return sign
    raise RuntimeError(
        "The installed arviz-stats does not smooth importance weights as earlier versions did. Upgrade bayes_dlm, or "
        "install an earlier arviz-stats."
    )


def smooth_weights(log_ratios: np.ndarray, r_eff: float = 1.0) -> tuple[np.ndarray, float]:
    """Return normalised Pareto-smoothed log weights, and k. Ratios that do not vary need no smoothing."""
    if np.ptp(log_ratios) < 1e-9:
        return np.full(log_ratios.shape, -np.log(log_ratios.size)), 0.0
    psislw = array_stats().psislw
    sign = _sign_for(psislw)
    bounded = np.maximum(log_ratios, log_ratios.max() - 700)
    try:
        with np.errstate(all="ignore"):
            weights, k = psislw(sign * bounded, r_eff)
    except ValueError:  # too few distinct draws in the tail to fit
        weights, k = log_ratios, np.inf
    if not np.isfinite(k):
        weights, k = log_ratios, np.inf
    return weights - np.logaddexp.reduce(weights), float(k)


def elpd_result(**fields: Any) -> Any:
    """Return arviz_stats' result for leave-one-out."""
    from arviz_stats import utils

    kind = getattr(utils, "ELPDDataLOO", utils.ELPDData)
    accepted = {field.name for field in dataclasses.fields(kind) if field.init}
    return kind(**{name: value for name, value in fields.items() if name in accepted})
