"""West and Harrison's monitor: Bayes factors of the model against a shifted and a wider forecast.

With H_t the model's density of the error over the alternative's, the cumulative factor
L_t = H_t min(1, L_(t-1)) is the worst evidence from any recent run of observations, and l_t its length.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arguments import positive, probability, whole
from bayes_dlm._support.arrays import Array
from bayes_dlm.components.interventions import Intervention
from bayes_dlm.solvers.abilities import Filter
from bayes_dlm.solvers.problem import NO_UNKNOWNS, Problem

ALTERNATIVES = ("up", "down", "scale")


def _evidence(problem: Problem, shift: float, scale: float) -> tuple[Array, Array]:
    """Return the standardised errors, and the log Bayes factor against each alternative, (n, 3)."""
    run = problem.run(NO_UNKNOWNS)
    z = Filter.of(problem.solver, "monitor").one_step(run).standardised(run.y)[0]
    dof = run.forecast_dof[:, None]
    squares = np.c_[z, z - shift, z + shift, z / scale] ** 2
    density = -(dof + 1) / 2 * np.log1p(squares / dof) if run.learns else -squares / 2
    return z, density[:, :1] - density[:, 1:] + [0, 0, np.log(scale)]


def _next(problem: Problem, t: int) -> pd.Index:
    """Return the label after that of step t. In continuous time there is none after the last."""
    timeline = problem.data.timeline
    later = timeline.index[timeline.index > timeline.index[t]]
    return later[:1] if len(later) or timeline.unit is not None else timeline.following(1).index


def watch(
    problem: Problem, shift: float, scale: float, threshold: float, max_run: int, discount: float | None
) -> tuple[pd.DataFrame, Problem]:
    """Return the monitor's table, and the problem with any interventions that it made.

    With a ``discount`` it intervenes. An outlier is ignored and the next step discounted; a change, or a
    second outlier running, is discounted at once. Each row is as it stood when its observation arrived.
    """
    shift = positive("shift", shift)
    scale = positive("scale", scale)
    limit = np.log(probability("threshold", threshold))
    index = problem.data.timeline.index
    max_run = whole("max_run", max_run)
    rows = []
    (z, factors) = _evidence(problem, shift, scale)
    total = np.zeros(3)
    length = np.zeros(3, int)
    previous = ""
    for t in range(len(index)):
        if np.isnan(z[t]):
            rows.append([np.nan] * 7 + [0] * 3 + ["", ""])
            continue
        length = np.where(total < 0, length + 1, 1)
        total = factors[t] + np.minimum(total, 0)
        failing = (total < limit) | ((total < 0) & (length >= max_run))
        worst = int(np.where(failing, total, np.inf).argmin())
        alarm = "" if not failing.any() else "outlier" if length[worst] == 1 and not previous else "change"
        rows.append([z[t], *np.exp(factors[t]), *np.exp(total), *length, alarm, alarm and ALTERNATIVES[worst]])
        previous = alarm
        if alarm:
            total = np.zeros(3)
        if alarm and discount is not None:
            made: list[Any] = [Intervention(index[t], discount=discount)]
            if alarm == "outlier":
                made = [
                    Intervention(index[t], ignore=True),
                    *(Intervention(at, discount=discount) for at in _next(problem, t)),
                ]
            problem = problem.replace(interventions=[*problem.spec.interventions, *made])
            z, factors = _evidence(problem, shift, scale)
    columns = [f"{kind}_{name}" for kind in ("factor", "cumulative", "run") for name in ALTERNATIVES]
    return pd.DataFrame(rows, index.rename("time"), ["residual", *columns, "alarm", "against"]), problem
