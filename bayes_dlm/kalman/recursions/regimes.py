"""A model in continuous time, written out with a regime for each length of step.

That takes O(np²) memory, as smoothing does. Any other model passes through these functions unchanged.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import kernel
from bayes_dlm.kalman.recursions.continuous import (
    AMPLITUDE,
    COLUMN,
    FREQUENCY,
    IN_G,
    IN_W,
    MATRIX,
    RATE,
    ROW,
    SHAPE,
    shape_at,
)
from bayes_dlm.kalman.recursions.packed import PAST, Packed, Term, fill, pack, span_of
from bayes_dlm.kalman.recursions.system import FLAT, System, in_steps, is_timed

_MATRICES = {"G": IN_G, "W": IN_W}


@kernel
def _curve_values(curves: Array, shapes: Array, gaps: Array) -> Array:
    """Return the values (regimes, curves), for gaps of that shape."""
    values = np.empty(gaps.shape)
    for r in range(len(gaps)):
        for k in range(len(curves)):
            values[r, k] = curves[k, AMPLITUDE] * shape_at(shapes[k], curves[k, RATE], curves[k, FREQUENCY], gaps[r, k])
    return values


def _without_curves(system: System) -> tuple[System, Array]:
    """Return the system in its new regimes, with nothing from the curves; and their gaps in each regime but 0."""
    steps = np.column_stack([np.broadcast_to(system.regime, system.gaps.shape[1]), *system.gaps[[0, -1]]])
    distinct, regime = np.unique(steps, axis=0, return_inverse=True)
    source = np.r_[0, distinct[:, 0].astype(int)]
    G = system.G[source]
    in_G = system.places[system.places[:, MATRIX] == IN_G]
    G[1:, in_G[:, ROW], in_G[:, COLUMN]] = 0.0
    nothing = system.inflate[:0]
    written = system._replace(
        G=G,
        W=system.W[source],
        shift=system.shift[source],
        regime=1 + regime.ravel(),
        inflate=nothing,
        keep=nothing,
        boost=nothing,
        unscaled=nothing,
        **in_steps(),
    )
    clocks = 1 + (system.origin[system.places[:, ROW]] == FLAT)
    return written, np.ascontiguousarray(distinct[:, clocks])


def _entries(places: Array, regimes: int, matrix: int) -> tuple[Array, tuple]:
    """Return which curves are in a matrix, and where they go in every regime but 0."""
    own = np.flatnonzero(places[:, MATRIX] == matrix)
    return own, (1 + np.arange(regimes)[:, None], places[own, ROW], places[own, COLUMN])


def in_regimes(system: System) -> System:
    """Return the system written out. One in continuous time loses its discounts."""
    if not is_timed(system):
        return system
    written, gaps = _without_curves(system)
    values = _curve_values(system.curves.copy(), system.places[:, SHAPE].copy(), gaps)
    for field, matrix in _MATRICES.items():
        own, where = _entries(system.places, len(gaps), matrix)
        np.add.at(getattr(written, field), where, values[:, own])
    return written


def each_in_regimes(packed: Packed, xs: Array) -> tuple[Packed, Array]:
    """Do the same for many values of x. The values of the curves become further unknowns."""
    system = packed.known()
    if not is_timed(system):
        return packed, xs
    written, gaps = _without_curves(system)
    terms = [packed.terms_in(field) for field in ("V", "G", "W", "C0")]  # the unknowns of G and W are all in regime 0
    sources = xs.shape[1] + np.arange(gaps.size).reshape(gaps.shape)
    for field, matrix in _MATRICES.items():
        own, where = _entries(system.places, len(gaps), matrix)
        terms.append(Term(field, where, sources[:, own]))

    shapes = system.places[:, SHAPE].copy()
    curves = (fill(*packed, np.array(x))[span_of(packed.ints, "curves")].reshape(system.curves.shape) for x in xs)
    values = [_curve_values(each, shapes, gaps).ravel() for each in curves]
    return pack(written, [term for term in terms if np.size(term.source)], packed.ints[PAST]), np.hstack([xs, values])
