"""Draws from the model: its disturbances, its states and its series."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, kernel, loop
from bayes_dlm.kalman.recursions.linalg import add, copy, dot, roots
from bayes_dlm.kalman.recursions.run import run_filter, without_discounts
from bayes_dlm.kalman.recursions.scratch import LEFT, Work, workspace
from bayes_dlm.kalman.recursions.sparse import advance, compress, sandwich, sparse_dot
from bayes_dlm.kalman.recursions.system import State, System, at, learns_V, regime_at
from bayes_dlm.kalman.smoothing.drift import draw_spread_ahead

_HELD = 2**22  # the numbers in the paths of one chunk of draws


@kernel
def draw_disturbances(system: System, work: Work, spread: Array, rng: np.random.Generator, v: Array, w: Array) -> Array:
    """Fill v (draws, n) and w (draws, n, p), and return the prior variance of θ_1, all of which w_1 has.

    ``spread`` (draws, n or 1) multiplies them.
    """
    p = w.shape[2]
    R = system.W[system.regime[0]].copy()
    copy(system.C0, work.C)
    sandwich(work.G, system.regime[0], work.C, work.half)
    for i in range(p):
        add(1.0, work.C[i, :p], R[i])
    first = compress(roots(R.reshape((1, p, p))), NO)
    factors = compress(roots(system.W), NO)
    shocks = np.zeros(p)
    for draw in range(len(w)):
        for t in range(w.shape[1]):
            L, r = (factors, regime_at(system, t)) if t > 0 else (first, 0)
            size = spread[draw, at(spread[draw], t)]
            v[draw, t] = size * np.sqrt(system.V[at(system.V, t)]) * rng.standard_normal()
            path = w[draw, t]
            for i in range(p):
                last = np.uint64(L.start[i + 1] - 1)  # in a triangle, the diagonal entry if there is one
                shocks[i] = size * rng.standard_normal() if L.column[last] == i and L.value[r, last] else 0.0
                path[i] = sparse_dot(L, r, i, shocks)
    return R


@loop
def propagate(system: System, work: Work, paths: Array) -> None:
    """Turn θ_1 and the later disturbances, in ``paths`` (draws, n, p), into the states."""
    moved = work.pair[LEFT, : paths.shape[2]]
    for draw in range(len(paths)):
        path = paths[draw]
        for t in range(1, len(path)):
            r = regime_at(system, t)
            for i in range(len(moved)):
                moved[i] = path[t - 1, i]
            advance(work.G, r, moved, work.spare)
            add(1.0, moved, path[t])
            add(1.0, system.shift[r], path[t])


@kernel
def draw_series(
    system: System, work: Work, means: Array, exact: Array, spreads: Array, rng: np.random.Generator, out: Array
) -> None:
    """Fill ``out`` (draws, n) with series whose θ_1 has these means (draws, p), or is them where ``exact``."""
    paths = np.empty((len(out), out.shape[1], len(exact)))
    draw_disturbances(system, work, spreads, rng, out, paths)
    for draw in range(len(out)):
        for i in range(len(exact)):
            paths[draw, 0, i] = means[draw, i] + (0.0 if exact[i] else paths[draw, 0, i])
    propagate(system, work, paths)
    for draw in range(len(out)):
        for t in range(out.shape[1]):
            out[draw, t] += dot(system.F[at(system.F, t)], paths[draw, t])


def in_chunks(draws: int, size: int) -> Iterator[slice]:
    """Go through the draws, as many at a time as can be held if each has ``size`` numbers."""
    length = max(_HELD // size, 1)
    return (slice(begin, begin + length) for begin in range(0, draws, length))


def simulate(system: System, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw a series (n,) and its states (n, p). Diffuse states start from zero."""
    n0, decay = system.learning
    spreads = draw_spread_ahead(decay * n0 or np.inf, 1.0, decay, n, 1, rng)
    y = np.zeros(n)
    for _ in range(system.unscaled.any(axis=(1, 2)).sum()):  # each such W follows from the series before it
        y = _simulate_given(without_discounts(system, y), n, spreads, deepcopy(rng))[0]
    return _simulate_given(without_discounts(system, y), n, spreads, rng)


def _simulate_given(system: System, n: int, spreads: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    v = np.empty((1, n))
    paths = np.empty((1, n, len(system.unit)))
    work = workspace(system.G)
    draw_disturbances(system, work, spreads, rng, v, paths)
    paths[0, 0] += system.G[system.regime[0]] @ system.m0 + system.shift[system.regime[0]]
    propagate(system, work, paths)
    return (paths[0] * system.F).sum(axis=1) + v[0], paths[0]


def draw_in_turn(system: System, y: Array, state: State | None, draws: int, rng: np.random.Generator) -> Array:
    """Draw series (draws, n), each value from its forecast given the earlier ones.

    This serves where a W is not a variance matrix, so that there are no shocks to draw. Values of y that are
    missing stay so, and those whose forecast is improper anchor the draws.
    """
    shape = (draws, len(y))
    if learns_V(system):
        shocks = rng.standard_t(run_filter(system, y, state).forecast_dof, shape)
    else:
        shocks = rng.standard_normal(shape)
    return np.array([run_filter(system, y, state, shocks=row).y for row in shocks]).reshape(shape)
