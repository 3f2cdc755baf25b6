"""The Kalman filter: the loop over the steps of step.py, with the flat start, discounts and the tape around them.

Under variance learning the recursion runs on the scale of System.V, and the forecast is Student-t.
"""

from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, YES, helper, inline, loop, shared_inline
from bayes_dlm.kalman.recursions import diffuse
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.continuous import add_step_noise, prepare_step
from bayes_dlm.kalman.recursions.discount import (
    determines_nothing,
    evolution_noise,
    find_projection,
    project,
    take_share,
)
from bayes_dlm.kalman.recursions.linalg import accumulate, accumulate_at, add, copy, dot, find_vectors, symmetrise
from bayes_dlm.kalman.recursions.scratch import Work
from bayes_dlm.kalman.recursions.sparse import advance_rows
from bayes_dlm.kalman.recursions.step import (
    evolve,
    forecast,
    learn_variance,
    normal_log_density,
    resting_regime,
    update,
)
from bayes_dlm.kalman.recursions.system import (
    State,
    System,
    Tape,
    V_drifts,
    at,
    is_discounted,
    is_timed,
    learns_V,
    regime_at,
    stretch_of,
)
from bayes_dlm.kalman.recursions.watch import Watched, keep

# Folding may add this multiple of the model's noise to C, and costs as many digits. Discounting cannot
# begin before the fold, so it accepts more.
_FOLD_LIMIT = 1e4
_DISCOUNT_FOLD_LIMIT = 1e10
SYMMETRISE_EVERY = 16
FROM_THE_START: Any = np.int64(0)  # not the literal, for which numba would compile `forward` anew


@shared_inline
def usual_V(system: System) -> float:
    """Return the mean of V over the steps."""
    total = 0.0
    for V in system.V:
        total += V
    return total / len(system.V)


@shared_inline
def usual_W(system: System) -> float:
    """Return the variance that the routine evolution adds in a step, in the units of y."""
    total = 0.0
    for i in range(len(system.unit)):
        total += system.W[0, i, i] * system.unit[i] ** 2
    return total


@helper
def typical_noise(system: System) -> float:
    """Return a positive variance of the size of the model's own, to which tolerances are relative."""
    noise = usual_V(system) + usual_W(system)
    return noise if noise > 0 else 1.0


@inline
def is_usable(Q: float, V: float, noise: float) -> bool:
    """Return whether a forecast variance is finite, and more than rounding error."""
    return (0.0 if V > 0 else 1e-13 * noise) < Q < np.inf


@inline
def _discount(
    system: System, t: int, pivot: int, before_data: bool, state: State, tape: Tape, watched: Watched, work: Work
) -> None:
    """Set work.W to the evolution variance of a discounted step, from the P in work.C."""
    counts = state.counts
    folded = int(counts[s.FOLDED])
    P = work.C
    if folded < len(state.U):
        repeats = is_timed(system) and system.gaps[0, t] == 0
        if not before_data and not repeats and determines_nothing(system, state.M, pivot, system.F[at(system.F, t)]):
            counts[s.OPENED] = True
        find_projection(system, state.M, folded, int(counts[s.WOKEN]), not counts[s.OPENED], work.projection, work.pair)
        project(work.projection, NO, work.C, work.half, work.square)
        P = work.square
        if t < len(tape.projections):
            copy(work.projection, tape.projections[t])
    shares = watched.watch.shares
    for k in range(len(shares)):
        watched.shares[t, k] = P[shares[k, 0], shares[k, 1]]
    if is_timed(system) or not counts[s.AFTER_GAP]:
        take_share(system, P, state.H)
    r = regime_at(system, t)
    evolution_noise(system, r, state.H, P, work.W)
    if len(system.unscaled):
        for i in range(len(system.unit)):
            add(counts[s.DOF] / counts[s.SQUARES], system.unscaled[r, i], work.W[i])


@inline
def _discount_V(system: System, before_data: bool, counts: Array) -> float:
    """Apply the variance discount and return it. It rests before the data, and while columns wait to be folded."""
    resting = before_data or counts[s.FOLDED] < counts[s.WOKEN]
    decay = 1.0 if resting else system.learning[s.VARIANCE_DISCOUNT]
    counts[s.DOF] *= decay
    counts[s.SQUARES] *= decay
    return decay


@inline
def _record_prior(state: State, tape: Tape, watched: Watched, work: Work, t: int) -> None:
    if len(watched.watch.in_F):
        keep(watched.watch.in_F, state.M, int(state.counts[s.FOLDED]), work.C, watched.priors[t])
    if len(tape.R) and t % stretch_of(tape) == 0:
        kept = t // stretch_of(tape)
        copy(state.M, tape.prior[kept])
        copy(work.C, tape.R[kept])
        if len(tape.W):
            copy(work.W, tape.W[kept])


@inline
def _record_posterior(state: State, tape: Tape, watched: Watched, work: Work, row: int) -> None:
    if len(watched.watch.in_G):
        keep(watched.watch.in_G, state.M, int(state.counts[s.FOLDED]), work.C, watched.posteriors[row])
    for k in range(s.TAPED_COUNTS):
        tape.steps[row, k] = state.counts[k]
    if len(tape.C) and row % stretch_of(tape) == 0:
        kept = row // stretch_of(tape)
        copy(state.M, tape.posterior[kept])
        copy(work.C, tape.C[kept])
        copy(state.U, tape.U[kept])


@loop
def forward(
    system: System,
    y: Array,
    shocks: Array,
    state: State,
    tape: Tape,
    watched: Watched,
    work: Work,
    first: int,
    head_only: bool,
) -> int:
    """Filter y (n,) from the step ``first``, moving ``state`` on and filling ``tape`` and ``watched``.

    If ``shocks`` has entries, each observation with a proper forecast is overwritten by that forecast
    plus its shock times the forecast's scale: a draw from the model. With ``head_only``, it stops when
    there has been an observation and the diffuse phase is over. Returns the number of steps taken in all, or
    -1 - t if the forecast variance of step t was not positive and finite.
    """
    M, counts = state.M, state.counts
    d, p = len(state.U), len(system.unit)
    a = m = M[d]
    P = R = C = work.C
    W = work.W
    noise = typical_noise(system)
    fold_limit = noise * (_DISCOUNT_FOLD_LIMIT if is_discounted(system) or V_drifts(system) else _FOLD_LIMIT)
    undated = diffuse.starts_at_the_data(system.origin)
    regime_in_W = -1
    rest = resting_regime(system)
    vectors_in_W = 0
    copy(state.C, C)
    _record_posterior(state, tape, watched, work, first)

    taken = len(y)
    for t in range(first, len(y)):
        lo, hi = int(counts[s.FOLDED]), int(counts[s.WOKEN])  # the columns M[lo:hi] are awake
        if head_only and lo == d and counts[s.STARTED]:
            taken = t
            break
        r = regime_at(system, t)
        F = system.F[at(system.F, t)]
        V = system.V[at(system.V, t)]
        step = tape.steps[t + 1]
        observed = not np.isnan(y[t])
        before_data = undated and not counts[s.STARTED] and not observed

        # Evolve.
        if is_timed(system):
            prepare_step(system, t, r, work)
        if r != rest:
            evolve(system, r, m, C, work)
            if lo < d and counts[s.STARTED]:
                advance_rows(work.G, r, M[lo:d], work.half, work.turned)
        if is_discounted(system) or t % SYMMETRISE_EVERY == 0:
            symmetrise(P, p)
        pivot = diffuse.find_pivot(M, hi, F, system.unit) if hi < d else -1
        proper = pivot < 0
        if is_discounted(system):
            _discount(system, t, pivot, before_data, state, tape, watched, work)
        elif r != regime_in_W and r != rest:
            copy(system.W[r], W)
            vectors_in_W = find_vectors(W, p, work.vectors)
            regime_in_W = r
        if is_timed(system):
            add_step_noise(system, t, r, W if is_discounted(system) else P)
        if is_discounted(system):  # R = P + W
            accumulate(W, P, p)
        elif r != rest:
            accumulate_at(work.vectors[:vectors_in_W], W, P)
        step[s.DECAY] = _discount_V(system, before_data, counts)
        if before_data:
            diffuse.clear_flat(system.origin, R)
        if observed and not proper:
            diffuse.wake(M, R, hi, pivot, F, y[t], system.unit, noise, tape.wakes[hi])
            if len(watched.woken):
                copy(M, watched.woken[hi])
            hi += 1
        _record_prior(state, tape, watched, work, t)

        # Forecast: first given the awake columns' δ, and then with that integrated out.
        f_given, Q_given = forecast(F, V, a, R, tape.gain, t)
        miss, Q = 0.0, Q_given
        usable = is_usable(Q, V, noise)
        drawn = len(shocks) > 0 and proper
        if observed and not usable and not drawn:
            return -1 - t
        for j in range(lo, hi):
            tape.errors[t, j] = -dot(F, M[j]) if proper else -diffuse.loading_of(F, M[j])
        if lo < hi and proper and (drawn or not observed):  # otherwise the update finds them
            Q = Q if usable else 1e-16 * noise
            miss, Q = diffuse.rotate(state.U, lo, hi, tape.errors[t], 0.0, Q, work.spare, NO)
        if observed and drawn:
            scale = counts[s.SQUARES] / counts[s.DOF] if learns_V(system) else 1.0
            y[t] = f_given - miss + shocks[t] * np.sqrt(max(Q, 0.0) * scale)
        step[s.GIVEN_VARIANCE] = Q_given
        step[s.ERROR] = e = y[t] - f_given
        step[s.TERM] = 0.0

        # Update.
        if observed and usable:
            update(e, Q_given, a, R, tape.gain, t)
            if lo < hi:
                A = tape.gain[t, :p]
                for j in range(lo, hi):
                    add(tape.errors[t, j], A, M[j])
                miss, Q = diffuse.rotate(state.U, lo, hi, tape.errors[t], e, Q_given, work.spare, YES)
                if diffuse.fold(M, C, state.U, lo, hi, system.unit, fold_limit, work.square):
                    counts[s.FOLDED] = hi
            if proper:
                e += miss
                step[s.TERM] = learn_variance(e, Q, counts) if learns_V(system) else normal_log_density(e, Q)
        step[s.FORECAST] = f_given - miss if proper else np.nan
        step[s.VARIANCE] = Q if proper else np.nan
        counts[s.WOKEN] = hi
        counts[s.AFTER_GAP] = not observed
        if observed:
            counts[s.STARTED] = True
        _record_posterior(state, tape, watched, work, t + 1)

    copy(C, state.C)
    return taken
