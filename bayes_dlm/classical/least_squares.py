"""Salter's least-squares estimates of autoregressive coefficients."""

from typing import Any

import numpy as np

from bayes_dlm._support.messages import warn
from bayes_dlm.components.autoregressions import ARTrend
from bayes_dlm.solvers.abilities import LinearNormal
from bayes_dlm.solvers.problem import Problem

_ROUNDS = 5000


def _slots(part: ARTrend) -> list[str]:
    return [f"ar{k}" for k in range(1, part.settings["ar"] + 1)]


def least_squares_coefficients(model: Any, y: Any, X: Any = None) -> dict[str, float]:
    """Estimate the coefficients of each `ARTrend` by minimising Whittaker's sum of squares.

    It alternates two steps that both lower the sum: smooth the components, then regress each on its own
    past. This is not maximum likelihood, which also weighs how uncertain the components are.

    Parameters
    ----------
    model : DLM
        With an `ARTrend`, and every parameter fixed. The coefficients are the starting values; the variances stay
        as given.
    y : array_like
        The series: a pandas Series, list, array, DataArray or one-column frame. NaN marks a missing value. Its
        index (dates, periods or numbers) labels the results, and is regular unless the model has a ``time_unit``.
    X : DataFrame, dict or array_like, optional
        The regressors and weights, if any. Columns are matched by name (an array needs the model's order). Rows
        are matched by label if both y and X have labels, and otherwise by position.

    Returns
    -------
    dict
        The coefficients by name, ready for ``model.replace``.

    Warns
    -----
    DLMWarning
        If the coefficients have not settled after 5,000 rounds.

    References
    ----------
    Salter (1996).

    Examples
    --------
    >>> import bayes_dlm as dlm
    >>> guess = dlm.DLM(dlm.ARTrend((1.0,), sigma=1), obs_sigma=1)
    >>> found = dlm.classical.least_squares_coefficients(guess, [1.1**t for t in range(20)])
    >>> round(found["artrend_ar1"], 3)
    1.1
    """
    problem = Problem.read(model, y, X)
    LinearNormal.of(problem.solver, "least_squares_coefficients")
    x = problem.fixed("least_squares_coefficients")
    trends = [part for part in model.components if isinstance(part, ARTrend)]
    if not trends:
        raise ValueError("least_squares_coefficients needs a model with an ARTrend component.")
    problem.check(estimating=True)
    current = {f"{part.name}_{slot}": part.slots[slot] for part in trends for slot in _slots(part)}
    for _ in range(_ROUNDS):
        states = problem.replace(**current).solver.smooth(x).mean
        found = []
        for part in trends:
            path = states[:, problem.layout.select(part.name)[0]]
            lag = part.settings["lag"]
            order = part.settings["ar"]
            past = np.column_stack([path[(order - k) * lag : -k * lag] for k in range(1, order + 1)])
            found += np.linalg.lstsq(past, path[order * lag :], rcond=None)[0].tolist()
        change = np.abs(np.subtract(found, list(current.values()))).max()
        current = dict(zip(current, found, strict=True))
        if change < 1e-10:
            return current
    warn(
        f"The coefficients were still moving by {change:.1g} after {_ROUNDS} rounds. The components may be too "
        "much alike."
    )
    return current
