"""Warnings that a series is too short, or too alike throughout, to determine a component."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.component import Piece
from bayes_dlm.components.layout import Layout
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.run import Run, finite_covariance, run_filter
from bayes_dlm.kalman.recursions.system import State, System
from bayes_dlm.kalman.smoothing.smoother import pseudo_inverse

_WIDER = 5.0  # than an interval would be if the component were known
_CURE = "Use fewer harmonics or regressors, a longer series, or a NormalStart that says how large they can be."


def _variances(system: System, state: State, cov: Array, steps: int) -> Array:
    """Return the forecast variances from a state, had it the given covariance."""
    counts = state.counts.copy()
    counts[s.FOLDED] = counts[s.WOKEN]
    return run_filter(system, np.full(steps, np.nan), state._replace(C=cov, counts=counts)).variance


def vague_forecast(layout: Layout, system: System, state: State, steps: int) -> str:
    """Return a message if one component's uncertainty swamps the forecast, or nothing. A trend's is to be expected."""
    suspects = [piece for piece in layout.pieces if not (piece.is_level or piece.stationary or piece.has_prior)]
    if not suspects or not state.counts[s.STARTED]:
        return ""
    cov = finite_covariance(state, system.unit)
    widest = {}
    found = _variances(system, state, cov, steps)
    for piece in suspects:
        own = piece.states
        given = cov - cov[:, own] @ pseudo_inverse(cov[np.ix_(own, own)][None])[0] @ cov[own]
        known = np.maximum(_variances(system, state, given, steps), 1e-12 * found)
        if (vague := found > _WIDER**2 * known).any() and not (known == 1e-12 * found).all():
            widest[piece.name] = np.sqrt(found[vague] / known[vague]).max()
    if not widest:
        return ""
    return (
        f"There is too little history to determine {' and '.join(widest)}: the forecast's interval is up to "
        f"{max(widest.values()):,.0f} times as wide as if that were known, and its mean is as unsure. {_CURE}"
    )


def vague_components(slow: list[Piece], run: Run) -> str:
    """Return a message if one of the ``slow`` patterns, which have not yet repeated, is lost among the rest."""
    if not run.scored.any():
        return ""
    variances = finite_covariance(run.state, run.system.unit).diagonal() * run.scale[-1]
    vague = [piece.name for piece in slow if variances[piece.states].max() > _WIDER**2 * run.variance[run.scored][-1]]
    if not vague:
        return ""
    return (
        f"There is too little history to determine {' and '.join(vague)}: the data span less than one period. "
        f"The signal is sound, but its split into components and states is not. {_CURE}"
    )
