"""Compiling the kernels with no need of numba's private parts. It takes longer than `private_route` does."""

import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any

import numba
from numba.extending import typeof_impl

LOCK = threading.RLock()
_HINTS = ("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper")


class _Standing:
    """A Python function that numba takes for a dispatcher."""

    def __init__(self, dispatcher: Any, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.compiled, self.function = dispatcher, function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


@typeof_impl.register(_Standing)
def _type_of(standing: _Standing, context: Any) -> Any:
    return numba.typeof(standing.compiled)


@cache
def _takes_hints() -> bool:
    """Return whether numba still knows the options that `jit` gives as hints."""
    try:
        numba.njit("void()", **dict.fromkeys(_HINTS, False))(lambda: None)
    except Exception:  # it does not document how it refuses one
        return False
    return True


def jitted(function: Callable[..., Any], options: dict[str, Any], hints: dict[str, bool], *, is_part: bool) -> Any:
    """Return numba's dispatcher for a function. The hints are options that change only the speed."""
    return numba.njit(**options, **(hints if _takes_hints() else {}))(function)


def exported(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """Return a function compiled with the C calling convention."""
    return numba.cfunc(signature, **options)(function)


def standing_for(dispatcher: Any, function: Callable[..., Any], *, is_part: bool) -> Any:
    """Return what is ``function`` to Python and the dispatcher to compiled code, and has that as ``compiled``."""
    return _Standing(dispatcher, function)
