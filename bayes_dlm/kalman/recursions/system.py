"""The arrays that define a model, the filter's running state and its record of a pass.

Shapes use n steps, p states (q when padded), d diffuse states and r regimes. A regime is one way of
evolving: regime 0 is the routine one, and interventions and matrices that vary over time add others.
An axis of length n may have length 1 when the array is constant.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import inline, shared, shared_inline
from bayes_dlm.kalman.compiling.simd import padded

# Values of System.origin: from m0 and C0; flat at the first observation; from the noise of the past.
GIVEN, FLAT, SETTLED = range(3)
# Entries of System.learning: n0, which is 0 if V is known; and the variance discount.
PRIOR_DOF, VARIANCE_DISCOUNT = range(2)


class System(NamedTuple):
    """y_t = F_t'θ_t + v_t and θ_t = G θ_(t-1) + shift + w_t, with the start θ_0 ~ N(m0, C0).

    With P = G C G', discounting adds ``keep * H + boost * P`` to W elementwise. H is ``inflate * P``
    after an observation and keeps its value after a gap. The three have no rows if nothing is discounted.

    If V is learnt, every variance is on the scale of ``V`` but for ``unscaled``, which is in the units of y. It joins W
    over the estimate of that scale before the step. As that W is known only in a pass, the system counts as discounted.

    In continuous time, no step is in regime 0, which describes one unit of time. The curves of continuous.py replace
    entries of a step's G and add to its W, times ``keep``; and H is taken anew at every step. Otherwise there are no
    gaps or curves.
    """

    F: Array  # (n, p)
    V: Array  # (n,)
    G: Array  # (r, p, p)
    W: Array  # (r, p, p)
    shift: Array  # (r, p)
    inflate: Array  # (1, p, p); in continuous time a second row is scratch, for the step in hand
    keep: Array  # (r, p, p)
    boost: Array  # (r, p, p)
    unscaled: Array  # (r, p, p), or no rows
    m0: Array  # (p,)
    C0: Array  # (p, p)
    unit: Array  # (p,) the size of each state's entry of F, which makes tolerances relative
    learning: Array  # (2,) how V is learnt
    gaps: Array  # (1 or 2, n) the time into each step
    curves: Array  # (curves, 3)
    regime: Array  # (n,) integers
    block: Array  # (p,) integers, the component of each state
    origin: Array  # (p,) integers, how each state starts
    coefficient: Array  # (p,) integers, 1 for the states that multiply a regressor
    places: Array  # (curves, 4) integers, where each curve goes and its shape


def in_steps() -> dict[str, Any]:
    """Return the gaps, curves and places of a system whose time is its steps."""
    return {"gaps": np.zeros((0, 0)), "curves": np.zeros((0, 3)), "places": np.zeros((0, 4), np.int64)}


@shared_inline
def is_timed(system: System) -> bool:
    """Return whether time is continuous."""
    return len(system.gaps) > 0


@shared_inline
def is_discounted(system: System) -> bool:
    """Return whether W follows from the filter, as it does if any state has a discount."""
    return len(system.inflate) > 0


@shared_inline
def learns_V(system: System) -> bool:
    """Return whether V is learnt in closed form."""
    return system.learning[PRIOR_DOF] > 0


@shared_inline
def V_drifts(system: System) -> bool:
    """Return whether there is a variance discount."""
    return system.learning[VARIANCE_DISCOUNT] < 1


@shared
def known_V() -> Array:
    """Return the ``learning`` of a system whose V is known."""
    learning = np.zeros(2)
    learning[VARIANCE_DISCOUNT] = 1.0
    return learning


class State(NamedTuple):
    """θ = M[d] + Σ δ_j M[j] + N(0, C), for flat δ: all that a pass needs in order to go on."""

    M: Array  # (d + 1, p)
    C: Array  # (p, p)
    H: Array  # (p, p) the last routine discount noise
    U: Array  # (d, d + 1) the triangular factor of the regression on δ, with its right-hand side
    counts: Array  # (COUNTS,)


# Entries of State.counts, and the first columns of Tape.steps.
FOLDED = 0  # the columns of M before this one are merged into the mean and C
WOKEN = 1  # those from this one on have not been seen by any observation
DOF = 2
SQUARES = 3  # over DOF, it is the estimate of V as a multiple of System.V
TAPED_COUNTS = 4
# The other entries of State.counts, each 0 or 1.
STARTED = 4  # there has been an observation
AFTER_GAP = 5  # the last step was missing
OPENED = 6  # a step has determined nothing new of the flat start
COUNTS = 7


class Tape(NamedTuple):
    """What a pass leaves for the adjoint and the smoothers. The last seven have rows only on request.

    The last six may be kept for each *stretch* of steps in place of each step: the prior of its first step, and the
    posterior of its last. That loses nothing if the state evolves only into the first, as it does for several series.
    """

    steps: Array  # (n + 1, COLUMNS): row t + 1 describes step t, row 0 the counts before the first
    gain: Array  # (n, q) given δ
    errors: Array  # (n, d) the forecast errors of the columns
    wakes: Array  # (d, d + 4) how each column was woken
    projections: Array  # (steps, p, p) what discounts acted on, for the steps of the diffuse phase
    prior: Array  # (n, d + 1, p)
    posterior: Array  # (n + 1, d + 1, p) from θ_0 on
    R: Array  # (n, p, p)
    C: Array  # (n + 1, p, p) from θ_0 on
    W: Array  # (n, p, p), if anything is discounted
    U: Array  # (n + 1, d, d + 1)


# The other columns of Tape.steps. Variances are on the scale of System.V.
FORECAST = 4  # f
VARIANCE = 5  # Q
TERM = 6  # the log density of y
ERROR = 7  # e, given δ
GIVEN_VARIANCE = 8  # Q, given δ
DECAY = 9  # the variance discount that was applied
COLUMNS = 10


# The usual lengths of a stretch; not literals, for which numba would compile anew.
NO_MOMENTS: Any = np.int64(0)
EVERY_STEP: Any = np.int64(1)


@shared_inline
def stretch_of(tape: Tape) -> int:
    """Return the number of steps for each row of the moments."""
    return (len(tape.steps) - 1) // len(tape.R) if len(tape.R) else 1


@inline
def at(array: Array, t: int) -> int:
    """Return the row for step t of an array that may be constant."""
    return t if len(array) > 1 else 0


@inline
def regime_at(system: System, t: int) -> int:
    """Return the regime of the evolution into step t."""
    return system.regime[at(system.regime, t)]


@shared
def first_state(system: System) -> State:
    """Return the state before any observation."""
    p = len(system.m0)
    d = 0
    for i in range(p):
        d += system.origin[i] == FLAT
    room = np.zeros((p + d + 1) * p + d * (d + 1) + COUNTS)
    rows = room[: (p + d + 1) * p].reshape((p + d + 1, p))
    M = rows[: d + 1]
    j = 0
    for i in range(p):
        M[d, i] = system.m0[i]
        if system.origin[i] == FLAT:
            M[j, i] = 1 / system.unit[i]
            j += 1
    counts = room[-COUNTS:]
    counts[DOF] = counts[SQUARES] = system.learning[PRIOR_DOF]
    return State(M, C=system.C0.copy(), H=rows[d + 1 :], U=room[rows.size : -COUNTS].reshape((d, d + 1)), counts=counts)


@shared
def blank_tape(system: System, state: State, n: int, stretch: int, projections: int) -> Tape:
    """Allocate the record of n steps: O(np) numbers, and the moments of the states for each stretch, if it is not 0."""
    d = len(state.U)
    p = len(system.unit)
    nothing = np.empty((0, p, p))
    rows = n // stretch if stretch else 0
    return Tape(
        steps=np.empty((n + 1, COLUMNS)),
        gain=np.empty((n, padded(p))),
        errors=np.empty((n, d)),
        wakes=np.empty((d, d + 4)),
        projections=np.empty((projections, p, p)) if projections else nothing,
        prior=np.empty((rows, d + 1, p)) if stretch else nothing,
        posterior=np.empty((rows + 1, d + 1, p)) if stretch else nothing,
        R=np.empty((rows, p, p)) if stretch else nothing,
        C=np.empty((rows + 1, p, p)) if stretch else nothing,
        W=np.empty((rows, p, p)) if stretch and is_discounted(system) else nothing,
        U=np.empty((rows + 1, d, d + 1)) if stretch else nothing,
    )
