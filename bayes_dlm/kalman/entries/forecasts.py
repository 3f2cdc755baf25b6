"""Forecasts from the last state of a filter.

A path begins from a draw of that state, and then takes new shocks. None of those draws depends on the future
regressors, so two scenarios with one seed differ by what the coefficients make of their difference.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import kernel
from bayes_dlm.kalman.compiling.threads import cost, draw_on_threads
from bayes_dlm.kalman.entries.batch import load_state
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.diffuse import whiten
from bayes_dlm.kalman.recursions.linalg import add, combine, copy, dot
from bayes_dlm.kalman.recursions.packed import WATCHED_IN_G, Packed, fill_into, unpack
from bayes_dlm.kalman.recursions.scratch import LEFT, Work, workspace
from bayes_dlm.kalman.recursions.sparse import advance, sandwich
from bayes_dlm.kalman.recursions.system import State, System, at, regime_at
from bayes_dlm.kalman.smoothing.simulate import draw_series


@kernel
def draw_ahead(system: System, state: State, work: Work, rng: np.random.Generator, out: Array) -> None:
    """Fill ``out`` (draws, steps) with paths from a state, for a known V and no discounts. C0 is overwritten."""
    p = len(system.unit)
    lo = int(state.counts[s.FOLDED])
    hi = int(state.counts[s.WOKEN])
    white = np.zeros(state.M.shape)
    means = np.zeros((len(out), p))
    whiten(state.M, state.U, lo, hi, white)
    for draw in range(len(out)):
        add(1.0, state.M[-1], means[draw])
        for j in range(lo, hi):
            add(rng.standard_normal() - state.U[j, -1], white[j], means[draw])
        advance(work.G, system.regime[0], means[draw], work.spare)
        add(1.0, system.shift[system.regime[0]], means[draw])
    copy(state.C, system.C0)
    draw_series(system, work, means, np.zeros(p, np.bool_), np.ones((len(out), 1)), rng, out)


@kernel
def carried_variance(system: System, gains: Array, variances: Array) -> Array:
    """Return the variance that the earlier one-step errors pass on to each forecast mean, (members, steps).

    ``gains`` (steps, p) are the filter's, and ``variances`` (members, steps) are those of the errors.
    """
    work = workspace(system.G)
    p = len(system.unit)
    out = np.zeros(variances.shape)
    C = work.C
    for member in range(len(variances)):
        C.fill(0.0)
        for t in range(len(gains)):
            r = regime_at(system, t)
            F = system.F[at(system.F, t)]
            sandwich(work.G, r, C, work.half)
            combine(F, C, work.pair, LEFT)
            out[member, t] = dot(F, work.pair[LEFT])
            for i in range(p):
                add(variances[member, t] * gains[t, i], gains[t], C[i])
    return out


@kernel
def rescale_errors(system: System, gains: Array, spreads: Array, deviations: Array) -> None:
    """Multiply each one-step error of the zero-mean paths ``deviations`` (draws, steps) by its spread."""
    work, p = workspace(system.G), len(system.unit)
    for draw in range(len(deviations)):
        before, after = np.zeros(p), np.zeros(p)  # the filter's mean along the path, and along the new one
        for t in range(len(gains)):
            r = regime_at(system, t)
            F = system.F[at(system.F, t)]
            advance(work.G, r, before, work.spare)
            advance(work.G, r, after, work.spare)
            error = deviations[draw, t] - dot(F, before)
            deviations[draw, t] = dot(F, after) + spreads[draw, t] * error
            add(error, gains[t], before)
            add(spreads[draw, t] * error, gains[t], after)


@kernel
def _draw_each(future: Packed, xs: Array, last: State, state: State, rng: np.random.Generator, out: Array) -> None:
    """Fill ``out`` for one share of ``draw_ahead_each``, with ``state`` as scratch."""
    floats, ints = future
    filled = floats.copy()
    system = unpack(filled, ints)
    work = workspace(system.G)
    for row in range(len(xs)):
        fill_into(floats, ints, xs[row], filled)
        if ints[WATCHED_IN_G]:
            work = workspace(system.G)
        load_state(last, row, state)
        draw_ahead(system, state, work, rng, out[row : row + 1])


def draw_ahead_each(future: Packed, xs: Array, last: State, steps: int, rng: np.random.Generator) -> Array:
    """Draw a path (values, steps) for each row of xs, from its own of a stack of states, as ``draw_ahead`` does."""
    xs = np.ascontiguousarray(xs)
    out = np.empty((len(xs), steps))

    def job(share: slice, stream: np.random.Generator) -> None:
        states = State(*(array[share] for array in last))
        _draw_each(future, xs[share], states, State(*(array[0].copy() for array in states)), stream, out[share])

    draw_on_threads(job, len(xs), cost(len(xs), steps, last.C.shape[1]), rng)
    return out
