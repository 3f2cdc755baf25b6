"""How kernels are compiled, cached on disk and exposed to other compiled code."""

import gc
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial, wraps
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic

from bayes_dlm._support.caches import despite_the_cache, remove
from bayes_dlm.kalman.compiling.notices import announce, announce_unusable

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a function anew for the literals True and False. These it treats as any other truth value.
YES: Any = np.True_
NO: Any = np.False_

# Fused multiply-add only: the other fast-math flags would remove the checks for NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_NEWEST_TESTED = (0, 68)  # of numba
_LONGEST_WAIT = 180  # seconds
_RARE_COLLECTION = 10**6  # new objects
_spares: list[Any] = []  # dispatchers whose machine code another one uses


def _choose_route() -> ModuleType:
    """Return the module that drives numba: the quick one, unless numba is newer than those tested or lacks a part."""
    if tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= _NEWEST_TESTED:
        with suppress(ImportError):
            return import_module("bayes_dlm.kalman.compiling.private_route")
    return import_module("bayes_dlm.kalman.compiling.public_route")


_ROUTE = _choose_route()
COMPILING = _ROUTE.LOCK  # held by the thread that makes machine code


@cache
def source_hash() -> str:
    """Return a digest of kalman/. All compiled code must be there, or an edit to it would meet a stale cache."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files) + _ROUTE.__name__.encode()).hexdigest()[:12]


_folders: dict[Path, Path | None] = {}  # by the folder of the source


def _cache_folder(function: Callable[..., Any]) -> Path | None:
    """Return where numba keeps a compiled kernel. The first answer holds, as the kernels were declared under it."""
    source = Path(inspect.getfile(inspect.unwrap(function))).parent
    if source not in _folders:
        _folders[source] = _probe(function)
    return _folders[source]


def _probe(function: Callable[..., Any]) -> Path | None:
    """Return None if numba can write nowhere, or its dispatchers lack what `_whole` needs to mend a damaged cache."""
    try:
        probe = numba.njit(cache=True)(inspect.unwrap(function))
        is_known = all(hasattr(probe, name) for name in ("add_overload", "compile", "overloads", "stats"))
        return Path(probe.stats.cache_path) if is_known else None
    except (AttributeError, RuntimeError, OSError):
        return None


def _name(function: Callable[..., Any]) -> str:
    # numba watches only the file of the function itself, so an edit to a helper would go unseen.
    return f"{function.__name__}_{source_hash()}"


def _stem(function: Callable[..., Any]) -> str:
    """Return how numba begins the names of a function's files in the cache."""
    return f"{Path(inspect.getfile(inspect.unwrap(function))).stem}.{_name(function)}"


def awaits_compiling(function: Callable[..., Any]) -> bool:
    """Return whether there is a cache on disk, and it lacks a kernel."""
    folder = _cache_folder(function)
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    return folder is not None and not any(folder.glob(f"{_stem(function)}-*.{python}*.nbi"))


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Hold back the garbage collector, which would take a tenth of the compiler's time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and _RARE_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _in_turn(function: Callable[..., Any]) -> Iterator[None]:
    """Say what is about to be compiled. If another process is compiling it, wait, and so find it in the cache."""
    with COMPILING, _collecting_rarely(), ExitStack() as held:
        folder, job = _cache_folder(function), function.__module__.rpartition(".")[2]
        if folder is None:
            announce(job, cached=False)
        elif awaits_compiling(function):
            announce(job, cached=True)
            from filelock import FileLock

            with suppress(OSError, NotImplementedError):  # a timeout too; the lock only saves work
                held.enter_context(FileLock(folder / f"{_stem(function)}.lock", _LONGEST_WAIT))
        yield


def _despite_the_cache(function: Callable[..., Any], build: Callable[[bool], Any]) -> Any:
    """Return ``build(cached)``, which loads or compiles a function, with the cache if that can be used."""
    folder = _cache_folder(function)

    def attempt(cached: bool) -> Any:
        if folder is not None and not cached:
            announce_unusable(folder)
        with _in_turn(function):
            return build(cached)

    if folder is None:
        return attempt(False)
    return despite_the_cache(attempt, lambda: remove(folder.glob(f"{_stem(function)}-*.nb[ic]")))


def _part(function: Callable[..., Any], **hints: bool) -> Any:
    """Return a function that is copied into its compiled callers."""
    return _ROUTE.jitted(
        function, _OPTIONS, hints | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}, is_part=True
    )


def _whole(function: Any, **hints: bool) -> Any:
    """Return a function that is compiled at its first call and cached. Compiled callers share that one copy."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    def jitted(cached: bool) -> Any:
        options = _OPTIONS | {"nogil": True, "cache": cached}
        return _ROUTE.jitted(function, options, hints | {"no_cfunc_wrapper": True}, is_part=False)

    def build(kinds: tuple, cached: bool) -> Any:
        if not cached and _cache_folder(function) is not None and kinds not in dispatcher.overloads:
            spare = jitted(False)  # a dispatcher cannot be told to leave its cache alone
            spare.compile(kinds)
            dispatcher.add_overload(spare.overloads[kinds])
            _spares.append(spare)
        return load_or_compile(kinds)

    function.__qualname__ = _name(function)
    dispatcher = jitted(_cache_folder(function) is not None)
    load_or_compile: Any = getattr(dispatcher, "compile", None)
    if load_or_compile:
        dispatcher.compile = lambda kinds: _despite_the_cache(
            function, partial(build, tuple(map(numba.types.unliteral, kinds)))
        )
    return _ROUTE.standing_for(dispatcher, call, is_part=False)


def kernel(function: Function) -> Function:
    """Compile and cache a function that may allocate arrays, for Python and for other kernels to call."""
    return _whole(function, _nrt=True)


def loop(function: Function) -> Function:
    """Do the same for a time loop. It cannot allocate, and so pays nothing for reference counting."""
    return _whole(function, _nrt=False)


def apart(function: Function) -> Function:
    """Do the same for a large part, so that a second process can compile it. Python cannot call it."""
    return _whole(function, _nrt=True, no_cpython_wrapper=True)


def loop_apart(function: Function) -> Function:
    """Do the same for such a part that is a time loop."""
    return _whole(function, _nrt=False, no_cpython_wrapper=True)


def compile_for(function: Any, *arguments: Any) -> None:
    """Compile one of those four kinds of function for arguments like these, without calling it."""
    function.compiled.compile(tuple(map(numba.typeof, arguments)))


def part(function: Function) -> Function:
    """Compile a part of a kernel that may allocate. Python cannot call it."""
    return _part(function, _nrt=True)


def helper(function: Function) -> Function:
    """Compile a part of a time loop. Python cannot call it.

    It cannot allocate and counts no references, so it must not return a view to a function that does count them.
    """
    return _part(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a helper that runs at every step into the body of its caller."""
    return _part(function, _nrt=False, forceinline=True)


def shared(function: Function) -> Function:
    """Compile a part that Python can call too, and runs as it is written."""
    return _ROUTE.standing_for(part(function), function, is_part=True)


def shared_inline(function: Function) -> Function:
    """Do the same for an inlined helper."""
    return _ROUTE.standing_for(inline(function), function, is_part=True)


def shared_view(function: Function) -> Function:
    """Do the same for an inlined part, such as one that returns a view of an array."""
    return _ROUTE.standing_for(_part(function, _nrt=True, forceinline=True), function, is_part=True)


def linked(function: Callable[..., Any], signature: Any) -> Any:
    """Return the handle by which compiled code calls a function, once that has been exported."""
    return numba.types.ExternalFunction(f"{function.__module__}.{_name(function)}", signature)


def export(function: Callable[..., Any], signature: Any) -> tuple[Callable[..., Any], Any]:
    """Compile a function with the C calling convention; return handles for Python and for numba.

    Compiled callers reach it through a linker symbol. They stay cacheable, and do not spend seconds
    optimising their own copy of it.
    """
    with COMPILING:  # a cache alone would let in every thread that arrives before the first has finished
        return _export(function, signature)


@cache
def _export(function: Callable[..., Any], signature: Any) -> tuple[Callable[..., Any], Any]:
    function.__qualname__ = _name(function)
    compiled = _despite_the_cache(
        function, lambda cached: _ROUTE.exported(function, signature, _OPTIONS | {"cache": cached})
    )
    external = linked(function, signature)
    binding.add_symbol(external.symbol, compiled.address)
    call = compiled.ctypes
    call.owner = compiled  # keeps the machine code alive
    return call, external


@intrinsic
def call_c(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of addresses and counts."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = [builder.extract_value(args[1], k) for k in range(len(arguments))]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return numba.void(numba.intp, arguments), emit


@intrinsic
def pointer(typing: Any, address: Any) -> Any:
    """Return an address as a pointer, for ``numba.carray``."""
    return numba.types.voidptr(numba.uintp), lambda _, builder, __, args: builder.inttoptr(
        args[0], ir.IntType(8).as_pointer()
    )
