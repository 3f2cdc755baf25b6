"""The design of the flat start: the matrix X in y = X δ + (a proper DLM), where δ holds the flat states.

X depends on F and G alone. Its columns may grow or decay beyond double precision, so the likelihood never forms it. A
filter without evolution noise is recursive least squares on X, and gives what is needed of it.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.continuous import COLUMN, IN_G, MATRIX, ROW
from bayes_dlm.kalman.recursions.run import per_step, run_filter
from bayes_dlm.kalman.recursions.system import System, in_steps, known_V


def regression(F: Array, G: Array, regime: Array, unit: Array, V: float = 1.0) -> System:
    """Return the system with this F and G, a flat start and no evolution noise."""
    p, no_discounts = len(unit), G[:0].copy()
    return System(
        F=np.ascontiguousarray(F),
        V=np.array([V]),
        G=np.ascontiguousarray(G),
        W=np.zeros(G.shape),
        shift=np.zeros((len(G), p)),
        inflate=no_discounts,
        keep=no_discounts,
        boost=no_discounts,
        unscaled=no_discounts,
        m0=np.zeros(p),
        C0=np.zeros((p, p)),
        unit=unit,
        learning=known_V(),
        regime=regime,
        block=np.zeros(p, np.int64),
        origin=np.full(p, s.FLAT),
        coefficient=np.zeros(p, np.int64),
        **in_steps(),
    )


def regression_on(system: System, states: Array, V: float = 1.0) -> System:
    """Return the regression on the start of those of the given states that are flat. The others start from zero."""
    G = system.G[:, states[:, None], states]
    kept = (system.places[:, MATRIX] == IN_G) & np.isin(system.places[:, ROW], states)
    places = system.places[kept]
    places[:, [ROW, COLUMN]] = np.searchsorted(states, places[:, [ROW, COLUMN]])
    found = regression(system.F[:, states], G, system.regime, system.unit[states], V)
    origin = np.where(system.origin[states] == s.FLAT, s.FLAT, s.GIVEN)
    return found._replace(origin=origin, gaps=system.gaps, curves=system.curves[kept], places=places)


def flat_states(system: System) -> Array:
    """Return the positions of the states that start flat."""
    return np.flatnonzero(system.origin == s.FLAT)


def carrying_states(system: System) -> Array:
    """Return the flat states and any that they feed, as a flat slope feeds a level that starts from zero."""
    carries, feeds = system.origin == s.FLAT, system.G.any(axis=0)
    while (more := carries | (feeds @ carries)).sum() > carries.sum():
        carries = more
    return np.flatnonzero(carries)


def flat_design(system: System, n: int) -> Array:
    """Return the effect of each flat state on the signal at each step. Each row has its own scale."""
    columns = (np.eye(len(system.unit)) / system.unit)[:, flat_states(system)]
    rows = np.empty((n, columns.shape[1]))
    for t, (F, r) in enumerate(zip(per_step(system.F, n), per_step(system.regime, n), strict=True)):
        columns = system.G[r] @ columns if t else columns
        columns /= np.abs(columns).max() or 1.0
        rows[t] = F @ columns
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.where(sizes > 0, sizes, 1.0)


def leverage(system: System, y: Array) -> Array:
    """Return x_t'(X'X)⁻¹x_t at each step, for the X of the earlier observations; inf where that is singular.

    It is the variance that not knowing δ adds to a forecast, as a multiple of white noise.
    """
    states = flat_states(system)
    if not len(states):
        return np.zeros(len(y))
    return np.nan_to_num(run_filter(regression_on(system, states), 0 * y).variance - 1, nan=np.inf, posinf=np.inf)
