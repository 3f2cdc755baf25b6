"""Block discounts that depend on how a regressor is coded.

Adding c to a regressor turns the level μ into μ - c β, which is the same model. But a block discount adds a
share of the level's own variance, and that now includes c² times the coefficient's.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_dlm._support.messages import listing
from bayes_dlm.components.immutable import as_matrix
from bayes_dlm.components.starts import NormalStart
from bayes_dlm.kalman.jit import Array
from bayes_dlm.kalman.passes import Pass

if TYPE_CHECKING:
    from bayes_dlm.solvers.problem import Problem

_MATERIAL = 2.0  # in the log-likelihood


def _offsets(problem: "Problem") -> dict[str, float]:
    """Return the median of each regressor that starts away from zero and stays further from it than its sd."""
    seen, found = problem.observed, {}
    for name in (name for name, levels in problem.layout.meeting.factors().items() if not levels):
        values = problem.data.X[name][seen]
        if len(values) and min(abs(values[0]), abs(np.median(values))) > values.std() > 0:
            found[name] = float(np.median(values))
    return found


def _recoded(problem: "Problem", level: int, offsets: dict[str, float]) -> "Problem":
    spec = problem.spec
    change = np.eye(len(problem.sizes))
    change[level, [spec.states.index(name) for name in offsets]] = list(offsets.values())
    if isinstance(start := spec.start, NormalStart):
        mean = np.broadcast_to(start.mean, len(change))
        cov = as_matrix("cov", start.cov, spec.states)
        spec = spec.replace(start=NormalStart(change @ mean, change @ cov @ change.T))
    X = {name: values - offsets.get(name, 0.0) for name, values in problem.data.X.items()}
    return type(problem)(spec, replace(problem.data, X=X))


def coding_trouble(problem: "Problem", x: Array, run: Pass) -> str:
    """Return a message if centring the regressors would change a pass materially, or nothing."""
    spec, inflate = problem.spec, run.system.inflate
    if not len(inflate) or spec.discounting != "block" or problem.data.timeline.elapsed or not run.scored.any():
        return ""
    levels = [piece.states[0] for piece in problem.layout.pieces if piece.is_level]
    offsets = _offsets(problem)
    discounted = inflate[0].diagonal() > 0
    if not levels or not offsets or not discounted[[levels[0], *map(spec.states.index, offsets)]].any():
        return ""
    gain = _recoded(problem, levels[0], offsets).likelihood(x, run.y)[0].sum() - np.nansum(run.terms)
    # Recoding a coefficient that drifts gives another model, which is worth naming only if it is the better one.
    if not _MATERIAL < (abs(gain) if discounted[levels[0]] else gain) < np.inf:
        return ""
    return (
        f"Block discounting depends on the coding of {listing(offsets)}: away from zero, a regressor is confounded "
        f"with {spec.states[levels[0]]}, and a discount on either inflates what the two share. Recode it by "
        f"subtracting its usual value ({listing(f'{value:.4g}' for value in offsets.values())}), which changes the "
        f'log-likelihood by {gain:+.1f}. Or use sigmas, or discounting="joint" with one discount.'
    )
