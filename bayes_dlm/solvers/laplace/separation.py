"""Detecting counts that leave a flat start without a posterior.

If some value of the flat states lowers the signal only where the count is zero, and raises it only where every trial
succeeded, the likelihood grows along it for ever. Whether there is one is a linear programme.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import listing
from bayes_dlm.kalman.counts.count_density import Counts, largest_counts
from bayes_dlm.kalman.recursions.design import flat_design, flat_states
from bayes_dlm.kalman.recursions.system import System
from bayes_dlm.series.labels import show_all
from bayes_dlm.solvers.problem import Problem

_ZERO = 1e-10  # a singular value, as a share of the largest
_MOVED = 1e-6


def _null_space(X: Array) -> Array:
    square = np.linalg.qr(np.vstack([X, np.zeros((X.shape[1], X.shape[1]))]), mode="r")
    _, values, axes = np.linalg.svd(square)
    return axes[values <= _ZERO * values.max()].T


def check_separation(problem: Problem, system: System, counts: Counts) -> None:
    """Refuse counts that drive a flat state to infinity. ``system`` holds those still until the first count."""
    largest = largest_counts(counts.link, counts.sizes)
    sides = (counts.y == largest).astype(float) - (counts.y == 0)
    flat = flat_states(system)
    if not len(flat) or not sides.any():
        return
    design = flat_design(system, len(sides))
    free = _null_space(design[~np.isnan(counts.y) & (sides == 0)])
    if not free.size:
        return
    from scipy.optimize import linprog

    edge = np.flatnonzero(sides)
    outward = sides[edge, None] * design[edge] @ free
    outward[np.abs(outward) < _ZERO] = 0.0
    best = linprog(-outward.sum(axis=0), -outward, np.zeros(len(edge)), bounds=(-1, 1))
    if best.x is None or not (moved := outward @ best.x > _MOVED).any():
        return
    sizes = np.abs(free @ best.x)
    blocks = np.unique(problem.layout.block[flat[sizes > _MOVED * sizes.max()]])
    extreme = "zero, or all of its trials" if np.isfinite(largest).any() else "zero"
    raise ValueError(
        f"Under a flat start there is no posterior for {listing(problem.layout.pieces[k].name for k in blocks)}: each "
        f"count at {show_all(problem.data.timeline.index[edge[moved]])} is {extreme}, so an ever larger effect there "
        "always fits better. Give a NormalStart, or leave that effect out."
    )
