"""Specifications as JSON. Decoding builds only the classes that declare what they save; see components/savable.py."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm.components.savable import is_savable, restored, saved
from bayes_dlm.series import Timeline
from bayes_dlm.storage import calendars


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
    elif is_savable(value):
        kind, fields = saved(value)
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
    return restored(kind, fields, g)
