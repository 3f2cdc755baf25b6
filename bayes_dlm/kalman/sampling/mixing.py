"""Student-t noise as a scale mixture: the variance at a step is S m, where m ~ InverseGamma(ν / 2, ν / 2).

A *channel* is one such noise: that of the observations, or the shock to one state. ``sweep`` draws each m given all
the others with the states integrated out, as Gerlach, Carter and Kohn (2000) do. It works from the disturbance
smoother. If a disturbance has the score u and the precision D, the other data estimate it as u / D with the variance
1 / D, its own included. Adding Δ to its variance changes r and N by rank one:

    r <- r - κ c u      N <- N - κ c c'      with κ = Δ / (1 + Δ D) and c = Cov(r, u)

The earlier steps' gains do not change, so one backward pass visits every m in O(np²).
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, helper, kernel, part
from bayes_dlm.kalman.entries.batch import copy_state
from bayes_dlm.kalman.recursions import system as s
from bayes_dlm.kalman.recursions.filter import FROM_THE_START, SYMMETRISE_EVERY, forward
from bayes_dlm.kalman.recursions.linalg import add, add_outer, assign, combine, copy, dot, symmetrise
from bayes_dlm.kalman.recursions.packed import Packed, system_at
from bayes_dlm.kalman.recursions.scratch import LEFT, RIGHT, workspace
from bayes_dlm.kalman.recursions.sparse import multiply, sandwich
from bayes_dlm.kalman.recursions.step import normal_log_density
from bayes_dlm.kalman.recursions.system import NO_MOMENTS, System, at, blank_tape, first_state, regime_at
from bayes_dlm.kalman.recursions.watch import unwatched
from bayes_dlm.kalman.smoothing.conditional import Conditional, condition

OBSERVATION = -1  # in place of a state
_CANCELLED = 1e-9  # a precision that integrating out the start cancels to this fraction of itself is zero
_LARGEST = 1e30  # of an m. Far below 1 degree of freedom, the prior would overflow
_CANDIDATES = 8
_NEGLIGIBLE = 20.0  # in the log of an integrand


class Mixing(NamedTuple):
    """The channels, for each of some values of the parameters."""

    states: Array  # (channels,) integers
    scales: Array  # (values, channels, n): S
    dofs: Array  # (values, channels)
    m: Array  # (values, channels, n)


class _Proposal(NamedTuple):
    """A mixture of the prior of m, and of its posterior were the disturbance known to be e."""

    half: float  # ν / 2
    square: float  # e² / 2 S
    share: float  # of the second


@helper
def _proposal(dof: float, S: float, rest: float, e: float) -> _Proposal:
    """Return the proposal for a disturbance that is seen as e, with an error whose variance is ``rest``."""
    if not (S > 0 and rest < np.inf):
        return _Proposal(dof / 2, 0.0, 0.0)
    share = max(S / (S + rest), 0.5 if e * e > 6 * (S + rest) else 0.05)
    return _Proposal(dof / 2, e * e / (2 * S), min(share, 0.95))


@part
def _draw(proposal: _Proposal, rng: np.random.Generator) -> float:
    seen = rng.random() < proposal.share
    return min((proposal.half + seen * proposal.square) / rng.standard_gamma(proposal.half + seen / 2), _LARGEST)


@helper
def _log_weight(proposal: _Proposal, m: float) -> float:
    """Return the log of the prior over the proposal."""
    half, square, share = proposal
    if share == 0:
        return 0.0
    constant = 1 / (8 * half) if half > 1e4 else math.lgamma(half) - math.lgamma(half + 0.5) + np.log(half) / 2
    second = np.log(share) + constant + (half + 0.5) * np.log1p(square / half) - np.log(m) / 2 - square / m
    return -np.logaddexp(np.log1p(-share), second)


@part
def _metropolis(dof: float, S: float, m: float, u: float, D: float, rng: np.random.Generator) -> float:
    """Return the next m of a disturbance with this score and precision."""
    if not (S > 0 and D > 0):
        return _draw(_Proposal(dof / 2, 0.0, 0.0), rng)
    e, rest = u / D, max(1 / D - S * m, 0.0)
    proposal = _proposal(dof, S, rest, e)
    new = _draw(proposal, rng)
    before, after = rest + S * m, rest + S * new
    gain = _log_weight(proposal, new) - _log_weight(proposal, m)
    gain += (np.log(before / after) + e * e * (1 / before - 1 / after)) / 2
    return new if gain + rng.standard_exponential() > 0 and after > _CANCELLED * before else m


class _Backward(NamedTuple):
    """The smoother's state given the start, as columns in the coordinates [ε, 1]; and the posterior of ε."""

    N: Array
    pair: Array  # its left row is c
    score: Array  # (2, columns): u, and scratch
    mean: Array  # of [ε, 1]
    cov: Array  # the same, so its last row is zero


@part
def _visit(back: _Backward, r: Array, D: float, dof: float, S: float, m: float, rng: np.random.Generator) -> float:
    """Return the next m of the disturbance whose score and c are in ``back``, and bring that and r up to date."""
    k, p = len(back.mean), len(r)
    u = back.score[0, :k]
    combine(u, back.cov, back.score, 1)
    pulled = back.score[1, :k]
    marginal_u, marginal_D = dot(u, back.mean), D - dot(u, pulled)
    marginal_D *= marginal_D > _CANCELLED * D
    new = _metropolis(dof, S, m, marginal_u, marginal_D, rng)
    change = S * (new - m)
    if change != 0 and D > 0:
        marginal_kappa, kappa = change / (1 + change * marginal_D), change / (1 + change * D)
        add(marginal_kappa * marginal_u, pulled, back.mean)
        add_outer(marginal_kappa, pulled, back.score, 1, back.cov)
        add_outer(-kappa, back.pair[LEFT, :p], back.score, 0, r)
        add_outer(-kappa, back.pair[LEFT, :p], back.pair, LEFT, back.N)
    return new


@part
def _sweep(given: Conditional, y: Array, mixing: Mixing, row: int, rng: np.random.Generator) -> None:
    system, tape = given.system, given.tape
    (p, c), k = given.columns.shape, given.basis.shape[1]
    work = workspace(system.G)
    N, pair = work.C, work.pair
    back = _Backward(N, pair, np.zeros((2, c)), np.zeros(k), np.zeros((k, c)))
    back.mean[k - 1] = 1.0
    for j in range(k - 1):
        back.cov[j, j] = 1.0
    basis = np.zeros((c, c))
    copy(given.basis, basis)
    r, earlier, score = np.zeros((p, c)), np.zeros((p, c)), back.score
    for t in range(len(y) - 1, -1, -1):
        D = 0.0
        if not np.isnan(y[t]):  # as in smoother.py, leaving c = D F - N A
            F, A = system.F[at(system.F, t)], tape.gain[t, :p]
            precision = 1 / tape.steps[t + 1, s.VARIANCE]
            combine(given.errors[t, :k], basis, score, 0)
            combine(A, r, score, 1)
            for j in range(c):
                score[0, j] = score[0, j] * precision - score[1, j]
            add_outer(1.0, F, score, 0, r)
            combine(A, N, pair, LEFT)
            D = precision + dot(A, pair[LEFT])
            for i in range(p):
                pair[LEFT, i] = 0.5 * D * F[i] - pair[LEFT, i]
                pair[RIGHT, i] = F[i]
            add_outer(1.0, F, pair, LEFT, N)
            add_outer(1.0, pair[LEFT, :p], pair, RIGHT, N)
            add(0.5 * D, F, pair[LEFT])
        for channel in range(len(mixing.states)):  # that of the observations is first
            i = mixing.states[channel]
            if i != OBSERVATION:
                assign(r[i], score[0])
                assign(N[i, :p], pair[LEFT])
                D = N[i, i]
            S, m = mixing.scales[row, channel, t], mixing.m[row, channel, t]
            mixing.m[row, channel, t] = _visit(back, r, D, mixing.dofs[row, channel], S, m, rng)
        if t % SYMMETRISE_EVERY == 0:
            symmetrise(N, p)
        multiply(work.Gt, regime_at(system, t), r, earlier)
        copy(earlier, r)
        sandwich(work.Gt, regime_at(system, t), N, work.half)


@kernel
def sweep(packed: Packed, xs: Array, y: Array, mixing: Mixing, rng: np.random.Generator) -> int:
    """Draw each ``mixing.m`` anew, for a model without discounts whose xs hold the old. Returns as ``forward``."""
    for row in range(len(xs)):
        given = condition(system_at(packed, xs[row]), y, NO_MOMENTS)
        if given.taken < 0:
            return given.taken
        _sweep(given, y, mixing, row, rng)
    return len(y)


@part
def _choose(system: System, t: int, e: float, Q: float, mixing: Mixing, row: int, rng: np.random.Generator) -> float:
    """Draw the m of a step given its error, whose variance is Q if they are 1, and put them in the system.

    It picks among a few candidates by their weights. Returns the log of their mean weight, whose exponential is an
    unbiased estimate of the density of e; or 0 if e is NaN.
    """
    total = -np.inf
    drawn = np.zeros(len(mixing.states))
    for _ in range(1 if np.isnan(e) else _CANDIDATES):
        weight, variance = 0.0, Q
        for channel, i in enumerate(mixing.states):
            loading = 1.0 if i == OBSERVATION else system.F[at(system.F, t), i]
            S = 0.0 if np.isnan(e) else mixing.scales[row, channel, t] * loading**2
            proposal = _proposal(mixing.dofs[row, channel], S, max(Q - S, 0.0), e)
            drawn[channel] = _draw(proposal, rng)
            weight += _log_weight(proposal, drawn[channel])
            variance += S * (drawn[channel] - 1)
        weight += 0.0 if np.isnan(e) else normal_log_density(e, variance) - np.log(_CANDIDATES)
        total = np.logaddexp(total, weight)
        if weight - total + rng.standard_exponential() >= 0:
            for channel in range(len(drawn)):
                mixing.m[row, channel, t] = drawn[channel]
    for channel, i in enumerate(mixing.states):
        excess = mixing.scales[row, channel, t] * (mixing.m[row, channel, t] - 1)
        if i == OBSERVATION:
            system.V[t] += excess
        else:
            system.W[regime_at(system, t), i, i] += excess
    return total


@kernel
def carry_each(packed: Packed, xs: Array, y: Array, mixing: Mixing, rng: np.random.Generator, terms: Array) -> int:
    """Fill ``terms`` (values, steps) for the last steps of the series, at which xs must have m = 1.

    The exponential of a row's sum so far is an unbiased estimate of the density of those observations, given the
    earlier ones and their m. Returns what ``forward`` does.
    """
    n = len(y)
    since = n - terms.shape[1]
    unseen, watched = np.full(n, np.nan), unwatched()
    for row in range(len(xs)):
        system = system_at(packed, xs[row])
        state, probe = first_state(system), first_state(system)
        tape, work = blank_tape(system, state, n, NO_MOMENTS, 0), workspace(system.G)
        taken = forward(system, y[:since], y[:0], state, tape, watched, work, FROM_THE_START, NO)
        for t in range(since, n):
            if taken < 0:
                return taken
            copy_state(state, probe)
            forward(system, unseen[: t + 1], y[:0], probe, tape, watched, work, t, NO)
            e, Q = y[t] - tape.steps[t + 1, s.FORECAST], tape.steps[t + 1, s.VARIANCE]
            terms[row, t - since] = _choose(system, t, e, Q, mixing, row, rng)
            taken = forward(system, y[: t + 1], y[:0], state, tape, watched, work, t, NO)
    return n


@helper
def _log_density(e: float, rest: float, S: float, dof: float) -> float:
    """Return the log density of a normal plus a Student-t, by the trapezoidal rule in log m.

    The same rule sums the prior, so its constant is not needed. Each side stops where nothing more could count.
    """
    half = dof / 2
    spacing = min(0.8 / np.sqrt(half), 0.6)
    ceiling = normal_log_density(e, max(e * e, rest, 1e-6 * S))
    total, mass = normal_log_density(e, rest + S), 1.0
    for side in (spacing, -spacing):
        for node in range(1, 100_000):
            prior = -half * (np.expm1(-node * side) + node * side)
            if prior < -_NEGLIGIBLE and not prior + ceiling > total - _NEGLIGIBLE:
                break
            mass += np.exp(prior)
            total = np.logaddexp(total, prior + normal_log_density(e, rest + S * np.exp(min(node * side, 600.0))))
    return total - np.log(mass)


@kernel
def _fill_log_densities(e: Array, rest: Array, S: Array, dof: Array, out: Array) -> None:
    for k in range(len(out)):
        is_known = np.isfinite(e[k] + rest[k] + S[k])
        out[k] = _log_density(e[k], rest[k], S[k], dof[k]) if is_known else np.nan


def log_densities(e: Array, rest: Array, S: Array, dof: Array) -> Array:
    """Return the log densities at e of a normal of variance ``rest``, plus a Student-t of squared scale S."""
    arrays = np.broadcast_arrays(e, np.maximum(rest, 0), S, dof)
    e, rest, S, dof = (np.array(array, float).ravel() for array in arrays)
    out = np.empty(len(e))
    _fill_log_densities(e, rest, S, dof, out)
    return out.reshape(arrays[0].shape)
