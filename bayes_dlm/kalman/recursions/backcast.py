"""The flat states at the steps before the first observation.

The start is flat at the first observation. Smoothing runs on a model whose flat states are held still until
then, and they are carried back from there: θ_t = G⁻¹(θ_(t+1) - shift - w_(t+1)), where the data say nothing
of w. A component whose G is singular has no such past, and is NaN there.

A component may have stationary states beside its flat ones. Those are held too, and keep their
distribution as they go back.
"""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.recursions.design import flat_states
from bayes_dlm.kalman.recursions.linalg import roots
from bayes_dlm.kalman.recursions.packed import Packed, terms_of, unpack
from bayes_dlm.kalman.recursions.regimes import in_regimes
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.recursions.system import FLAT, System

_LARGEST = 1e100  # a state that G shrinks grows without limit going back


def hold(packed: Packed, regimes: Array) -> Packed:
    """Return the model in which the flat states do not evolve in the given regimes."""
    floats = packed.floats.copy()
    frozen = np.zeros(len(packed.floats))
    system, marks = unpack(floats, packed.ints), unpack(frozen, packed.ints)
    states = np.concatenate(_components(system))
    rows = np.ix_(regimes, states)
    columns = (regimes[:, None], slice(None), states)
    for target, G, rest in ((system, np.eye(len(system.unit))[states], 0.0), (marks, 1.0, 1.0)):
        target.G[rows] = G
        target.W[rows] = target.W[columns] = target.shift[rows] = rest
    position, _, coefficient = terms_of(floats, packed.ints)
    coefficient[frozen[position] > 0] = 0.0
    return Packed(floats, packed.ints)


def _components(system: System) -> list[Array]:
    return [np.flatnonzero(system.block == b) for b in np.unique(system.block[flat_states(system)])]


def _inverse(G: Array) -> Array:
    singular = (np.linalg.det(G) == 0)[..., None, None]
    return np.where(singular, np.nan, np.linalg.inv(np.where(singular, np.eye(G.shape[-1]), G)))


def _backwards(systems: list[System], r: int, states: Array) -> tuple[Array, Array]:
    """Return B and L for each system, such that one component has θ_t = B (θ_(t+1) - shift) + L ε."""
    square = np.ix_(states, states)
    G, W, C0 = (
        np.array(stack)
        for stack in zip(*((s.G[r][square], s.W[r][square], s.C0[square]) for s in systems), strict=True)
    )
    is_flat = systems[0].origin[states] == FLAT
    flat, settled = np.flatnonzero(is_flat), np.flatnonzero(~is_flat)
    B, L = np.zeros((2, *G.shape))
    if len(settled):
        own = (slice(None), settled[:, None], settled)
        B[own] = C0[own] @ G[own].swapaxes(1, 2) @ np.linalg.pinv(C0[own])
        L[own] = roots(np.ascontiguousarray(C0[own] - B[own] @ G[own] @ C0[own]))
    own = (slice(None), flat[:, None], flat)
    inverse = _inverse(G[own])
    carried = -inverse @ G[:, flat[:, None], settled]
    B[:, flat], L[:, flat] = carried @ B[:, settled], carried @ L[:, settled]
    B[own], L[own] = inverse, -inverse @ roots(np.ascontiguousarray(W[own]))
    return B, L


def _bounded(values: Array) -> Array:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def backcast_moments(system: System, first: int, mean: Array, cov: Array) -> None:
    """Turn the smoothed moments of the held model into those of ``system``, at the steps before ``first``."""
    system = in_regimes(system)
    for states in _components(system):
        square = np.ix_(states, states)
        back = np.eye(len(states))
        noise = np.zeros((len(states), len(states)))
        for t in range(first - 1, -1, -1):
            r = per_step(system.regime, len(mean))[t + 1]
            (B,), (L,) = _backwards([system], r, states)
            back = _bounded(B @ back)
            noise = _bounded(B @ noise @ B.T + L @ L.T)
            mean[t, states] = _bounded(B @ (mean[t + 1, states] - system.shift[r, states]))
            cov[t, states] = _bounded(back @ cov[t, states])
            cov[t][:, states] = _bounded(cov[t][:, states] @ back.T)
            cov[t][square] += noise


def backcast_paths(systems: list[System], first: int, spreads: Array, rng: np.random.Generator, paths: Array) -> None:
    """Do the same for draws (systems, draws, n, p). ``spreads`` (systems, draws) scales their noise."""
    opening = slice(first + 1)
    systems = [in_regimes(each._replace(regime=each.regime[opening], gaps=each.gaps[:, opening])) for each in systems]
    common = systems[0]
    for states in _components(common):
        loaded = -1
        for t in range(first - 1, -1, -1):
            r = per_step(common.regime, first + 1)[t + 1]
            if r != loaded:
                B, L = _backwards(systems, r, states)
                loaded = r
            later = paths[:, :, t + 1, states]
            shocks = spreads[..., None] * rng.standard_normal(later.shape) @ L.swapaxes(1, 2)
            paths[:, :, t, states] = _bounded((later - common.shift[r, states]) @ B.swapaxes(1, 2) + shocks)
