"""The base of every specification: read-only, and equal when its contents are."""

import sys
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Immutable) or isinstance(b, Immutable):
        return type(a) is type(b) and a == b
    if isinstance(a, np.ndarray | pd.Index) or isinstance(b, np.ndarray | pd.Index):
        return np.array_equal(a, b)
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b)


class FrozenDict(Mapping[str, Any]):
    """A dictionary that cannot be changed."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Any:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class Immutable:
    """Attributes are set once, with ``_set``; ``_with`` gives a changed copy."""

    def _set(self, **attributes: Any) -> None:
        vars(self).update({k: FrozenDict(v) if isinstance(v, dict) else v for k, v in attributes.items()})

    def _with(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        copy._set(**{**vars(self), **changes})
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable. Make a new one, or use the model's replace().")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _same(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash(type(self))


Changed = TypeVar("Changed", bound=Immutable)


def frozen_array(name: str, values: Any) -> np.ndarray:
    """Return a read-only copy of finite numbers."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a rectangular array of numbers, not {values!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has entries that are not finite.")
    array.flags.writeable = False
    return array


def covariance(name: str, values: Any) -> np.ndarray:
    """Return a variance, a diagonal, a covariance matrix or a stack of them, after checking it."""
    array = frozen_array(name, values)
    if array.ndim >= 2 and array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square, but has shape {array.shape}.")
    variances = array if array.ndim < 2 else np.einsum("...ii->...i", array)
    if (variances < 0).any():
        raise ValueError(f"{name} has a negative variance.")
    if array.ndim >= 2:
        sizes = np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        scaled = array / sizes[..., None] / sizes[..., None, :]
        if np.abs(scaled - scaled.swapaxes(-1, -2)).max() > 1e-8 or np.linalg.eigvalsh(scaled).min() < -1e-8:
            raise ValueError(f"{name} must be symmetric and positive semi-definite.")
    return array


def as_matrix(name: str, array: np.ndarray, states: list[str]) -> np.ndarray:
    """Expand a variance or a diagonal to a matrix over the given states."""
    size = len(states)
    if array.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} has shape {array.shape}, but there are {size} states: {', '.join(states)}.")
    return array if array.ndim == 2 else np.eye(size) * array


def call_text(name: str, /, *args: Any, **options: Any) -> str:
    """Return ``name(args, options)``, leaving out the options that are None."""

    def text(value: Any) -> str:
        if isinstance(value, np.ndarray):
            is_whole = value.size <= 16 or np.get_printoptions()["threshold"] == sys.maxsize
            return repr(value.tolist()) if is_whole else f"<array of shape {value.shape}>"
        if isinstance(value, tuple):
            return f"({', '.join(map(text, value))}{',' * (len(value) == 1)})"
        return f"{value:.6g}" if isinstance(value, float) else repr(value)

    parts = [*map(text, args), *(f"{key}={text(value)}" for key, value in options.items() if value is not None)]
    return f"{name}({', '.join(parts)})"


def changed(value: Changed, **attributes: Any) -> Changed:
    """Return a copy with other attributes, which are not checked."""
    return value._with(**attributes)
