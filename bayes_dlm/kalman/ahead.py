"""Compiling on a second core the kernels that a first fit will need.

numba compiles on one thread, so the work goes to another process, and comes back through its cache on disk. That
runs each kernel on a model of one state, which has the types of any model. Nothing depends on it: a kernel that is
not in the cache when it is needed is compiled there and then. More processes gain nothing, as each must compile the
shared parts again.
"""

import atexit
import json
import multiprocessing
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import awaits_compiling, compile_for
from bayes_dlm.kalman.compiling.threads import cores
from bayes_dlm.kalman.entries import batch, likelihood, records
from bayes_dlm.kalman.recursions.adjoint import backward
from bayes_dlm.kalman.recursions.design import regression
from bayes_dlm.kalman.recursions.packed import Packed, pack
from bayes_dlm.kalman.recursions.scratch import Work, workspace
from bayes_dlm.kalman.recursions.system import State, System, Tape, blank_tape, first_state
from bayes_dlm.kalman.recursions.watch import Watched, unwatched
from bayes_dlm.kalman.routes.differenced import by_differences, differenced_values
from bayes_dlm.kalman.routes.differenced_smoothing import DifferencedSmoother, carry_backwards
from bayes_dlm.kalman.routes.handover import hand_over
from bayes_dlm.kalman.sampling.broken_line import fill_mapped
from bayes_dlm.kalman.sampling.metropolis import fill_accepted
from bayes_dlm.kalman.sampling.student_mixture import Students, fill_log_density, take_em_step
from bayes_dlm.kalman.smoothing import paths

_PROGRAM = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {__name__} import work; work(*sys.argv[2:])"
_started: set[str] = set()


def _example() -> tuple[Packed, Array, Array]:
    """Return a model, its xs and its ys."""
    system = regression(np.ones((1, 1)), np.ones((1, 1, 1)), np.zeros(1, np.int64), np.ones(1))
    return pack(system, [], 0), np.zeros((1, 0)), np.zeros((1, 2))


def _tapes() -> tuple[System, Array, State, Tape, Watched, Work]:
    """Return a system, its series, and what a pass over it fills."""
    packed, _, (y,) = _example()
    system = packed.known()
    state = first_state(system)
    return system, y, state, blank_tape(system, state, len(y), 0, 0), unwatched(), workspace(system.G)


def _adjoint() -> None:
    system, y, state, tape, watched, work = _tapes()
    compile_for(backward, system, y, state, tape, watched, work, np.zeros(0, np.int64), state, system, y)


def _gradient() -> None:
    # The fit itself compiles the filter and then its adjoint, so begin with the other large parts.
    _, xs, (y,) = _example()
    compile_for(by_differences, xs, y, y, y, y, y)
    system, y, state, _, watched, work = _tapes()
    compile_for(hand_over, system, y, state, watched.watch, work, y, y, system, state)
    likelihood.entry_point()


def _differenced_values() -> None:
    packed, xs, (y,) = _example()
    compile_for(differenced_values, packed, y, xs, y)


def _proposals() -> None:
    vector, matrix, matrices = np.ones(1), np.ones((1, 1)), np.ones((1, 1, 1))
    students = Students.of(vector, matrix, matrices, vector)
    compile_for(fill_mapped, matrix, matrix, matrix, matrix, matrix)
    compile_for(fill_log_density, students, matrix, matrix, matrix, vector)
    compile_for(take_em_step, students, matrix, vector, matrices, 1.0, matrix, matrix)
    compile_for(fill_accepted, matrix, matrix, matrix > 0)


def _values() -> None:
    batch.filter_in_lanes(*_example(), False, False, None)


def _forecasts() -> None:
    records.record_each(*_example(), ())


def _paths() -> None:
    paths.draw_for_each(*_example(), False, np.random.default_rng(0), np.empty((1, 1, 2, 1)))


def _differenced_paths() -> None:
    packed, xs, ys = _example()
    smoother = DifferencedSmoother(packed.with_lags(np.array([[1.0, -1.0], [3.0, -1.0]])), 2)
    smoother.draw(xs, ys, np.random.default_rng(0), np.empty((1, 2, 1)))


# Each job, and a kernel that is among its last.
_JOBS: dict[str, tuple[Callable[[], None], Callable[..., object]]] = {
    "gradient": (_gradient, likelihood.entry),
    "differenced values": (_differenced_values, differenced_values),
    "proposals": (_proposals, fill_accepted),
    "values": (_values, batch.fill_each),
    "forecasts": (_forecasts, records.fill_records),
    "paths": (_paths, paths.by_mean_correction),
    "differenced paths": (_differenced_paths, carry_backwards),
}


def work(*names: str) -> None:
    """Do some jobs in this process."""
    for name in names:
        _JOBS[name][0]()


def start(*jobs: str) -> subprocess.Popen | None:
    """Start those of the jobs that are still to do; return their process, if any.

    It ends with this one at the latest, which is safe, as numba writes its cache atomically.
    """
    wanted = [name for name in jobs if name not in _started]
    _started.update(wanted)
    names = [name for name in wanted if awaits_compiling(_JOBS[name][1])]
    in_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    if not names or not in_python or cores() < 2 or multiprocessing.parent_process():
        return None
    command = [sys.executable, "-P", "-c", _PROGRAM, json.dumps(list(map(str, sys.path))), *names]
    silent = subprocess.DEVNULL
    try:
        process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent)
    except OSError:
        return None
    atexit.register(process.kill)
    threading.Thread(target=process.wait, daemon=True).start()
    return process


@contextmanager
def compiling_ahead(gradient: bool, differenced: bool) -> Iterator[None]:
    """Start on what a fit needs, with or without a gradient. On leaving, do this process's share of that."""
    sampling = ["gradient"] if gradient else ["proposals"] + ["differenced values"] * differenced
    process = start(*sampling, "values", "differenced paths" if differenced else "paths", "forecasts")
    yield
    if gradient and process and awaits_compiling(likelihood.entry):
        _adjoint()
