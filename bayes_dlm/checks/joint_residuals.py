"""The tests of residuals.py for each series of a stacked problem."""

from collections.abc import Sequence

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.checks.residuals import MOST_SMOOTHED, Findings, auxiliary_residuals, findings_of
from bayes_dlm.joint.stacked_pass import one_step
from bayes_dlm.joint.stacking import Joint


def _shocks(joint: Joint, x: Array) -> Array:
    """Return the auxiliary residuals of each series' observation and states, (n, k, 1 + states)."""
    found = joint.by_series(auxiliary_residuals(joint.problem.solver.smooth(x), np.ones(1)))
    of_states = found[:, 0, 1 + joint.places]  # a shock comes before the first observation of its step
    of_states[: joint.still] = np.nan
    return np.concatenate([found[..., :1], of_states], axis=2)


def examine_each(joint: Joint, xs: Sequence[Array], lags: int | None, h: int | None) -> list[Findings]:
    """Test each series' errors in its forecasts from the earlier steps of them all, and average over the xs."""
    z = np.array([(joint.frame.values - f) / np.sqrt(Q) for f, Q, _ in (one_step(joint, x) for x in xs)])
    shocks = np.mean([_shocks(joint, x) for x in xs[:: -(-len(xs) // MOST_SMOOTHED)]], axis=0)
    scored = ~np.isnan(z).any(axis=0)
    return [findings_of(joint.template, z[:, own, j], own, shocks[:, j], lags, 0, h) for j, own in enumerate(scored.T)]
