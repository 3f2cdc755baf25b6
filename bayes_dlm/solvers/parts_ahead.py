"""What each component adds to the mean of a forecast."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.nonlinear import NonLinear
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.smoothing.simulate import in_chunks
from bayes_dlm.solvers.problem import Problem


def _total(future: Problem, xs: Array, means: Array) -> Array:
    """Return the sum over the rows of F * E[θ], (steps, p); NaN where that rests on a state that is still flat."""
    systems = [in_regimes(future.packed.system(x)) for x in xs]
    steps = len(future.y)
    F, G = np.array([per_step(system.F, steps) for system in systems]), np.array([system.G for system in systems])
    unknown, means = np.isnan(means).any(axis=0), np.nan_to_num(means)
    total = np.empty(F.shape[1:])
    for t, r in enumerate(per_step(systems[0].regime, steps)):
        means = (G[:, r] @ means[..., None])[..., 0] + systems[0].shift[r]
        unknown = G[:, r][..., unknown].any(axis=(0, 2))
        total[t] = np.where(unknown & F[:, t].any(axis=0), np.nan, (F[:, t] * means).sum(axis=0))
    return total


def mean_parts(future: Problem, xs: Array, means: Array) -> Array:
    """Return the parts (steps, components), averaged over rows of x and of the mean of the state before those steps."""
    if any(isinstance(part, NonLinear) for part in future.spec.components):
        raise ValueError("The mean of a NonLinear component has no closed form, so this forecast has no components.")
    marks = future.packed.unknown()
    if not (marks.F.any() or marks.G.any() or marks.curves.any()):  # the mean is then linear in the last one
        xs, means = xs[:1], means.mean(axis=0, keepdims=True)
    size = len(future.y) * len(future.sizes) ** 2
    total = np.sum([_total(future, xs[rows], means[rows]) for rows in in_chunks(len(xs), size)], axis=0)
    total = np.where(future.unknown_design, np.nan, total / len(xs))
    return future.in_components(np.column_stack([total[:, p.states].sum(axis=1) for p in future.layout.pieces]))
