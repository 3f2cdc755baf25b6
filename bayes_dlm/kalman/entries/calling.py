"""How a likelihood, written on arrays, becomes a C function; and how compiled code calls one."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import carray, types

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, shared_view
from bayes_dlm.kalman.recursions.packed import Packed

# The addresses of y, x, floats, ints, terms, y_bar and x_bar, the lengths of the first four, and the
# address of code made for this model, or 0: an unrolled filter, or a count model's non-linear evolution.
SIGNATURE = types.void(*[types.voidptr] * 7, *[types.intp] * 5)
_likelihood: Any = None  # each copy of `_preamble` has its own


@helper
def reject(terms: Array, y_bar: Array, x_bar: Array) -> None:
    """Report a likelihood that cannot be evaluated: -inf, with a zero gradient."""
    for t in range(len(terms)):
        terms[t] = -np.inf
        y_bar[t] = 0.0
    for k in range(len(x_bar)):
        x_bar[k] = 0.0


def _preamble(
    y_: Any,
    x_: Any,
    floats_: Any,
    ints_: Any,
    terms_: Any,
    y_bar_: Any,
    x_bar_: Any,
    n: int,
    unknowns: int,
    size: int,
    entries: int,
    special: int,
) -> None:
    y, y_bar = carray(y_, n, np.float64), carray(y_bar_, n, np.float64)
    x, x_bar = carray(x_, unknowns, np.float64), carray(x_bar_, unknowns, np.float64)
    model = Packed(carray(floats_, size, np.float64), carray(ints_, entries, np.int64))
    terms = carray(terms_, n, np.float64)
    if not _likelihood(y, x, model, terms, y_bar, x_bar, special):
        reject(terms, y_bar, x_bar)


def c_entry(likelihood: Callable[[Array, Array, Packed, Array, Array, Array, int], bool]) -> Callable[..., None]:
    """Return a function with ``SIGNATURE``, for ``export``. Its name must be unlike that of any other entry.

    ``likelihood(y, x, model, terms, y_bar, x_bar, special)`` sets the terms and the gradients of their sum, and
    returns whether it could. It is inlined. It goes in as a global, since numba would pickle a closure into its key.
    """
    entry = FunctionType(_preamble.__code__, globals() | {"_likelihood": shared_view(likelihood)}, likelihood.__name__)
    entry.__module__, entry.__doc__ = likelihood.__module__, likelihood.__doc__
    return entry


@shared_view
def c_arguments(y: Array, x: Array, model: Packed, terms: Array, y_bar: Array, x_bar: Array, special: int) -> tuple:
    """Return what an entry takes for these arrays, which must be contiguous."""
    floats, ints = model
    addresses = y.ctypes, x.ctypes, floats.ctypes, ints.ctypes, terms.ctypes, y_bar.ctypes, x_bar.ctypes
    return addresses + (len(y), len(x), len(floats), len(ints), special)  # noqa: RUF005  numba cannot unpack here
