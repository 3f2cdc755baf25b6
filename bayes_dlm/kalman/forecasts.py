"""Forecasts for many values of the parameters, in one compiled call."""

import numpy as np

from bayes_dlm.kalman import system as s
from bayes_dlm.kalman.filter import forward
from bayes_dlm.kalman.jit import Array, kernel
from bayes_dlm.kalman.linalg import workspace
from bayes_dlm.kalman.packed import PAST, Packed, fill, unpack
from bayes_dlm.kalman.start import settle
from bayes_dlm.kalman.system import State, at, blank_tape, first_state


@kernel
def forecast_each(
    past: Packed, xs: Array, ys: Array, future: Packed, future_xs: Array, rng: np.random.Generator, out: Array
) -> int:
    """Filter and then forecast a model with a known V and no discounts, for each row of xs and ``future_xs``.

    Fills ``out`` (4, values, steps) with the means, the variances, those of the signal, and one joint path.
    Returns what ``forward`` does for the past.
    """
    steps, no = out.shape[2], len(xs) < 0
    nothing, shocks = np.full(steps, np.nan), np.empty(steps)
    for row in range(len(xs)):
        system, y = unpack(fill(past.floats, past.ints, xs[row]), past.ints), ys[at(ys, row)]
        if past.ints[PAST]:
            settle(system, past.ints[PAST], system, no)
        state = first_state(system)
        taken = forward(system, y, y[:0], state, blank_tape(system, state, len(y), no), workspace(system.G), no)
        if taken < 0:
            return taken

        system = unpack(fill(future.floats, future.ints, future_xs[row]), future.ints)
        twin = State(state.M.copy(), state.C.copy(), state.H, state.U.copy(), state.counts.copy())
        tape, work = blank_tape(system, state, steps, no), workspace(system.G)
        forward(system, nothing, y[:0], twin, tape, work, no)
        for t in range(steps):
            f, Q = tape.steps[t + 1, s.FORECAST], tape.steps[t + 1, s.VARIANCE]
            out[0, row, t], out[1, row, t], out[2, row, t], out[3, row, t] = f, Q, Q - system.V[0], f
            shocks[t] = rng.standard_normal()
        forward(system, out[3, row], shocks, state, tape, work, no)
    return 0
