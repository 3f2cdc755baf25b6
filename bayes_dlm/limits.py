"""The largest problems taken on. Past them a call refuses at once, with the memory it would need.

Assign to these names to raise them on a machine that has room. Jobs take the values along to their workers.

Attributes
----------
MAX_LENGTH : int
    The most steps in a series; 20,000,000 by default.
MAX_STATES : int
    The most states in a model; 2,000 by default.
MAX_JOINT_STATES : int
    The most states in an `MDLM` without a `Conjugate`, counting one for each series' error; 400 by default.
MAX_HORIZON : int
    The most steps in a forecast; 1,000,000 by default.
MAX_BYTES : int
    The most memory for one result; 16 GB by default. Less is allowed if the machine or the process has less.
MAX_DENSE_LENGTH : int
    The most steps for ``classical.quadratic_variances``; 3,000 by default.

Examples
--------
>>> import bayes_dlm as dlm
>>> dlm.limits.MAX_STATES
2000
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

MAX_LENGTH = 20_000_000
MAX_STATES = 2_000
MAX_JOINT_STATES = 400  # each step of k series costs as much as k steps of them all
MAX_HORIZON = 1_000_000
MAX_BYTES = 16 * 2**30
MAX_DENSE_LENGTH = 3_000  # for the methods that are dense by nature

_NAMES = ("MAX_LENGTH", "MAX_STATES", "MAX_JOINT_STATES", "MAX_HORIZON", "MAX_BYTES", "MAX_DENSE_LENGTH")
_CONTAINER_CAPS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_of_the_job: ContextVar[Mapping[str, float] | None] = ContextVar("limits", default=None)


def limits_in_force() -> Mapping[str, float]:
    """Return the limits by name: those that came with the running job, or else this module's."""
    return _of_the_job.get() or {name: globals()[name] for name in _NAMES}


@contextmanager
def under_limits(limits: Mapping[str, float]) -> Iterator[None]:
    """Put limits in force in this thread alone, since a worker may serve several callers at once."""
    token = _of_the_job.set(limits)
    try:
        yield
    finally:
        _of_the_job.reset(token)


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{count / 2**20:,.0f} MB"


def _in_the_machine() -> float:
    import psutil

    return psutil.virtual_memory().total


def _under_the_process_cap() -> float:
    import resource

    import psutil

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if cap == resource.RLIM_INFINITY else cap - psutil.Process().memory_info().vms


def _in_the_container() -> float:
    caps = [file.read_text().strip() for file in _CONTAINER_CAPS if file.exists()]
    return min((int(cap) for cap in caps if cap != "max"), default=math.inf)


def _room() -> float:
    """Return the bytes that this process may still take, as far as the system says."""
    room = float(limits_in_force()["MAX_BYTES"])
    for probe in (_in_the_machine, _under_the_process_cap, _in_the_container):
        with suppress(Exception):  # this system has no such limit, or will not tell; psutil has errors of its own
            room = min(room, probe())
    return room


def check_memory(what: str, numbers: float, remedy: str) -> None:
    """Refuse a computation that would hold more floating-point numbers than there is room for."""
    needed = 8.0 * numbers
    if needed > min(2**24, limits_in_force()["MAX_BYTES"]) and needed > (room := _room()):
        raise TooLargeError(
            f"{what} would need {_size(needed)} of memory, and the limit is {_size(room)} "
            f"(the least of bayes_dlm.limits.MAX_BYTES and what the system allows). {remedy}"
        )


def check_count(what: str, count: int, limit: str, numbers: float, remedy: str) -> None:
    """Refuse a count above the limit of the given name."""
    if count > (most := limits_in_force()[limit]):
        raise TooLargeError(
            f"{count:,} {what} is past the limit of {most:,} (bayes_dlm.limits.{limit}), "
            f"and would need at least {_size(8.0 * numbers)} of memory. {remedy}"
        )


class TooLargeError(ValueError, MemoryError):
    """The request is past a stated limit."""
