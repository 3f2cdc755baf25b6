"""Guesses of the loadings that are to be learnt, and of their signs, from the principal components of the series."""

from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import NOISE
from bayes_dlm.joint.blocks import Shared
from bayes_dlm.joint.problem import StackedProblem

_SHARE = 0.6  # of a usual sigma: what each noise is guessed to be
_WEAKEST = 0.1  # a component's least weight in the series that set its size, as a share of its greatest


def _centred(values: Array) -> Array:
    return values - np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _products(values: Array) -> Array:
    """Return the mean product of each pair of columns, over the rows where both are observed."""
    seen, filled = 1.0 - np.isnan(values), np.nan_to_num(values)
    return filled.T @ filled / np.maximum(seen.T @ seen, 1)


def _through(roots: Array, fixed: Array) -> Array:
    """Return the least mixture of some columns that has the fixed loadings, which are those that are not NaN."""
    known = ~np.isnan(fixed)
    gram = roots[known] @ roots[known].T
    floor = max(_WEAKEST**2 * (roots**2).sum(axis=1).max() - np.trace(gram), 1e-9)
    return np.where(
        known, fixed, roots @ roots[known].T @ np.linalg.solve(gram + floor * np.eye(len(gram)), fixed[known])
    )


def _tables(values: Array, fixed: Array) -> list[Array]:
    """Return loadings, (k, components): mixtures of the first principal components, and those one by one."""
    covariance, count = _products(values), fixed.shape[1]
    sds = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    roots = (axes * np.sqrt(sizes.clip(0)))[:, ::-1][:, : count + 1]
    choices = [[roots] * count, [roots[:, :count]] * count]
    choices += [[roots[:, [(c + k) % roots.shape[1]]] for c in range(count)] for k in range(min(count + 1, 3))]
    return [
        np.column_stack([sds * _through(some, column / sds) for some, column in zip(choice, fixed.T, strict=True)])
        for choice in choices
    ]


def loading_guesses(problem: StackedProblem) -> list[dict[str, Any]]:
    """Return values of the free parameters that differ in their loadings, from the series and from their changes.

    The series are tried with their means too, since a shared level may have to carry those.
    """
    shared = [part for part in problem.spec.components if isinstance(part, Shared)]
    if not any(np.isnan(part.loadings).any() for part in shared):
        return []
    scales, typical = problem.data.scales, problem.typical_values()
    values = problem.y.reshape(-1, len(scales))
    fixed = np.column_stack([part.loadings / scales for part in shared])
    found = []
    views = values, _centred(values), _centred(np.diff(values, axis=0))
    for table in (table for series in views for table in _tables(series, fixed)):
        guess = dict(typical)
        units = {part.name: 1 / np.abs(column).max() for part, column in zip(shared, table.T, strict=True)}
        for p in (p for p in problem.free if p.role is NOISE):
            guess[p.name] = (_SHARE * units.get(p.owner.name, scales)) ** (2 / p.power)
        for part, column in zip(shared, table.T, strict=True):
            if (learnt := np.isnan(part.loadings)).any():
                guess[f"{part.name}_loading"] = (column * scales)[learnt]
        found.append(guess)
    return found
