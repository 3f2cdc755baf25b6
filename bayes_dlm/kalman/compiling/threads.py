"""Sharing the rows of a batch among threads. The kernels release Python's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.simd import LANES

_WORTH_A_THREAD = 2**20  # in `cost`: about a millisecond
_STREAMS = 4  # fixed, so that draws do not depend on the number of cores
_default: ContextVar[int | None] = ContextVar("threads", default=None)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Within this, work that names no number of threads takes at most so many; with None, one for each core."""
    token = _default.set(threads)
    try:
        yield
    finally:
        _default.reset(token)


def _allowed(threads: int | None) -> int:
    return threads or _default.get() or cores()


def cost(values: int, n: int, p: int) -> int:
    """Return roughly the operations in filtering n steps of p states for so many values."""
    return values * (n + 64) * (p * p + 16)


def _shares(count: int, parts: int, multiple: int = LANES) -> list[slice]:
    """Split rows into at most so many parts, each a multiple of a given length."""
    length = -(-max(count, 1) // (parts * multiple)) * multiple
    return [slice(first, first + length) for first in range(0, count, length)]


def rows_of(array: Array, share: slice | Array) -> Array:
    """Return a share of an array that may have one row for all."""
    return array[share] if len(array) > 1 else array


def _on_threads(job: Callable[[Any], Any], parts: Sequence[Any], work: int, threads: int | None) -> None:
    """Run the job on each part, with as many threads as that much work can use."""
    count = min(_allowed(threads), len(parts), work // _WORTH_A_THREAD)
    if count < 2:
        for part in parts:
            job(part)
        return
    with ThreadPoolExecutor(count) as pool:
        for running in [pool.submit(copy_context().run, job, part) for part in parts]:
            running.result()


def share_out(job: Callable[[slice], Any], count: int, work: int, threads: int | None = None) -> None:
    """Give each thread one share of the rows, for a job whose results do not depend on how they are shared."""
    parts = max(min(_allowed(threads), work // _WORTH_A_THREAD), 1)
    _on_threads(job, _shares(count, parts), work, threads)


def draw_on_threads(
    job: Callable[[slice, np.random.Generator], Any], count: int, work: int, rng: np.random.Generator
) -> None:
    """Share out the rows of a job that draws random numbers, with a generator for each share."""
    shares = _shares(count, _STREAMS, 1)
    streams = map(np.random.default_rng, rng.integers(2**63, size=len(shares))) if len(shares) > 1 else [rng]
    _on_threads(lambda part: job(*part), list(zip(shares, streams, strict=False)), work, None)
