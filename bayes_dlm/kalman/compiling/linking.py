"""Calls from one kernel to another through a linker symbol.

numba copies a function into each of its callers, and optimises it again there. A kernel that is called through a
symbol is compiled once, by whichever process needs it first, and its callers still go into the cache.
"""

from collections.abc import Callable
from functools import partial
from hashlib import sha256
from importlib import import_module
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from bayes_dlm.kalman.compiling.compiler import before_loading, unread_arguments


def _compiled(dispatcher: Any, kinds: tuple) -> Any:
    if kinds not in dispatcher.overloads:
        dispatcher.compile(kinds)
    return dispatcher.overloads[kinds]


def _bind(module: str, name: str, kinds: tuple) -> str:
    """Load or compile a kernel for these types of argument, and return the symbol that now stands for it."""
    dispatcher = getattr(import_module(module), name).compiled
    symbol = f"{module}.{dispatcher.py_func.__qualname__}.{sha256(str(kinds).encode()).hexdigest()[:12]}"
    compiled = _compiled(dispatcher, kinds)
    binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return symbol


def _sparing(callee: ir.Function, compiled: Any, counts_references: bool) -> ir.Function:
    """Return a function that calls another without the arguments that it never reads.

    An array is up to eleven words, of which a kernel reads about three. Passing the rest costs more than a short pass.
    If the callee counts references it gets nulls, which are safe whichever of those counts LLVM has pruned.
    """
    name = f"{callee.name}.sparing"
    if name not in callee.module.globals:
        unread = unread_arguments(compiled)
        caller = ir.Function(callee.module, callee.ftype, name)
        caller.linkage = "internal"
        caller.attributes.add("alwaysinline")
        builder = ir.IRBuilder(caller.append_basic_block())
        blank = None if counts_references else ir.Undefined
        passed = [value.type(blank) if k in unread else value for k, value in enumerate(caller.args)]
        builder.ret(builder.call(callee, passed))
    return callee.module.globals[name]


def type_by_symbol(function: Callable[..., Any], dispatcher: Any) -> Any:
    """Return the type under which compiled code calls a dispatcher. ``function`` is what its module has by its name."""

    class Call(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: tuple, named: dict[str, Any]) -> Any:
            return None if named else _compiled(dispatcher, tuple(map(types.unliteral, kinds))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bind = partial(_bind, function.__module__, function.__name__, signature.args)
        before_loading(context.active_code_library, bind)
        convention, shape = context.call_conv, (signature.return_type, signature.args)
        callee = cgutils.get_or_insert_function(builder.module, convention.get_function_type(*shape), bind())
        callee = _sparing(callee, _compiled(dispatcher, signature.args), dispatcher.targetoptions["_nrt"])
        status, result = convention.call_function(builder, callee, *shape, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.Function(Call)
