"""Specifications as JSON. Decoding calls only the constructors listed here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.messages import listing
from bayes_dlm.components.autoregressions import ARMA, ARTrend
from bayes_dlm.components.component import Component, found_by
from bayes_dlm.components.custom import Custom
from bayes_dlm.components.harmonics import Cycle, Fourier
from bayes_dlm.components.holidays import Holidays, saved_holidays
from bayes_dlm.components.immutable import changed
from bayes_dlm.components.interventions import Intervention
from bayes_dlm.components.labelled import ByName, ByTime
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.components.observation import Conjugate
from bayes_dlm.components.parameters import filled
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Expression, Prior, Ratio
from bayes_dlm.components.regressions import Pulse, Regression, Step
from bayes_dlm.components.seasons import Seasonal
from bayes_dlm.components.specification import KINDS_OF_MODEL, Specification, layout_of
from bayes_dlm.components.starts import ConsistentStart, DiffuseStart, NormalStart
from bayes_dlm.components.trends import Level, Trend
from bayes_dlm.families.counts import Binomial, NegativeBinomial, Poisson
from bayes_dlm.families.normal import Normal, Weighted
from bayes_dlm.families.transforms import Logit
from bayes_dlm.joint.loadings import Loadings
from bayes_dlm.series import Timeline
from bayes_dlm.storage import calendars

# The fields of each class in a file. These names are the format: an attribute may be renamed only if they stay.
_COMPONENT_FIELDS = ("name", "named", "settings", "slots")
_SETTINGS: dict[type, tuple[str, ...]] = {
    Level: (),
    Trend: ("order", "drift"),
    Seasonal: ("period", "duration", "by"),
    Fourier: ("period", "harmonics"),
    Cycle: (),
    Regression: ("columns", "separate", "horseshoe"),
    Holidays: ("calendar", "before", "after", "label"),
    Step: ("at",),
    Pulse: ("at",),
    ARMA: ("ar", "ma"),
    ARTrend: ("ar", "lag"),
    Custom: ("F", "G", "W", "states", "stationary"),
    NonLinear: ("g", "F", "columns", "states"),
}
_FIELDS: dict[type, tuple[str, ...]] = {
    **dict.fromkeys(_SETTINGS, _COMPONENT_FIELDS),
    Prior: ("distribution", "params"),
    Expression: ("shape",),
    PerSeries: ("values", "labels"),
    Loadings: ("table", "labels", "components", "prior"),
    Ratio: ("ratio", "of"),
    Conjugate: ("n0", "s0", "discount"),
    DiffuseStart: (),
    ByName: ("values", "names"),
    ByTime: ("values", "index"),
    Logit: ("lower", "upper"),
    NormalStart: ("mean", "cov"),
    ConsistentStart: ("steps",),
    Intervention: ("at", "component", "shift", "variance", "discount", "ignore"),
}
_SINCE_FORMAT_3 = ("time_unit", "weights", "known_sigma")
_SINCE_FORMAT_4 = ("transform", "obs_dof", "method", "exposure", "dispersion")
_MODEL_FIELDS = (
    "family",
    "link",
    "trials",
    "fractional",
    "obs_sigma",
    "obs_variance",
    "start",
    "interventions",
    "discounting",
    *_SINCE_FORMAT_3,
    *_SINCE_FORMAT_4,
)
_FAMILIES = (Normal, Weighted, Poisson, NegativeBinomial, Binomial)  # a model with no "family" field is normal
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in _FIELDS}


def _only(names: tuple[str, ...], given: Mapping[str, Any], owner: Any) -> dict[str, Any]:
    """Return the named entries in that order, and refuse to lose any other."""
    if unknown := [name for name in given if name not in names]:
        raise TypeError(f"{owner!r} cannot be saved: the file format has no place for {listing(unknown)}.")
    return {name: given[name] for name in names if name in given}


def _model_fields(spec: Specification) -> dict[str, Any]:
    layout = layout_of(spec)
    if type(layout.family) not in _FAMILIES:
        raise TypeError(f"{spec!r} cannot be saved: the file format has no name for {type(layout.family).__name__}.")
    return {"components": spec.components.parts, **_only(_MODEL_FIELDS, layout.arguments, spec)}


def _fields(value: Any) -> dict[str, Any]:
    fields = {name: getattr(value, name) for name in _FIELDS[type(value)]}
    if isinstance(value, Intervention) and value.units:
        fields["units"] = value.units
    if type(value) in _SETTINGS:
        fields["settings"] = _only(_SETTINGS[type(value)], value.settings, value)
        fields |= {"found": found_by(value)} if found_by(value) else {}
    return fields


def _needs_format_7(value: Any) -> bool:
    """Return whether a description holds an array with labels, a logit transform or an intervention with units."""
    if isinstance(value, Specification):
        return _needs_format_7(_model_fields(value))
    if type(value) in _FIELDS:
        fields = _fields(value)
        return isinstance(value, ByName | ByTime | Logit) or "units" in fields or _needs_format_7(fields)
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, tuple) else ()
    return any(map(_needs_format_7, parts))


def oldest_format(spec: Specification) -> int:
    """Return the number of the first format that can hold a model."""
    layout = layout_of(spec)
    keys = [key for part in spec.components for key in (*part.slots, *part.settings)]
    if "label" in keys or _needs_format_7(spec):
        return 7
    if "horseshoe" in keys or "prior" in keys:
        return 5
    if any(key.endswith(("dof", "drift")) for key in keys) or any(name in layout.arguments for name in _SINCE_FORMAT_4):
        return 4
    follows_data = (
        any(found_by(part) or isinstance(part, Holidays) for part in spec.components) or layout.meeting.awaited()
    )
    return 3 if follows_data or any(name in layout.arguments for name in _SINCE_FORMAT_3) else 1


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a value as JSON data. Arrays are appended to ``arrays`` and named by their position."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"type": "array", "number": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    fields: Mapping[str, Any]
    if isinstance(value, Mapping):
        kind, fields = "mapping", value
    elif isinstance(value, pd.Index):
        about, labels = calendars.encode_timeline(Timeline(value, None))
        kind, fields = "index", {"about": about, "labels": labels}
    elif isinstance(value, Specification):
        kind, fields = "model", _model_fields(value)
    elif type(value) in _FIELDS:
        kind = type(value).__name__
        fields = _fields(value)
    elif callable(value):
        return None  # the g of a NonLinear: code is never saved
    else:
        raise TypeError(f"{value!r} cannot be saved.")
    return {"type": kind, "fields": {key: encode(item, arrays) for key, item in fields.items()}}


def decode(data: Any, arrays: list[np.ndarray], g: Any) -> Any:
    """Undo ``encode``. ``g`` goes to a NonLinear."""
    if isinstance(data, list):
        return tuple(decode(item, arrays, g) for item in data)
    if not isinstance(data, dict):
        return data
    if (kind := data["type"]) == "array":
        return arrays[data["number"]]
    fields = {key: decode(item, arrays, g) for key, item in data["fields"].items()}
    if kind == "mapping":
        return fields
    if kind == "index":
        return calendars.decode_timeline(**fields).index
    if kind == "model":
        model = KINDS_OF_MODEL["DGLM" if "family" in fields else "DLM"]
        return model(**{key: value for key, value in fields.items() if value is not None})
    if kind == "Expression":
        return Expression(shape=fields["shape"])
    if kind == "Prior":
        return Prior(fields["distribution"], **fields["params"])
    return _component(_KINDS[kind], fields, g) if issubclass(_KINDS[kind], Component) else _KINDS[kind](**fields)


def _component(kind: Any, fields: dict[str, Any], g: Any) -> Component:
    settings = dict(fields["settings"])
    if kind is Regression and settings.pop("separate"):
        settings["sigma"] = [None] * len(settings["columns"])
    if settings.pop("horseshoe", False):
        settings["prior"] = "horseshoe"
    settings |= {Cycle: {"period": None}, NonLinear: {"g": g}}.get(kind, {})
    built = saved_holidays(settings, fields["name"]) if kind is Holidays else kind(**settings, name=fields["name"])
    found = {"_found": fields["found"]} if "found" in fields else {}
    return filled(changed(built, named=fields["named"], slots={}, **found), fields["slots"])
