"""Salter's least-squares estimates of autoregressive coefficients."""

from typing import Any

import numpy as np

from bayes_dlm.messages import warn
from bayes_dlm.spec.autoregressions import ARTrend
from bayes_dlm.spec.problem import Problem

_ROUNDS = 5000


def least_squares_coefficients(model: Any, y: Any, X: Any = None) -> dict[str, float]:
    """Estimate the coefficients of each `ARTrend` by minimising Whittaker's sum of squares.

    It alternates two steps that both lower the sum: smooth the components, then regress each on its own
    past. This is not maximum likelihood, which also weighs how uncertain the components are.

    Parameters
    ----------
    model : DLM
        With every parameter fixed. The coefficients are the starting values; the variances stay as given.
    y, X
        The series and its regressors.

    Returns
    -------
    dict
        The coefficients by name, ready for ``model.replace``.
    """
    problem = Problem.read(model, y, X)
    x, trends = (
        problem.fixed("least_squares_coefficients"),
        [part for part in model.components if isinstance(part, ARTrend)],
    )
    if not trends:
        raise ValueError("least_squares_coefficients needs a model with an ARTrend component.")
    problem.check(estimating=True)
    current = {f"{part.name}_{slot}": part.slots[slot] for part in trends for slot in part._lags("ar")}
    for _ in range(_ROUNDS):
        states, found = problem.part(slice(None), model.replace(**current)).smooth(x).mean, []
        for part in trends:
            path, lag, order = states[:, model._select(part.name)[0]], part.settings["lag"], part.settings["ar"]
            past = np.column_stack([path[(order - k) * lag : -k * lag] for k in range(1, order + 1)])
            found += np.linalg.lstsq(past, path[order * lag :], rcond=None)[0].tolist()
        change, current = (
            np.abs(np.subtract(found, list(current.values()))).max(),
            dict(zip(current, found, strict=True)),
        )
        if change < 1e-10:
            return current
    warn(
        f"The coefficients were still moving by {change:.1g} after {_ROUNDS} rounds. The components may be too "
        "much alike."
    )
    return current
