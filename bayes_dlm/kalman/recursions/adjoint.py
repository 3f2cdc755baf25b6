"""The filter in reverse: the gradient of the log-likelihood from one backward pass.

A name ending in ``_bar`` is the derivative of the log-likelihood in that quantity. For a Gaussian model
the mean's is the smoother's r and the covariance's is (r r' - N) / 2, so the gradient in V, W, y and the
start needs only the gains. That in G, F and the discounts needs the moments of watch.py too.

As in step.py each part works in place: a_bar takes the room of m_bar, and R_bar and P_bar that of C_bar.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import YES, helper, inline, loop_apart
from bayes_dlm.kalman.compiling.simd import LANES, prefetch
from bayes_dlm.kalman.recursions import diffuse
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.continuous import IN_G, IN_W, prepare_step, reverse_curves, reverse_discounts
from bayes_dlm.kalman.recursions.discount import project, undiscount
from bayes_dlm.kalman.recursions.filter import SYMMETRISE_EVERY
from bayes_dlm.kalman.recursions.linalg import (
    accumulate,
    accumulate_at,
    add,
    add_outer,
    assign,
    combine,
    copy,
    dot,
    scale_row,
    symmetrise,
)
from bayes_dlm.kalman.recursions.packed import FLAT_PRIOR, NOISY_REGIMES
from bayes_dlm.kalman.recursions.scratch import LEFT, RIGHT, Work
from bayes_dlm.kalman.recursions.sparse import advance_both, advance_rows
from bayes_dlm.kalman.recursions.special import polygamma
from bayes_dlm.kalman.recursions.step import resting_regime
from bayes_dlm.kalman.recursions.system import State, System, Tape, at, is_discounted, is_timed, learns_V, regime_at
from bayes_dlm.kalman.recursions.watch import Watched, add_transition_gradient


@helper
def _reverse_learning(
    before: Array, step: Array, scored: bool, before_data: bool, dof_bar: float, squares_bar: float, learning_bar: Array
) -> tuple:
    """Reverse ``learn_variance`` and the variance discount; return the adjoints of the counts before the step."""
    decay = step[s.DECAY]
    if scored:
        dof = decay * before[s.DOF]
        squares = decay * before[s.SQUARES]
        squares_bar += 0.5 * (dof / squares - step[s.DOF] / step[s.SQUARES])
        dof_bar += 0.5 * (polygamma((dof + 1) / 2)[0] - polygamma(dof / 2)[0] + np.log(squares / step[s.SQUARES]))
    if before[s.FOLDED] == before[s.WOKEN] and not before_data:
        learning_bar[s.VARIANCE_DISCOUNT] += dof_bar * before[s.DOF] + squares_bar * before[s.SQUARES]
    return decay * dof_bar, decay * squares_bar


@helper
def _reverse_unscaled(before: Array, unscaled: Array, W_bar: Array, dof_bar: float, squares_bar: float) -> tuple:
    """Reverse the adding of ``unscaled`` n / squares to W; return the adjoints of those counts before the step."""
    weight_bar = 0.0
    for i in range(len(unscaled)):
        weight_bar += dot(unscaled[i], W_bar[i]) / before[s.SQUARES]
    return dof_bar + weight_bar, squares_bar - weight_bar * before[s.DOF] / before[s.SQUARES]


@inline
def _reverse_update(
    F: Array, tape: Tape, t: int, lo: int, hi: int, form: float, half_slope: float, M_bar: Array, work: Work
) -> tuple[float, float]:
    """Reverse ``update`` and ``forecast``; return e_bar and Q_bar.

    With k = R F, they are e = y - F'a, Q = F'k + V, m = a + k e / Q and C = R - k k' / Q, and the same as m for
    each awake column M[lo:hi]. The likelihood gains ``form`` / Q - log(Q) / 2. ``half_slope`` is half the
    derivative of that form in e, and work.errors has the same for the columns' errors.

    Leaves k_bar in work.pair[LEFT], and the adjoints of the columns' errors in work.errors.
    """
    p = len(F)
    A = tape.gain[t, :p]
    e = tape.steps[t + 1, s.ERROR]
    precision = 1 / tape.steps[t + 1, s.GIVEN_VARIANCE]
    m_bar, C_bar = M_bar[len(M_bar) - 1], work.C
    k_bar = work.pair[LEFT, :p]

    combine(A, C_bar, work.pair, LEFT)  # k_bar holds C_bar A for the moment
    pulled = dot(A, m_bar)
    e_bar = 2 * half_slope * precision + pulled
    Q_bar = dot(A, k_bar) - precision * (0.5 + form * precision + pulled * e)
    scale_row(-2.0, work.pair, LEFT)
    add(e * precision, m_bar, k_bar)
    add(-e_bar, F, m_bar)
    for j in range(lo, hi):
        pulled = dot(A, M_bar[j])
        work.errors[j] = 2 * work.errors[j] * precision + pulled
        Q_bar -= pulled * tape.errors[t, j] * precision
        add(tape.errors[t, j] * precision, M_bar[j], k_bar)
        add(-work.errors[j], F, M_bar[j])
    add(Q_bar, F, k_bar)

    # R_bar = C_bar + (F k_bar' + k_bar F') / 2
    assign(F, work.pair[RIGHT])
    add_outer(0.5, F, work.pair, LEFT, C_bar)
    add_outer(0.5, k_bar, work.pair, RIGHT, C_bar)
    return e_bar, Q_bar


@helper
def _add_design_gradient(
    tape: Tape, watched: Watched, t: int, lo: int, hi: int, e_bar: float, Q_bar: float, work: Work, F_bar: Array
) -> None:
    """Add R k_bar + k Q_bar - a e_bar to the unknown entries of F_bar, and the like for the awake columns."""
    p = len(F_bar)
    k_bar = work.pair[LEFT, :p]
    Q = tape.steps[t + 1, s.GIVEN_VARIANCE]
    for place, i in enumerate(watched.watch.in_F):
        R, M = watched.priors[t, place, :p], watched.priors[t, place, p:]
        F_bar[i] += dot(k_bar, R) + tape.gain[t, i] * Q * Q_bar - e_bar * M[-1] - dot(work.errors[lo:hi], M[lo:])


@helper
def _reverse_discount(
    system: System,
    y: Array,
    tape: Tape,
    watched: Watched,
    t: int,
    diffuse_step: bool,
    bar: System,
    H_bar: Array,
    work: Work,
) -> None:
    """Reverse R = P + W(P), turning the R_bar in work.C into P_bar."""
    p = len(H_bar)
    share_bar = work.square
    after_gap = t > 0 and np.isnan(y[t - 1]) and not is_timed(system)
    r = regime_at(system, t)
    undiscount(system, r, after_gap, watched.watch.shares, watched.shares[t], bar, H_bar, work.C, share_bar)
    if is_timed(system):
        reverse_discounts(system, t, bar.inflate)
    if diffuse_step:
        project(tape.projections[t], YES, share_bar, work.turned, share_bar)
    accumulate(share_bar, work.C, p)


@helper
def _flush(total: Array, W_bar: Array) -> None:
    for i in range(len(W_bar)):
        for j in range(len(W_bar)):
            W_bar[i, j] += total[i, j]
            total[i, j] = 0.0


@loop_apart
def backward(
    system: System,
    y: Array,
    end: State,
    tape: Tape,
    watched: Watched,
    work: Work,
    header: Array,
    state_bar: State,
    bar: System,
    y_bar: Array,
) -> None:
    """Add the gradient to ``bar``, which is shaped like the system, and write that in y to ``y_bar``.

    ``end`` and ``tape`` come from a forward pass from the start; ``state_bar`` has the adjoint of ``end``,
    and work.W is zero. The gradient is right at the entries of F, G, W and the discounts that are watched,
    in the regimes of W that the packed ``header`` names. With its FLAT_PRIOR, it leaves out the log |det| of
    the first observations' design, and so is that of the likelihood under a flat prior.
    """
    n = len(y)
    d = len(end.U)
    p = len(system.unit)
    M_bar = state_bar.M
    a_bar = m_bar = M_bar[d]
    P_bar = R_bar = C_bar = work.C
    W_bar = work.W  # summed until another regime needs the room
    regime_in_W = 0
    noisy_regimes, flat_prior = header[NOISY_REGIMES], header[FLAT_PRIOR] > 0
    rest = resting_regime(system)
    watch = watched.watch
    moves_flat = len(watched.woken) > 0
    undated = diffuse.starts_at_the_data(system.origin)
    first = 0
    while first < n and np.isnan(y[first]):
        first += 1
    dof_bar = squares_bar = 0.0
    weight = -0.5  # the derivative of the likelihood in e² / Q
    window_end = 0
    copy(state_bar.C, C_bar)

    for t in range(n - 1, -1, -1):
        for j in range(0, p, LANES):
            prefetch(tape.gain, max(t - 2, 0), j)
        prefetch(tape.steps, max(t - 2, 0), 0)
        r = regime_at(system, t)
        F = system.F[at(system.F, t)]
        before, step = tape.steps[t], tape.steps[t + 1]
        lo, hi = int(before[s.FOLDED]), int(step[s.WOKEN])
        observed = not np.isnan(y[t])
        woke = hi > before[s.WOKEN]
        before_data = undated and t < first
        if learns_V(system):
            weight = squares_bar - 0.5 * step[s.DOF] / step[s.SQUARES]
            scored = observed and not woke
            dof_bar, squares_bar = _reverse_learning(
                before, step, scored, before_data, dof_bar, squares_bar, bar.learning
            )
        if lo < hi and (step[s.FOLDED] == hi or t == n - 1):
            diffuse.unfold(end.M, end.U, lo, hi, M_bar, C_bar, work.square, state_bar.U)
            window_end = hi

        # The update and the forecast.
        y_bar[t] = 0.0
        if observed:
            e = step[s.ERROR]
            form, half_slope = weight * e * e, weight * e
            if lo < hi:
                form, half_slope = diffuse.window_adjoint(
                    end.U, state_bar.U, lo, window_end, hi, tape.errors[t], e, weight, work.spare, work.errors
                )
            e_bar, Q_bar = _reverse_update(F, tape, t, lo, hi, form, half_slope, M_bar, work)
            y_bar[t] = e_bar
            bar.V[at(bar.V, t)] += Q_bar
            F_bar = bar.F[at(bar.F, t)]
            if len(watch.in_F):
                _add_design_gradient(tape, watched, t, lo, hi, e_bar, Q_bar, work, F_bar)
            if woke and moves_flat:
                diffuse.unwake(watched.woken[hi - 1], hi - 1, F, tape.wakes[hi - 1], flat_prior, M_bar, R_bar, F_bar)

        # The noise: R = P + W.
        if before_data:
            diffuse.clear_flat(system.origin, R_bar)
        if is_discounted(system) or t % SYMMETRISE_EVERY == 0:
            symmetrise(R_bar, p)
        if is_timed(system):
            prepare_step(system, t, r, work)
            reverse_curves(system, t, r, IN_W, R_bar, bar.curves)
        if r < noisy_regimes:
            if r != regime_in_W:
                _flush(W_bar, bar.W[regime_in_W])
                regime_in_W = r
            accumulate_at(watch.in_W, R_bar, W_bar)
        if len(system.unscaled):
            dof_bar, squares_bar = _reverse_unscaled(before, system.unscaled[r], R_bar, dof_bar, squares_bar)
        if is_discounted(system):
            _reverse_discount(system, y, tape, watched, t, lo < d, bar, state_bar.H, work)

        # The evolution: a = G m + shift and P = G C G'. The columns evolve only after the first observation.
        if r > 0:
            add(1.0, a_bar, bar.shift[r])
        evolved = lo if t > first else d
        if len(watch.in_G):
            add_transition_gradient(watch, watched.posteriors[t], r, M_bar, evolved, P_bar, work, bar.G[r])
            if is_timed(system):
                reverse_curves(system, t, r, IN_G, bar.G[r], bar.curves)
        if r != rest:
            if evolved < d:
                advance_rows(work.Gt, r, M_bar[evolved : d if moves_flat else hi], work.half, work.turned)
            advance_both(work.Gt, r, a_bar, P_bar, work.half, work.spare)

    _flush(W_bar, bar.W[regime_in_W])
    add(1.0, m_bar, bar.m0)
    copy(C_bar, bar.C0)
