"""The likelihood of every observation, at the best value of the flat states δ.

The one-step densities leave out the d observations that first determine δ. Their product so depends on the
units of y, and on how well those few observations happen to determine it. What it lacks is

    log |X'Σ⁻¹X| / 2 - log |det X_d| - (d / 2) log 2π

where X is the design of δ, X_d its first d independent rows, and Σ the covariance of the series given δ. The
first two terms are half the log of the one-step variances' product, over that of a filter that knows δ.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.kalman.recursions.run import Run, from_step, indefinite, run_filter, with_noise
from bayes_dlm.kalman.recursions.system import System, V_drifts, is_discounted, is_timed, known_V

# δ is dated this many steps before the start, so that the first observations have noise even if V is zero.
_EARLIER = 2


def _without_negative_part(W: Array, unit: Array) -> Array:
    scale = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(W * scale)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2) / scale


def _knowing_the_start(run: Run, first: int) -> System:
    """Return the system from the first observation on, with δ known and any discounts spelt out."""
    system = run.system
    timed = is_timed(system)
    if is_discounted(system):
        invalid = indefinite(system, run.noise).any()  # as unequal joint discounts can make it
        system = with_noise(system, _without_negative_part(run.noise, system.unit) if invalid else run.noise)
    system = from_step(system, run, first)
    flat = np.ix_(flat_states(system), flat_states(system))
    C0 = system.C0.copy()
    for _ in range(0 if timed else _EARLIER):
        C0[flat] = system.G[0][flat] @ C0[flat] @ system.G[0][flat].T + system.W[0][flat]
    return system._replace(C0=C0, origin=np.full(len(C0), s.GIVEN), learning=known_V())


def _log_variances(run: Run) -> Array:
    """Return the running sum of log Q over the scored steps, on the scale of System.V."""
    return np.cumsum(np.log(np.where(run.scored, run.tape.steps[1:, s.VARIANCE], 1.0)))


def missing_term(system: System, y: Array, first: int, usual_gap: float) -> Array:
    """Return what the log-likelihood of the data up to each step lacks. ``first`` is the first that is observed."""
    if is_timed(system):  # the gap before a flat start changes nothing else
        system = system._replace(gaps=np.where(np.arange(len(y)) == first, (1 + _EARLIER) * usual_gap, system.gaps))
    run = run_filter(system, y, moments=bool(is_discounted(system) or first))
    known = run_filter(_knowing_the_start(run, first), run.y[first:])
    log_information = _log_variances(run) - np.pad(_log_variances(known), (first, 0))
    log_scale = np.log(run.scale[1:])
    if V_drifts(run.system):  # δ is learnt from every step, so it takes the mean scale so far
        log_scale = np.cumsum(log_scale * run.scored) / np.maximum(np.cumsum(run.scored), 1)
    flat = np.cumsum(~np.isnan(run.y) & ~run.scored)
    return (log_information - flat * (np.log(2 * np.pi) + log_scale)) / 2
