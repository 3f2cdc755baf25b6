"""Saying on screen what a wait for the compiler is for."""

import multiprocessing
from functools import cache
from pathlib import Path

from bayes_dlm._support.progress import say

# By the module of the kernel. The others take a second or two, or come with one of these.
_JOBS = {
    "filter": "the Kalman filter",
    "likelihood": "the likelihood and its gradient",
    "adjoint": "the likelihood and its gradient",
    "linear_bayes": "the filter for counts",
    "batch": "the filter for many draws",
    "records": "the filter for many draws",
    "forecasts": "the paths of the forecasts",
    "paths": "the draws of the states",
    "smoother": "the smoother",
}
_said: set[str] = set()


def announce(module: str, cached: bool) -> None:
    """Say that a module's kernels are being compiled, unless that has been said, or this is one of many workers."""
    job = _JOBS.get(module)
    if job and job not in _said and not multiprocessing.parent_process():
        _said.add(job)
        how_often = "This happens once" if cached else "Set NUMBA_CACHE_DIR to a writable folder to do this only once"
        say(f"Compiling {job}. {how_often}.")


@cache
def announce_unusable(folder: Path) -> None:
    """Say, once, that compiled code will not be there for the next run."""
    if not multiprocessing.parent_process():
        say(f"The compiled code cannot be kept in {folder}. Make room there, or set NUMBA_CACHE_DIR to another folder.")
