"""The covariance between series of one noise: fixed, or learnt as sigmas and an LKJ correlation matrix.

The LKJ(η) distribution is that of independent partial correlations (Lewandowski, Kurowicka and Joe, 2009). The one
between series i and j < i, given the series before j, is 2 Beta(b, b) - 1 with b = η + (k - 2 - j) / 2 (i, j from 0).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.parameters import COEFFICIENT, NOISE, SHARE, Parameter, Part
from bayes_dlm.components.per_series import PerSeries
from bayes_dlm.components.priors import Expression, Prior, check_order, is_symbolic, shapes_of


def _library_of(value: Any) -> Any:
    if not is_symbolic(value):
        return np
    import pytensor.tensor as pt

    return pt


def correlation_matrix(shares: Any, size: int) -> Any:
    """Return (..., k, k) for partial correlations moved to (0, 1), in the order of the lower triangle's rows."""
    xp = _library_of(shares)
    place = np.zeros((size, size), int)
    place[np.tril_indices(size, -1)] = np.arange(size * (size - 1) // 2)
    partial = (2 * shares - 1)[..., place] * np.tri(size, k=-1)
    logs = xp.log1p(-(partial**2))
    root = (partial + np.eye(size)) * xp.exp((xp.cumsum(logs, axis=-1) - logs) / 2)
    return (root[..., :, None, :] * root[..., None, :, :]).sum(axis=-1)


def lkj_prior(eta: float, size: int) -> Prior:
    """Return the prior of those shares."""
    shape = eta + (size - 2 - np.tril_indices(size, -1)[1]) / 2
    return Prior("Beta", alpha=shape, beta=shape)


class LearntCovariance(Part):
    """The owner of a noise's parameters. It derives ``<name>_cov`` and ``<name>_corr`` from them."""

    series: pd.Index

    def __init__(self, name: str, series: pd.Index) -> None:
        self._set(name=name, series=series, slots={})

    def _entries(self, slot: str) -> Sequence[str]:
        if slot != "partial":
            return [str(name) for name in self.series] * (slot != "cov")
        return [
            f"{self.series[j]}, {self.series[i]}" for i, j in zip(*np.tril_indices(len(self.series), -1), strict=True)
        ]

    def _shape(self, slot: str) -> tuple[int, ...]:
        return (len(self._entries(slot)),)

    def _derive(self, values: dict[str, Any]) -> None:
        size, name = len(self.series), self.name
        if f"{name}_sigma" in values:
            sigma = values[f"{name}_sigma"]
            correlation = np.eye(size)
            if f"{name}_partial" in values:
                correlation = values[f"{name}_corr"] = correlation_matrix(values[f"{name}_partial"], size)
            values[f"{name}_cov"] = sigma[..., :, None] * sigma[..., None, :] * correlation
        elif f"{name}_cov" in values:
            cov, diagonal = values[f"{name}_cov"], np.arange(size)
            sigma = values[f"{name}_sigma"] = cov[..., diagonal, diagonal] ** 0.5
            values[f"{name}_variance"] = sigma**2
            values[f"{name}_corr"] = cov / (sigma[..., :, None] * sigma[..., None, :])


class Covariance(NamedTuple):
    """The matrix is ``weights``, times the parameter of that name entry by entry if there is one."""

    weights: Array
    name: str | None = None


def fixed_covariance(parameter: Parameter, series: pd.Index) -> Covariance:
    """Return the matrix for a number, a vector or a matrix in a slot. The first two leave the series independent."""
    value = parameter.value
    values = value.over(parameter.name, series) if isinstance(value, PerSeries) else np.full(len(series), value)
    return Covariance(values if values.ndim == 2 else np.diag(values**parameter.power))


def learnt_covariance(parameter: Parameter, series: pd.Index, lkj: float) -> tuple[Covariance, list[Parameter]]:
    """Return the matrix for a prior or an expression in a slot, and the parameters that it follows from."""
    size, value = len(series), parameter.value
    owner = LearntCovariance(parameter.stem, series)
    matrix = Covariance(np.ones((size, size)), f"{parameter.stem}_cov")
    if isinstance(value, Expression) and value.shape == (size, size) and parameter.power == 1:
        return matrix, [Parameter(owner, "cov", COEFFICIENT, value)]
    if isinstance(value, Expression) and not value.shape:
        value = Expression(value.variable * np.ones(size))
    if isinstance(value, Prior):
        check_order(parameter.name, value, series)
    shapes = [value.shape] if isinstance(value, Expression) else shapes_of(value)
    if set(shapes) - {(size,)}:
        raise ValueError(f"{parameter.name} has shape {shapes[0]}, and y has {size} columns.")
    scales = Parameter(owner, parameter.name.rpartition("_")[2], NOISE, value)
    if size == 1 or np.isinf(lkj):
        return matrix._replace(weights=np.eye(size)), [scales]
    return matrix, [scales, Parameter(owner, "partial", SHARE, lkj_prior(lkj, size))]
