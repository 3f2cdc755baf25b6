"""Particle filters for counts.

The first is guided by the normal model at the mode (Vihola, Helske and Franks, 2020). Its paths come from that model's
posterior, and their weights are the counts' probabilities over the pseudo-observations' densities. The mean weight is
an unbiased estimate of the likelihood over Laplace's. Until it first resamples, it is plain importance sampling.
"""

from typing import NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import helper, kernel, part
from bayes_dlm.kalman.counts.count_density import Counts, log_constant, log_kernel, peak
from bayes_dlm.kalman.counts.mode import Expansion, find_mode, pseudo_observations
from bayes_dlm.kalman.counts.twist import Twist, extend_paths, start_paths
from bayes_dlm.kalman.recursions.linalg import add, assign, clear, copy, dot, roots
from bayes_dlm.kalman.recursions.packed import Packed, system_at
from bayes_dlm.kalman.recursions.scratch import workspace
from bayes_dlm.kalman.recursions.sparse import advance
from bayes_dlm.kalman.recursions.system import System, at, regime_at

_CHECK_EVERY = 4  # steps
_FEWEST_EFFECTIVE = 0.5  # as a share of the particles; with fewer, it resamples
_CARRIERS = 8  # particles for each draw, in the filter that goes on from a fit
_WIDENING = 1.2


class Approximations(NamedTuple):
    """A row for each value of the parameters."""

    y: Array  # (values, n) the pseudo-observations
    V: Array  # (values, n)
    signal: Array  # (values, n) about which they were made
    rest: Array  # what the counts' log-likelihood has beyond theirs, by Laplace's method; NaN if no mode was found
    quick: Array  # that log-likelihood whole, up to a constant, from the twist
    correction: Array  # the log of the particles' estimate of the likelihood over that
    paths: Array  # (values, n or 1, p) a draw of the states, or of the last alone


@helper
def _normalise(log_weights: Array, weights: Array) -> tuple[float, float]:
    """Set weights that sum to 1; return the log of the mean weight, and the effective share of them."""
    top = -np.inf
    for value in log_weights:
        top = max(top, value)
    total = squares = 0.0
    for j in range(len(weights)):
        weights[j] = np.exp(log_weights[j] - top)
        total += weights[j]
    for j in range(len(weights)):
        weights[j] /= total
        squares += weights[j] ** 2
    return top + np.log(total / len(weights)), 1 / (squares * len(weights))


@helper
def pick(weights: Array, uniform: float, picks: Array) -> None:
    """Choose by systematic resampling, from weights that sum to 1."""
    source, reach = 0, weights[0]
    for j in range(len(picks)):
        while reach < (j + uniform) / len(picks) and source < len(weights) - 1:
            source += 1
            reach += weights[source]
        picks[j] = source


@helper
def _weigh(counts: Counts, phi: float, about: Expansion, t: int, signals: Array, log_weights: Array) -> None:
    """Add what log p(y_t | s) has beyond its expansion to second order."""
    y, size, centre = counts.y[t], counts.sizes[t], about.signal[t]
    height = log_kernel(counts.link, y, size, phi, centre)
    for j in range(len(log_weights)):
        offset = signals[j] - centre
        expanded = height + offset * (about.slope[t] - about.h[t] * offset / 2)
        log_weights[j] += log_kernel(counts.link, y, size, phi, signals[j]) - expanded


@helper
def _retrace(system: System, twist: Twist, moves: Array, parents: Array, last: int, path: Array) -> None:
    """Build the path of a last particle from the moves of its ancestors. Their positions replace ``parents[:, 0]``."""
    for t in range(len(path) - 1, -1, -1):
        last = parents[t, last]
        parents[t, 0] = last
    for t in range(len(path)):
        r = regime_at(system, t)
        assign(path[t - 1] if t else system.m0, path[t])
        advance(twist.work.G, r, path[t], twist.work.spare)
        add(1.0, system.shift[r], path[t])
        for row in range(twist.start[t], twist.start[t + 1]):
            add(moves[row, parents[t, 0]], twist.E[row, : path.shape[1]], path[t])


@part
def _correct(
    system: System, counts: Counts, phi: float, about: Expansion, count: int, rng: np.random.Generator, path: Array
) -> float:
    """Run ``count`` particles, a multiple of the lanes; return the log of the estimate, and draw one as the path.

    Their shocks come in opposite pairs, which cancels the third-order term, the largest, until they are resampled.
    """
    twist, n, p = about.twist, len(counts.y), len(system.unit)
    whole = len(path) == n
    X, before = np.zeros((p, count)), np.zeros((p, count))
    signals = np.zeros((1, count))
    moves = np.zeros((len(twist.z) if whole else p, count))
    parents = np.zeros((n if whole else 1, count), np.int64)
    log_weights, weights = np.zeros(count), np.zeros(count)
    start_paths(system, before)
    total = 0.0
    for t in range(n):
        first = twist.start[t] * whole
        for row in range(first, first + twist.start[t + 1] - twist.start[t]):
            for j in range(0, count, 2):
                moves[row, j] = shock = rng.standard_normal()
                moves[row, j + 1] = -shock
        extend_paths(system, twist, t, before, X, moves[first:], signals)
        if about.h[t] > 0:
            _weigh(counts, phi, about, t, signals[0], log_weights)
        log_mean, effective = _normalise(log_weights, weights) if t % _CHECK_EVERY == 0 else (0.0, 1.0)
        kept = parents[t * whole]
        if effective < _FEWEST_EFFECTIVE and t < n - 1:
            total += log_mean
            clear(log_weights)
            pick(weights, rng.random(), kept)
            for i in range(p):
                for j in range(count):
                    before[i, j] = X[i, kept[j]]
        else:
            copy(X, before)
            for j in range(count * whole):
                kept[j] = j

    total += _normalise(log_weights, weights)[0]
    chosen = np.zeros(1, np.int64)
    pick(weights, rng.random(), chosen)
    if whole:
        _retrace(system, twist, moves, parents, chosen[0], path)
    else:
        for i in range(p):
            path[0, i] = X[i, chosen[0]]
    return total


@kernel
def approximate_each(
    packed: Packed,
    xs: Array,
    phis: Array,
    counts: Counts,
    guess: Array,
    particles: int,
    rng: np.random.Generator,
    out: Approximations,
) -> None:
    """Fill ``out`` for a model without discounts. With no particles, the correction and the paths are left alone."""
    rests = np.zeros(len(counts.y))
    row = 0
    while row < len(xs):
        first = row
        system = system_at(packed, xs[row])
        about = find_mode(system, counts, phis[row], guess)
        same = True
        while same:
            own = pseudo_observations(counts, phis[row], about, out.y[row], out.V[row], rests)
            out.quick[row] = about.quick_loglik + own
            assign(about.signal, out.signal[row])
            out.rest[row] = 0.0 if about.converged else np.nan
            for rest in rests:
                out.rest[row] += rest
            if particles:
                out.correction[row] = _correct(system, counts, phis[row], about, particles, rng, out.paths[row])
            row += 1
            same = row < len(xs) and phis[row] == phis[first]
            for j in range(xs.shape[1] * same):
                same &= xs[row, j] == xs[first, j]


@part
def _carry(system: System, counts: Counts, phi: float, last: Array, rng: np.random.Generator, terms: Array) -> None:
    """Filter on from a state. Each signal is drawn given its own count, from a normal about their joint mode."""
    n, p = len(counts.y), len(last)
    work, factors = workspace(system.G), roots(system.W)
    X, moved = np.zeros((_CARRIERS, p)), np.zeros((_CARRIERS, p))
    gain, noise = np.zeros(p), np.zeros(p)
    log_weights, weights, kept = np.zeros(_CARRIERS), np.zeros(_CARRIERS), np.zeros(_CARRIERS, np.int64)
    for j in range(_CARRIERS):
        assign(last, X[j])
    for t in range(n - len(terms), n):
        r, F, y, size = regime_at(system, t), system.F[at(system.F, t)], counts.y[t], counts.sizes[t]
        for i in range(p):
            gain[i] = dot(F, system.W[r, i])
        q = dot(F, gain)
        for j in range(_CARRIERS):
            state = moved[j]
            assign(X[j], state)
            advance(work.G, r, state, work.spare)
            add(1.0, system.shift[r], state)
            f = dot(F, state)
            for i in range(p):
                noise[i] = rng.standard_normal() if factors[r, i, i] > 0 else 0.0
                state[i] += dot(noise[: i + 1], factors[r, i])
            log_weights[j] = 0.0
            if not np.isnan(y) and q > 1e-20:
                mode, sd = peak(counts.link, y, size, phi, f, q)
                shock = rng.standard_normal()
                signal = mode + _WIDENING * sd * shock
                add((signal - dot(F, state)) / q, gain, state)
                log_weights[j] = np.log(_WIDENING * sd / np.sqrt(q)) + (shock**2 - (signal - f) ** 2 / q) / 2
            if not np.isnan(y):
                log_weights[j] += log_kernel(counts.link, y, size, phi, dot(F, state))
        constant = 0.0 if np.isnan(y) else log_constant(counts.link, y, size, phi)
        terms[t - n + len(terms)] = constant + _normalise(log_weights, weights)[0]
        pick(weights, rng.random(), kept)
        for j in range(_CARRIERS):
            assign(moved[kept[j]], X[j])


@kernel
def carry_each(
    packed: Packed, xs: Array, phis: Array, counts: Counts, lasts: Array, rng: np.random.Generator, terms: Array
) -> None:
    """Fill ``terms`` (values, steps) for the last steps of the series, given the states just before them.

    The exponential of a row's sum so far is an unbiased estimate of the probability of those counts.
    """
    for row in range(len(xs)):
        _carry(system_at(packed, xs[row]), counts, phis[row], lasts[row], rng, terms[row])
