"""A numba pipeline that compiles the kernels in about half the time.

By default numba optimises every function and makes machine code for it, and then does both again inside each
caller. It also unrolls and vectorises every loop, which only slows loops as short as ours. Here a part that only
compiled code can call is optimised in its callers alone, and loops stay as they are written.

That rests on private methods of numba's code library and cache. So only `private_route` uses it.
"""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite.binding import Linkage
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

_unread: dict[str, set[int]] = {}  # by the name of a function in LLVM


class _Whole(JITCodeLibrary):
    """The code of a function that has machine code of its own."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.preparations: list[Callable[[], Any]] = []

    def add_linking_library(self, library: Any) -> None:
        self.preparations += getattr(library, "preparations", [])
        super().add_linking_library(library)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and "bayes_dlm" in function.name:
                function.linkage = "internal"  # so that LLVM may drop the arguments that a part does not read
        super()._optimize_final_module()


class _Part(_Whole):
    """The code of a function that is only ever copied into its callers."""

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps the copy that callers take
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # which LLVM makes no machine code for


def _find_unread(function: Any) -> set[int]:
    mentions = Counter(re.findall(r"%([\w.$-]+)", str(function)))
    return {k for k, argument in enumerate(function.arguments) if mentions[argument.name] == 1}


def _note_unread(name: str, positions: set[int]) -> None:
    _unread[name] = positions


class WholePipeline(Compiler):
    """The compiler of a function that has machine code of its own."""

    kind = _Whole

    def compile_extra(self, function: Any) -> Any:
        """Compile into a library of this pipeline's kind."""
        state = self.state
        state.library = self.kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        compiled = super().compile_extra(function)
        if self.kind is _Whole and not state.flags.no_compile:
            name = compiled.fndesc.llvm_func_name
            _note_unread(name, unread := _find_unread(state.library.get_function(name)))
            before_loading(state.library, partial(_note_unread, name, unread))
        compiled.reload_init.extend(dict.fromkeys(state.library.preparations))
        return compiled


class PartPipeline(WholePipeline):
    """The compiler of a function that is only ever copied into its callers."""

    kind = _Part


class QuickCache(FunctionCache):
    """A cache that loads machine code without first importing all that numba could compile, which is slow."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function for a signature, or None."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def before_loading(library: _Whole, preparation: Callable[[], Any]) -> None:
    """Have numba make a call, which must pickle, before it loads from its cache any code that includes a library."""
    library.preparations.append(preparation)


def unread_arguments(compiled: Any) -> set[int]:
    """Return the positions of the machine-level arguments that a compiled function never looks at."""
    return _unread[compiled.fndesc.llvm_func_name]
