"""Running many fits: in this process, on local processes, or on a Dask cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import replace
from hashlib import sha256
from typing import Any, NamedTuple

from bayes_dlm.inference.settings import Settings
from bayes_dlm.messages import DLMWarning, whole
from bayes_dlm.progress import progress


class Outcome(NamedTuple):
    """What became of one job: its value, or an error; and its warnings."""

    value: Any
    error: str = ""
    warnings: str = ""


def job_settings(settings: Settings, key: Any) -> Settings:
    """Return quiet settings whose seed depends on the job's key alone, and not on when or where it runs."""
    digest = sha256(f"{settings.seed}/{key}".encode()).digest()
    return replace(settings, seed=int.from_bytes(digest[:7]), progressbar=False)


def _attempt(function: Callable[..., Any], arguments: tuple) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DLMWarning)
        try:
            value, error = function(*arguments), ""
        except Exception as failure:  # one bad job must not stop the others
            value, error = None, f"{type(failure).__name__}: {failure}"
    return Outcome(value, error, " ".join(dict.fromkeys(str(w.message) for w in caught if w.category is DLMWarning)))


def _on_dask(function: Callable[..., Any], jobs: Mapping[Any, tuple], client: Any) -> Iterator[tuple[Any, Outcome]]:
    from functools import partial

    from distributed import as_completed

    futures = {client.submit(partial(_attempt, function, job), key=None, pure=False): key for key, job in jobs.items()}
    try:
        for future in as_completed(list(futures)):
            key = futures.pop(future)
            try:
                yield key, future.result()
            except Exception as failure:  # Dask has already tried it on other workers
                yield key, Outcome(None, f"{type(failure).__name__}: {failure}")
    finally:
        client.cancel(list(futures))


def _on_processes(
    function: Callable[..., Any], jobs: Mapping[Any, tuple], workers: int
) -> Iterator[tuple[Any, Outcome]]:
    from loky import BrokenProcessPool, get_reusable_executor

    def pool() -> Any:  # its workers outlive a call, and keep their compiled models
        return get_reusable_executor(workers, timeout=120, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})

    waiting, suspects, running = deque(jobs), list[Any](), dict[Any, Any]()
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                running[pool().submit(_attempt, function, jobs[waiting[0]])] = waiting[0]
                waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if isinstance(future.exception(), BrokenProcessPool):
                    suspects.append(running.pop(future))
                else:
                    yield running.pop(future), future.result()
        for key in suspects:  # a death breaks every job in flight, so try each again alone
            running = {(future := pool().submit(_attempt, function, jobs[key])): key}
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
    if client is not None:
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
    """Return every job's value in the order given, or raise the first error."""
    values = {}
    for key, outcome in run_jobs(function, jobs, description, show, workers, client):
        if outcome.error:
            raise ValueError(f"{description} failed for {key}. {outcome.error}")
        values[key] = outcome.value
    return {key: values[key] for key in jobs}
