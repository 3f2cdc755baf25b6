"""The dates at which Student-t noise took a value that normal noise could not: outliers, and breaks."""

import numpy as np
import pandas as pd

from bayes_dlm.inference.posterior import Posterior
from bayes_dlm.kalman.sampling.mixing import OBSERVATION
from bayes_dlm.solvers.events import events_of
from bayes_dlm.solvers.scale_mixture.solver import ScaleMixtureSolver


def find(posterior: Posterior, threshold: float) -> dict[str, pd.DataFrame]:
    """Return three frames over time, with a column for each Student-t noise.

    ``probability`` is that of a disturbance beyond ``threshold`` times its scale, ``size`` is the disturbance's
    posterior mean, and ``weight`` that of 1 / m.
    """
    problem, solver = posterior.problem, posterior.problem.solver
    if not isinstance(solver, ScaleMixtureSolver):
        raise ValueError(
            "outliers needs Student-t noise: give obs_dof, or a dof to a Level or Trend. Or use diagnostics."
        )
    totals = np.zeros((3, len(solver.channels), len(problem.y)))
    for rows, paths in posterior.paths(None, None):
        xs = posterior.x[rows]
        found, sizes = solver.mixing_in(xs), solver.disturbances(xs, posterior.series(rows), paths)
        totals += np.sum([sizes**2 > threshold**2 * found.scales, sizes, 1 / found.m] + 0 * sizes, axis=1)
    for t in events_of(problem.spec, problem.data)[0]:  # an intervention's own noise is no shock
        totals[:, found.states != OBSERVATION, t] = np.nan
    sources = ["observation" if channel.state == OBSERVATION else channel.stem for channel in solver.channels]
    index = problem.data.timeline.index.rename("time")
    return {
        name: pd.DataFrame(total.T / posterior.size, index, sources)
        for name, total in zip(("probability", "size", "weight"), totals, strict=True)
    }
