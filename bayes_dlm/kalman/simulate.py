"""Draws from the model: series with their states, learnt variances, and future observations."""

from typing import Any

import numpy as np

from bayes_dlm.kalman.jit import Array, loop
from bayes_dlm.kalman.linalg import Work, add, advance, dot, roots, workspace
from bayes_dlm.kalman.packed import Packed
from bayes_dlm.kalman.run import Run, run_filter, with_noise, without_discounts
from bayes_dlm.kalman.system import State, System, at


@loop
def _colour(system: System, first: Array, factors: Array, w: Array) -> None:
    for path in w:
        for t in range(len(path)):
            L = factors[system.regime[at(system.regime, t)]] if t > 0 else first
            for i in range(len(L) - 1, -1, -1):
                path[t, i] = dot(L[i, : i + 1], path[t])


def draw_disturbances(system: System, n: int, spread: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the prior variance of θ_1, v (draws, n) and w (draws, n, p); w_1 has all of that variance."""
    G = system.G[system.regime[0]]
    R = G @ system.C0 @ G.T + system.W[system.regime[0]]
    v = rng.standard_normal((len(spread), n)) * spread * np.sqrt(system.V)
    w = rng.standard_normal((len(spread), n, len(R)))
    w *= spread[:, :, None]
    _colour(system, roots(R[None])[0], roots(system.W), w)
    return R, v, w


@loop
def propagate(system: System, work: Work, paths: Array) -> None:
    """Turn θ_1 and the later disturbances, in ``paths`` (draws, n, p), into the states."""
    moved = work.rows[0, : paths.shape[2]]
    for path in paths:
        for t in range(1, len(path)):
            r = system.regime[at(system.regime, t)]
            for i in range(len(moved)):
                moved[i] = path[t - 1, i]
            advance(work.G, r, moved, work.rows[1])
            add(1.0, moved, path[t])
            add(1.0, system.shift[r], path[t])


def simulate(system: System, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw a series (n,) and its states (n, p). Diffuse states start from zero."""
    (dof, decay), precision = system.learning, np.ones(n)
    if dof > 0:
        current = rng.chisquare(dof) / dof
        for t in range(n):
            if decay < 1:
                current *= rng.beta(decay * dof / 2, (1 - decay) * dof / 2) / decay
            precision[t], dof = current, decay * dof + 1
    system = without_discounts(system, np.zeros(n))
    _, v, paths = draw_disturbances(system, n, precision[None] ** -0.5, rng)
    paths[0, 0] += system.G[system.regime[0]] @ system.m0 + system.shift[system.regime[0]]
    propagate(system, workspace(system.G), paths)
    return (paths[0] * system.F).sum(axis=1) + v[0], paths[0]


def draw_spread(run: Run, draws: int, rng: np.random.Generator) -> Array:
    """Draw the root of V over System.V given all the data: (draws, 1), or (draws, n) if V drifts.

    Backwards in time, the precision is β times its next value plus a Gamma((1 - β) n / 2, n S / 2) draw.
    """
    if not run.learns:
        return np.ones((draws, 1))
    dof, squares, decay = run.dof[1:], (run.dof * run.scale)[1:], np.r_[run.decay[1:], 0.0]
    first = 0 if run.system.learning[1] < 1 else -1
    precision = rng.gamma(((1 - decay) * dof / 2)[first:], 2 / squares[first:], (draws, len(dof[first:])))
    for t in range(precision.shape[1] - 2, -1, -1):
        precision[:, t] += decay[t] * precision[:, t + 1]
    return precision**-0.5


def draw_observations(system: System, y: Array, state: State | None, draws: int, rng: np.random.Generator) -> Array:
    """Draw series (draws, n), each value from its forecast given the earlier ones.

    Values of y that are missing stay so, and those whose forecast is improper anchor the draws.
    """
    shape = (draws, len(y))
    if system.learning[0] > 0:
        shocks = rng.standard_t(run_filter(system, y, state).forecast_dof, shape)
    else:
        shocks = rng.standard_normal(shape)
    return np.array([run_filter(system, y, state, shocks=row).y for row in shocks]).reshape(shape)


def replicate(y: Array, x: Array, packed: Packed, draws: int, rng: np.random.Generator, hook: Any) -> Array:
    """Draw series like y. Its gaps are drawn too, unless their forecast is improper."""
    system = packed.system(x)
    run = run_filter(system, y, moments=len(system.inflate) > 0)
    if len(system.inflate):
        system = with_noise(system, run.noise)
    return draw_observations(system, np.where(np.isnan(y), run.forecast, y), None, draws, rng)
