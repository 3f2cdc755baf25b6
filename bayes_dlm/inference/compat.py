"""The differences between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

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


def elpd_result(**fields: Any) -> Any:
    """Return arviz_stats' result for leave-one-out."""
    from arviz_stats import utils

    kind = getattr(utils, "ELPDDataLOO", utils.ELPDData)
    accepted = {field.name for field in dataclasses.fields(kind) if field.init}
    return kind(**{name: value for name, value in fields.items() if name in accepted})
