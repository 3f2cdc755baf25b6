"""Treats a compile cache that is damaged, or cannot be written, as one that lacks the code.

numba keeps an index file (.nbi) for each function and a data file (.nbc) for each signature. It passes on any error
in reading or writing them.
"""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import TypeVar

Compiled = TypeVar("Compiled")

_END = b"\x94."  # of a pickled tuple, which is the last thing in both kinds of file
_SHORTEST = 40  # bytes; more than numba's version, which an index begins with as a pickle of its own
_is_guarded: ContextVar[bool] = ContextVar("guarded against the cache", default=False)


def remove(files: Iterable[Path]) -> None:
    """Delete those of the files that can be deleted."""
    for file in list(files):
        with suppress(OSError):
            file.unlink()


def despite_the_cache(build: Callable[[bool], Compiled], discard: Callable[[], None]) -> Compiled:
    """Return ``build(True)``, which uses a cache. If that fails, mend the cache, or return ``build(False)``.

    ``discard`` deletes the files that may be at fault.
    """
    for _ in range(2):
        try:
            return build(True)
        except (EOFError, UnpicklingError):
            discard()
        except OSError:
            discard()
            break
    return build(False)


def _is_cut_short(file: Path) -> bool:
    try:
        with file.open("rb", buffering=0) as stream:
            if stream.seek(0, os.SEEK_END) < _SHORTEST:
                return True
            stream.seek(-len(_END), os.SEEK_END)
            return stream.read() != _END
    except OSError:
        return False


def discard_damaged(folder: Path) -> None:
    """Delete all that a cache holds for each function that has an empty or truncated file there."""
    by_function: dict[str, list[Path]] = {}
    for file in folder.glob("*.nb[ic]"):
        function = file.stem if file.suffix == ".nbi" else Path(file.stem).stem  # a data file has a number too
        by_function.setdefault(function, []).append(file)
    for files in by_function.values():
        if any(map(_is_cut_short, files)):
            remove(files)


def _pytensors_folder() -> Path:
    import pytensor

    return Path(pytensor.config.base_compiledir, "numba")


def _discard_from_pytensor() -> None:
    discard_damaged(_pytensors_folder())


_discard_from_pytensor_once = cache(_discard_from_pytensor)


def despite_pytensors_cache(build: Callable[[], Compiled]) -> Compiled:
    """Return ``build()``, which makes a PyTensor function in numba's mode and compiles it to machine code."""
    import pytensor

    def attempt(cached: bool) -> Compiled:
        with pytensor.config.change_flags(**({} if cached else {"numba__cache": False})):
            return build()

    token = _is_guarded.set(True)
    try:
        return despite_the_cache(attempt, _discard_from_pytensor)
    finally:
        _is_guarded.reset(token)


def check_pytensors_cache() -> None:
    """Mend that cache beforehand for a graph that other code will compile, since then there is no second try."""
    if not _is_guarded.get():
        _discard_from_pytensor_once()
