"""Places from which to climb, for autoregressive and moving-average coefficients.

Their likelihood has a peak for each job that the component could do: a slow swing, a cycle, short memory, or none. A
climb finds the job only if it begins with coefficients of that kind, and with little noise in the other components.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from bayes_dlm.components.parameters import NOISE, PARTIAL, Parameter
from bayes_dlm.solvers.problem import Problem

_ROOTS = (0.95, 0.5, -0.5, -0.95)  # of an AR(1)
_PERIODS, _DAMPING = (3, 4, 6, 10, 18, 32, 64), 0.9  # of an AR(2)
_MA_ROOTS = (0.0, 0.8, -0.8)
_OWN, _OTHERS = 0.5, (0.02, 0.2, 0.5)  # sigmas, as multiples of a usual one
_COEFFICIENT = re.compile(r"(ar|ma)(\d+)(_partial)?")


def coefficients(problem: Problem) -> dict[str, list[Parameter]]:
    """Return the free coefficients of each autoregression that has any, by the component's name."""
    found: dict[str, list[Parameter]] = {}
    for p in problem.free:
        if _COEFFICIENT.fullmatch(p.slot):
            found.setdefault(p.owner.name, []).append(p)
    return found


def rugged(problem: Problem) -> list[str]:
    """Return the names of those with several. With one, a sampler passes easily between the peaks."""
    return [name for name, parameters in coefficients(problem).items() if len(parameters) > 1]


def usual_sigmas(problem: Problem) -> dict[str, Any]:
    """Return the scale of each free noise's default prior; or 1 for them all, if y is too plain to give one.

    Several series have a size each, which the typical values hold.
    """
    noises = [p for p in problem.free if p.role is NOISE]
    if problem.view.series is not None:
        typical = problem.typical_values()
        return {p.name: typical[p.name] ** (p.power / 2) for p in noises}
    try:
        return {p.name: problem.default_prior(p).params["sigma"] for p in noises}
    except ValueError:
        return {p.name: 1.0 for p in noises}


def _value(parameter: Parameter, ar: tuple[float, float], ma: float) -> float:
    """Return a coefficient of the process with these first two partial autocorrelations, and this MA root."""
    kind, lag = parameter.slot[:2], int(parameter.slot[2:].removesuffix("_partial"))
    first, second = ar if kind == "ar" else (ma, 0.0)
    if parameter.role is not PARTIAL:
        first *= 1 - second if kind == "ar" else -1
    return {1: first, 2: second}.get(lag, 0.0)


def _shapes(parameters: list[Parameter]) -> list[dict[str, float]]:
    """Return the different values of one component's coefficients that are worth a try."""
    processes = [(root, 0.0) for root in _ROOTS]
    if any(p.slot in ("ar2", "ar2_partial") for p in parameters):
        processes += [(2 * _DAMPING * np.cos(2 * np.pi / k) / (1 + _DAMPING**2), -(_DAMPING**2)) for k in _PERIODS]
    rows = dict.fromkeys(tuple(_value(p, ar, ma) for p in parameters) for ar, ma in product(processes, _MA_ROOTS))
    return [{p.name: value for p, value in zip(parameters, row, strict=True)} for row in rows]


def guesses(problem: Problem, owner: str, sigmas: Mapping[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """Yield, for each shape of one component's coefficients, its values under each split of the variance.

    ``sigmas`` has a usual sigma for each free noise.
    """
    noises = [p for p in problem.free if p.role is NOISE]
    shares = _OTHERS if any(p.owner.name != owner for p in noises) else _OTHERS[:1]
    splits = [
        {p.name: (sigmas[p.name] * (_OWN if p.owner.name == owner else share)) ** (2 / p.power) for p in noises}
        for share in shares
    ]
    for shape in _shapes(coefficients(problem)[owner]):
        yield [shape | split for split in splits]
