"""Draws from the model: series with their states, learnt variances, and future observations."""

from typing import Any

import numpy as np

from bayes_dlm.kalman.jit import Array, kernel, loop
from bayes_dlm.kalman.linalg import Work, add, advance, copy, roots, sandwich, workspace
from bayes_dlm.kalman.packed import Packed
from bayes_dlm.kalman.run import Run, run_filter, with_noise, without_discounts
from bayes_dlm.kalman.system import State, System, at


@kernel
def draw_disturbances(system: System, work: Work, spread: Array, rng: np.random.Generator, v: Array, w: Array) -> Array:
    """Fill v (draws, n) and w (draws, n, p), and return the prior variance of θ_1, all of which w_1 has.

    ``spread`` (draws, n or 1) multiplies them.
    """
    p, R = w.shape[2], system.W[system.regime[0]].copy()
    copy(system.C0, work.squares[0])
    sandwich(work.G, system.regime[0], work.squares[0], work.squares[2], work.squares[3])
    for i in range(p):
        add(1.0, work.squares[0, i, :p], R[i])
    first, factors = roots(R.reshape((1, p, p)))[0], roots(system.W)
    for draw in range(len(w)):
        for t in range(w.shape[1]):
            L, size = (
                factors[system.regime[at(system.regime, t)]] if t > 0 else first,
                spread[draw, at(spread[draw], t)],
            )
            v[draw, t] = size * np.sqrt(system.V[at(system.V, t)]) * rng.standard_normal()
            for i in range(p):
                w[draw, t, i] = 0.0
            for j in range(p):
                shock = size * rng.standard_normal() if L[j, j] else 0.0
                for i in range(j, p if shock else 0):
                    w[draw, t, i] += L[i, j] * shock
    return R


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
    v, paths, work = np.empty((1, n)), np.empty((1, n, len(system.unit))), workspace(system.G)
    draw_disturbances(system, work, precision[None] ** -0.5, rng, v, paths)
    paths[0, 0] += system.G[system.regime[0]] @ system.m0 + system.shift[system.regime[0]]
    propagate(system, work, paths)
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
