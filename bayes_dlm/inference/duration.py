"""Projecting how long NUTS will take."""

import time

from bayes_dlm.inference.independence.sampler import MOST_PARAMETERS
from bayes_dlm.inference.settings import Settings
from bayes_dlm.solvers.problem import Problem

_LONG = 60.0  # seconds
_GRADIENTS_PER_DRAW = 12  # typical of two to six parameters


def _gradient_seconds(problem: Problem, enough: float) -> float:
    """Return the least time of up to three gradients, since the first may compile; or any time under ``enough``."""
    x = problem.unknowns(problem.typical_values())
    objective = problem.solver.objective
    times = []
    for _ in range(3):
        began = time.perf_counter()
        objective(problem.y, x)
        times.append(time.perf_counter() - began)
        if times[-1] < enough:
            break
    return min(times)


def long_wait(problem: Problem, settings: Settings) -> str:
    """Return a message if NUTS is likely to take over a minute, or nothing."""
    gradients = _GRADIENTS_PER_DRAW * (settings.tune + settings.draws)
    chain = gradients * _gradient_seconds(problem, _LONG / (gradients * settings.chains))
    if chain * settings.chains < _LONG:
        return ""
    from loky import cpu_count

    at_once = min(settings.cores or cpu_count(), cpu_count())
    seconds = chain * -(-settings.chains // at_once)
    if seconds < _LONG:
        return ""
    minutes = round(seconds / 60)
    wait = f"NUTS will take roughly {'a minute' if minutes == 1 else f'{minutes:,} minutes'} on this model and series."
    if settings.sampler == "independence" or len(problem.free) > MOST_PARAMETERS or any(p.shape for p in problem.free):
        return wait
    return f'{wait} fit(..., sampler="independence") samples the same posterior, and is usually many times faster.'
