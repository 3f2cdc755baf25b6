"""Specifications and timelines as JSON. Decoding calls only the constructors listed here."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm.dglm.nonlinear import NonLinear
from bayes_dlm.series import Timeline
from bayes_dlm.spec.autoregressions import ARMA, ARTrend
from bayes_dlm.spec.component import Component
from bayes_dlm.spec.custom import Custom
from bayes_dlm.spec.interventions import Intervention
from bayes_dlm.spec.observation import Conjugate
from bayes_dlm.spec.priors import Expression, Prior, Ratio
from bayes_dlm.spec.regressions import Pulse, Regression, Step
from bayes_dlm.spec.seasons import Cycle, Fourier, Seasonal
from bayes_dlm.spec.specification import Specification
from bayes_dlm.spec.starts import ConsistentStart, DiffuseStart, NormalStart
from bayes_dlm.spec.trends import Level, Trend

_COMPONENTS = (Level, Trend, Seasonal, Fourier, Cycle, Regression, Step, Pulse, ARMA, ARTrend, Custom, NonLinear)
_OTHERS = (Ratio, Conjugate, DiffuseStart, NormalStart, ConsistentStart, Intervention)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in _COMPONENTS + _OTHERS}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a value as JSON data. Arrays are appended to ``arrays`` and named by their position."""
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
    elif isinstance(value, Specification):
        kind, fields = "model", {"components": value.components.parts, **value._arguments()}
    elif isinstance(value, Expression):
        kind, fields = "Expression", {"shape": value.shape}
    elif isinstance(value, (Prior, *_COMPONENTS, *_OTHERS)) and type(value).__module__.startswith("bayes_dlm."):
        kind, fields = type(value).__name__, vars(value)
    elif callable(value):
        return None  # the g of a NonLinear: code is never saved
    else:
        raise TypeError(f"{value!r} cannot be saved.")
    return {"type": kind, "fields": {key: encode(item, arrays) for key, item in fields.items()}}


def decode(data: Any, arrays: list[np.ndarray], model: Callable[..., Specification], g: Any) -> Any:
    """Undo ``encode``. ``model`` builds a model from its arguments, and ``g`` goes to a NonLinear."""
    if isinstance(data, list):
        return tuple(decode(item, arrays, model, g) for item in data)
    if not isinstance(data, dict):
        return data
    if (kind := data["type"]) == "array":
        return arrays[data["number"]]
    fields = {key: decode(item, arrays, model, g) for key, item in data["fields"].items()}
    if kind == "mapping":
        return fields
    if kind == "model":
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
    settings |= {Cycle: {"period": None}, NonLinear: {"g": g}}.get(kind, {})
    empty = kind(**settings, name=fields["name"])._with(named=fields["named"], slots={})
    return empty._filled(fields["slots"])


def _encode_step(step: Any) -> Any:
    if isinstance(step, pd.Timedelta):
        return {"nanoseconds": int(step.value)}
    if type(step) is pd.DateOffset:
        return {"offset": {key: int(value) for key, value in step.kwds.items()}, "n": step.n}
    if isinstance(step, pd.offsets.CustomBusinessDay):
        return {"weekmask": step.weekmask, "holidays": [str(day) for day in step.holidays], "n": step.n}
    if isinstance(step, pd.offsets.BusinessHour):
        return {"hours": [[str(time)[:5] for time in times] for times in (step.start, step.end)], "n": step.n}
    if isinstance(step, pd.offsets.BaseOffset):
        return {"freq": step.freqstr}
    return step.item() if isinstance(step, np.generic) else step


def _decode_step(step: Any) -> Any:
    if not isinstance(step, dict):
        return step
    if "nanoseconds" in step:
        return pd.Timedelta(step["nanoseconds"])
    if "offset" in step:
        return pd.DateOffset(step["n"], **step["offset"])
    if "weekmask" in step:
        return pd.offsets.CustomBusinessDay(**step)
    if "hours" in step:
        return pd.offsets.BusinessHour(step["n"], start=step["hours"][0], end=step["hours"][1])
    return pd.tseries.frequencies.to_offset(step["freq"])


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    if named := getattr(index.tz, "key", None) or getattr(index.tz, "zone", None):
        return named
    if found := re.search(r"zoneinfo/(.+)", getattr(index.tz, "_filename", "")):
        return found[1]
    if (offset := index.tz.utcoffset(None)) is None:
        raise ValueError(f"The time zone {index.tz!r} has no name to save. Convert the index with tz_convert.")
    return f"UTC{index[0].strftime('%z')[:3]}:{index[0].strftime('%z')[3:]}" if offset else "UTC"


def encode_timeline(timeline: Timeline) -> tuple[dict[str, Any], np.ndarray]:
    """Return the description of a timeline, and its labels as numbers."""
    index, about = timeline.index, {"step": _encode_step(timeline.step), "kind": "number"}
    if isinstance(index, pd.PeriodIndex):
        about |= {"kind": "period", "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex):
        about |= {"kind": "date", "unit": index.unit, "zone": _zone_name(index)}
    elif isinstance(index, pd.TimedeltaIndex):
        about |= {"kind": "duration", "unit": index.unit}
    return about, index.to_numpy() if about["kind"] == "number" else index.asi8


def decode_timeline(about: dict[str, Any], labels: np.ndarray) -> Timeline:
    """Undo ``encode_timeline``."""
    if about["kind"] == "period":
        index = pd.PeriodIndex.from_ordinals(labels, freq=about["freq"])
    elif about["kind"] == "number":
        index = pd.Index(labels)
    else:
        index = pd.Index(
            labels.astype(f"{'datetime64' if about['kind'] == 'date' else 'timedelta64'}[{about['unit']}]")
        )
    if about.get("zone"):
        index = index.tz_localize("UTC").tz_convert(about["zone"])
    return Timeline(index, _decode_step(about["step"]))
