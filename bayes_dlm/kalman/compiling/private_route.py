"""Compiling the kernels quickly, through private parts of numba. `public_route` has the same functions.

Only this module, `compiler` and `linking` may use those parts. It fails to import if one of them is missing.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from bayes_dlm.kalman.compiling.compiler import PartPipeline, QuickCache, WholePipeline
from bayes_dlm.kalman.compiling.linking import type_by_symbol

LOCK = global_compiler_lock
_METHODS = {
    Compiler: ("compile_extra",),
    Dispatcher: ("get_call_template", "_numba_type_"),
    FunctionCache: ("load_overload", "_load_overload", "_guard_against_spurious_io_errors"),
    JITCodeLibrary: ("add_ir_module", "add_linking_library", "_get_module_for_linking", "_optimize_final_module"),
}
if _missing := [name for owner, names in _METHODS.items() for name in names if not hasattr(owner, name)]:
    raise ImportError(f"This numba lacks {_missing}.")


def jitted(function: Callable[..., Any], options: dict[str, Any], hints: dict[str, bool], *, is_part: bool) -> Any:
    """Return numba's dispatcher for a function, made to compile once and not for each literal argument."""
    pipeline = PartPipeline if is_part else WholePipeline
    dispatcher = numba.njit(**options | {"cache": False}, **hints, pipeline_class=pipeline)(function)
    if options.get("cache"):
        dispatcher._cache = QuickCache(function)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(tuple(map(numba.types.unliteral, kinds)), named)
    return dispatcher


def exported(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """Return a function compiled with the C calling convention."""
    return numba.cfunc(signature, **options, pipeline_class=WholePipeline)(function)


def standing_for(dispatcher: Any, function: Any, *, is_part: bool) -> Any:
    """Return what is ``function`` to Python and the dispatcher to compiled code, and has that as ``compiled``."""
    function.compiled = dispatcher  # its type holds it only weakly
    function._numba_type_ = numba.typeof(dispatcher) if is_part else type_by_symbol(function, dispatcher)
    return function
