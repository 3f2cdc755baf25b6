"""A PyMC model's log density as the C function that nutpie calls.

nutpie's own wrapper is compiled afresh in every process, which takes longer than most of our fits. This
one is cached on disk with the graph. It hands nutpie the unconstrained point alone, to be transformed after.
It relies on private parts of nutpie and PyTensor, so ``sampling.py`` takes nutpie's public route if it fails.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import carray, types
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.caches import despite_pytensors_cache
from bayes_dlm.kalman.compiling.jit import export, pointer

_DOUBLES = types.CPointer(types.double)
_DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
# The fields of nutpie's model that its sampler never reads. They serve methods that we do not call.
_UNREAD = ("logp_func", "expand_func", "shared_var_keys")
# ``table`` holds the address and length of each array. A positive return counts as a divergence. An exception
# must not escape: the C function would return 0, which means success.
_SOURCE = """
def density(size, point, gradient, value, table):
    t = carray(table, 8, np.uintp)
    try:
        found, slope = graph(
            carray(point, size),
            carray(pointer(t[0]), t[1], np.float64),
            carray(pointer(t[2]), t[3], np.float64),
            carray(pointer(t[4]), t[5], np.float64),
            carray(pointer(t[6]), t[7], np.int64),
        )
    except Exception:
        return 1
    value[0] = check = found.item()
    for k in range(size):
        gradient[k] = slope[k]
        check += slope[k]
    return 0 if np.isfinite(check) else 4
"""


def _copy_point(size: int, expanded: int, point: Any, out: Any, table: Any) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


@cache
def _expander() -> Any:
    return export(_copy_point, _EXPAND)[0].owner  # type: ignore[attr-defined]


def unpacked(model: pm.Model, points: Any) -> dict[Any, Any]:
    """Return each value variable's part of points, whose last axis holds them all. Each is a scalar or a vector."""
    parts, first = {}, 0
    for variable in model.value_vars:
        size = math.prod(variable.type.shape)
        parts[variable] = points[..., first : first + size] if variable.ndim else points[..., first]
        first += size
    return parts


def _compiled(inputs: list[Any], outputs: list[Any]) -> tuple[Any, Any]:
    """Return a graph as numba's function, and the C function that calls it."""
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

    # With fast-math, fresh and cached code round differently, and a seed would not repeat its draws.
    with pytensor.config.change_flags(numba__fastmath=False):
        graph = compile_graph(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
    key = CACHED_SRC_FUNCTIONS.get(graph.py_func)
    key = key and sha256((key + _SOURCE).encode()).hexdigest()
    names = {"__name__": __name__, "graph": graph, "carray": carray, "np": np, "pointer": pointer}
    density = compile_numba_function_src(_SOURCE, "density", names, cache_key=key)
    return graph, numba.cfunc(_DENSITY, cache=bool(key))(density)


class Density:
    """The log density of a model, whose four shared vectors are given anew for each use."""

    def __init__(self, model: pm.Model, shared: Sequence[Any]) -> None:
        self.size = sum(math.prod(variable.type.shape) for variable in model.value_vars)
        point = pt.tensor(shape=(self.size,), dtype="float64")
        inputs = [variable.type() for variable in shared]
        replacements = unpacked(model, point) | dict(zip(shared, inputs, strict=True))
        logp = model.logp()
        slopes = pytensor.grad(logp, model.value_vars)
        gradient = pt.concatenate(list(map(pt.atleast_1d, slopes))) if any(s.ndim for s in slopes) else pt.stack(slopes)
        outputs = clone_replace([logp, gradient], replacements)
        self.graph, self.compiled = despite_pytensors_cache(lambda: _compiled([point, *inputs], outputs))

    def for_nutpie(self, arrays: Sequence[Array], start: Callable[[Any], Array]) -> Any:
        """Return nutpie's model for these arrays. Its draws are in the variable ``point``."""
        from nutpie.compile_pymc import CompiledPyMCModel

        arrays = [np.array(array, order="C") for array in arrays]
        fields = {
            "compiled_logp_func": self.compiled,
            "compiled_expand_func": _expander(),
            "initial_point_func": start,
            "shared_data": dict(enumerate(arrays)),  # keeps them alive
            "user_data": np.array([(array.ctypes.data, len(array)) for array in arrays], np.uintp),
            "n_expanded": self.size,
            "shape_info": (["point"], [slice(self.size)], [(self.size,)]),
            "dims": {"point": ("parameter",)},
            "_n_dim": self.size,
            "_shapes": {"point": (self.size,)},
            "_coords": {"parameter": list(map(str, range(self.size)))},
        }
        declared = {field.name for field in dataclasses.fields(CompiledPyMCModel)}
        unread = dict.fromkeys(declared.intersection(_UNREAD))
        # A field that nutpie adds keeps its default. One without a default, or one renamed, raises TypeError.
        return CompiledPyMCModel(**fields, **unread)
