"""Running many fits: in this process, on local processes, or on a Dask cluster."""

import gc
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from itertools import cycle, repeat
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle

from bayes_dlm._support.arguments import whole
from bayes_dlm._support.messages import collecting_warnings, listing, warn
from bayes_dlm._support.progress import progress
from bayes_dlm.limits import limits_in_force, under_limits

# The last two keep glibc from returning each freed array to the system, only to fault its pages in again.
_WORKERS_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
}


class Outcome(NamedTuple):
    """What became of one job: its value, or an error; and its warnings."""

    value: Any
    error: str = ""
    warnings: str = ""


def _failure(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _attempt(function: Callable[..., Any], arguments: tuple) -> Outcome:
    with collecting_warnings() as messages:
        try:
            value, error = function(*arguments), ""
        except Exception as failure:  # one bad job must not stop the others
            value, error = None, _failure(failure)
    return Outcome(value, error, " ".join(dict.fromkeys(messages)))


class _Common(NamedTuple):
    """What every job of a call takes to its worker.

    The contents stay pickled until the limits are in force there, since unpickling a problem checks its size.
    """

    limits: Mapping[str, float]
    contents: bytes  # the function, and the arguments that all the jobs share, by position


def _pack(function: Callable[..., Any], jobs: Mapping[Any, tuple]) -> tuple[_Common, Callable[[Any], bytes]]:
    """Return what the jobs have in common, and a function from a job's key to the rest of its arguments."""
    first = next(iter(jobs.values()))
    shared = {k: argument for k, argument in enumerate(first) if all(job[k] is argument for job in jobs.values())}

    def own(key: Any) -> bytes:
        return cloudpickle.dumps({k: argument for k, argument in enumerate(jobs[key]) if k not in shared})

    return _Common(limits_in_force(), cloudpickle.dumps((function, shared))), own


def _for_a_worker(argument: Any) -> Any:
    """Let an argument adapt itself to a worker, as a sampler's settings must."""
    return argument.for_a_worker() if hasattr(argument, "for_a_worker") else argument


def _attempt_on_worker(own: bytes, common: _Common) -> Outcome:
    def unpack_and_run() -> Any:
        function, shared = pickle.loads(common.contents)
        arguments = shared | pickle.loads(own)
        return function(*(_for_a_worker(arguments[k]) for k in sorted(arguments)))

    with under_limits(common.limits):
        return _attempt(unpack_and_run, ())


def _attempt_on_process(own: bytes, common: _Common) -> Outcome:
    """Do the same on a local process, which starts without its garbage collector.

    What it has imported by its first job lives as long as it does, so the collector need never look there.
    """
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    return _attempt_on_worker(own, common)


def _places(client: Any, count: int) -> Iterator[dict[str, Any]]:
    """Yield where each job should run, as options of ``client.submit``.

    Dask spreads a large group of tasks by itself, but would run a small one on the worker that has their input.
    """
    threads = client.nthreads()
    if not threads or count > 2 * sum(threads.values()):
        return repeat({})
    return cycle({"workers": [address], "allow_other_workers": True} for address in threads)


def _on_dask(function: Callable[..., Any], jobs: Mapping[Any, tuple], client: Any) -> Iterator[tuple[Any, Outcome]]:
    from distributed import as_completed

    common, own = _pack(function, jobs)
    # The result of a task, unlike scattered data, is made again if the worker that holds it dies.
    sent_once = client.submit(_Common, *common, pure=False)
    group = f"bayes_dlm-{uuid4().hex}"
    futures = {
        client.submit(_attempt_on_worker, own(key), sent_once, key=(group, k), **place): key
        for k, (key, place) in enumerate(zip(jobs, _places(client, len(jobs)), strict=False))
    }
    try:
        for future in as_completed(list(futures), loop=client.loop):
            key = futures.pop(future)
            try:
                yield key, future.result()
            except Exception as failure:  # Dask has already tried it on other workers
                yield key, Outcome(None, _failure(failure))
    finally:
        client.cancel([*futures, sent_once])


def _on_processes(
    function: Callable[..., Any], jobs: Mapping[Any, tuple], workers: int
) -> Iterator[tuple[Any, Outcome]]:
    from loky import BrokenProcessPool, get_reusable_executor

    def pool() -> Any:  # its workers outlive a call, and keep their compiled models
        return get_reusable_executor(workers, timeout=120, initializer=gc.disable, env=_WORKERS_ENVIRONMENT)

    def submit(key: Any) -> Any:
        return pool().submit(_attempt_on_process, own(key), common)

    common, own = _pack(function, jobs)
    waiting = deque(jobs)
    suspects = list[Any]()
    running = dict[Any, Any]()
    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:  # so that no worker waits for its next job
                running[submit(waiting[0])] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if isinstance(future.exception(), BrokenProcessPool):
                    suspects.append(running.pop(future))
                else:
                    yield running.pop(future), future.result()
        for key in suspects:  # a death breaks every job in flight, so try each again alone
            running = {(future := submit(key)): key}
            died = isinstance(future.exception(), BrokenProcessPool)
            running = {}
            yield key, Outcome(None, "Its worker process died.") if died else future.result()
    finally:
        if running:
            pool().shutdown(wait=False, kill_workers=True)


def run_jobs(
    function: Callable[..., Any],
    jobs: Mapping[Any, tuple],
    description: str,
    show: bool,
    workers: int | None,
    client: Any,
) -> Iterator[tuple[Any, Outcome]]:
    """Yield each job's key and outcome as it finishes. ``workers`` is the number of cores by default."""
    from loky import cpu_count

    workers = cpu_count() if workers is None else whole("workers", workers)
    if client is not None and jobs:
        outcomes = _on_dask(function, jobs, client)
    elif workers > 1 and len(jobs) > 1:
        outcomes = _on_processes(function, jobs, workers)
    else:
        outcomes = ((key, _attempt(function, job)) for key, job in jobs.items())
    return progress(outcomes, len(jobs), description, show)


def run_all(
    function: Callable[..., Any],
    jobs: Mapping[Any, tuple],
    description: str,
    show: bool,
    workers: int | None,
    client: Any,
) -> dict[Any, Any]:
    """Return every job's value in the order given, or raise the first error. Their warnings become one."""
    outcomes = {}
    for key, outcome in run_jobs(function, jobs, description, show, workers, client):
        if outcome.error:
            raise ValueError(f"{description} failed for {key}. {outcome.error}")
        outcomes[key] = outcome
    if warned := [key for key in jobs if outcomes[key].warnings]:
        warn(f"{description} gave warnings for {listing(warned, 6)}. For the first: {outcomes[warned[0]].warnings}")
    return {key: outcomes[key].value for key in jobs}
