"""The likelihood of counts by Laplace's method, with its exact gradient, from the normal model's kernel.

It is the likelihood of the pseudo-observations of mode.py, times each count's probability over the density of its
pseudo-observation at the mode s. Only its log determinant changes with s to first order, with the slope
c_t = -P_t h'_t / 2, where P_t is the posterior variance of s_t. So the gradient is that of the normal model, plus that
of c's. As s = y + V ∂loglik/∂y, this last is the change in the normal gradient along V c. That gradient is quadratic in
y, so a central difference gives it exactly.

Here x has the unknowns of the system, then φ, then a last state which is ignored. The normal model's has the same
unknowns, and then V for each step.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import export, part, shared
from bayes_dlm.kalman.compiling.threads import cost, draw_on_threads, using_threads
from bayes_dlm.kalman.counts.count_density import Counts, derivatives, derivatives_in_phi, draw_counts, has_phi
from bayes_dlm.kalman.counts.mode import LEAST_CURVATURE, find_mode, pseudo_observations
from bayes_dlm.kalman.counts.particles import Approximations, approximate_each
from bayes_dlm.kalman.entries import flat_prior
from bayes_dlm.kalman.entries.batch import filter_each, normal_values
from bayes_dlm.kalman.entries.calling import SIGNATURE, c_arguments, c_entry, reject
from bayes_dlm.kalman.entries.engine import Engine
from bayes_dlm.kalman.entries.flat_prior import normal_terms
from bayes_dlm.kalman.entries.likelihood import admissible
from bayes_dlm.kalman.recursions.packed import STATES, Packed, system_at
from bayes_dlm.kalman.smoothing.replicates import replicate_system
from bayes_dlm.kalman.smoothing.simulate import in_chunks

# The ints that come before the packed models.
_LINK, _CORRECTED, _HELD_FLOATS, _HELD_INTS, _PREFIX = range(5)
_CHECKED = 16  # rows of a batch


class CountModel(NamedTuple):
    """A model of counts, as ``split`` finds it in the joined arrays."""

    counts: Counts
    held: Packed  # the normal model, with its flat states held still before the first observation
    normal: Packed  # the same as its likelihood takes it
    corrected: bool  # whether that is the likelihood of flat_prior.py


def join(link: int, sizes: Array, held: Packed, normal: Packed, corrected: bool) -> Packed:
    """Return the arrays that ``entry_point`` takes."""
    prefix = [link, corrected, len(held.floats), len(held.ints)]
    return Packed(np.r_[sizes, held.floats, normal.floats], np.r_[prefix, held.ints, normal.ints].astype(np.int64))


@shared
def split(y: Array, floats: Array, ints: Array) -> CountModel:
    """Undo ``join``. A count out of no trials is missing."""
    n = len(y)
    seen = y.copy()
    for t in range(n):
        if floats[t] == 0:
            seen[t] = np.nan
    floats_end, ints_end = n + ints[_HELD_FLOATS], _PREFIX + ints[_HELD_INTS]
    held = Packed(floats[n:floats_end], ints[_PREFIX:ints_end])
    normal = Packed(floats[floats_end:], ints[ints_end:])
    return CountModel(Counts(ints[_LINK], seen, floats[:n]), held, normal, ints[_CORRECTED] > 0)


@part
def _normal_terms(model: CountModel, y: Array, x: Array, terms: Array, y_bar: Array, x_bar: Array) -> None:
    normal_terms(model.corrected, c_arguments(y, x, model.normal, terms, y_bar, x_bar, 0))


@c_entry
def laplace_entry(y: Array, x: Array, joined: Packed, terms: Array, y_bar: Array, x_bar: Array, special: int) -> bool:
    """Find terms that sum to the log-likelihood, and its gradient in x. That in y is zero."""
    reject(terms, y_bar, x_bar)  # the gradients start at zero
    model = split(y, joined.floats, joined.ints)
    counts, n = model.counts, len(terms)
    k = len(x) - 1 - model.held.ints[STATES]
    phi = x[k]
    normal_x = np.ones(k + n)
    for j in range(k):
        normal_x[j] = x[j]
    system = system_at(model.held, normal_x)
    if not (admissible(system) and phi >= 0):
        return False
    about = find_mode(system, counts, phi, terms[:0])
    pseudo, V, rests = np.zeros(n), normal_x[k:], np.zeros(n)
    pseudo_observations(counts, phi, about, pseudo, V, rests)

    # The normal model at the pseudo-observations, and then with V c added to them and taken away.
    y_bars, x_bars, spare = np.zeros((3, n)), np.zeros((3, k + n)), np.zeros(n)
    _normal_terms(model, pseudo, normal_x, terms, y_bars[0], x_bars[0])
    leverage, move, raised, lowered = np.zeros(n), np.zeros(n), pseudo.copy(), pseudo.copy()
    for t in range(n):
        if about.h[t] > LEAST_CURVATURE:
            leverage[t] = 1 - V[t] * (y_bars[0, t] ** 2 - 2 * x_bars[0, k + t])  # P h = 1 - V D
            log_h_slope = derivatives(counts.link, counts.y[t], counts.sizes[t], phi, about.signal[t])[2]
            move[t] = -leverage[t] * V[t] * log_h_slope / 2
            raised[t] += move[t]
            lowered[t] -= move[t]
    _normal_terms(model, raised, normal_x, spare, y_bars[1], x_bars[1])
    _normal_terms(model, lowered, normal_x, spare, y_bars[2], x_bars[2])

    check = 0.0
    for j in range(k):
        x_bar[j] = x_bars[0, j] + (x_bars[1, j] - x_bars[2, j]) / 2
        check += x_bar[j]
    for t in range(n):
        terms[t] += rests[t]
        check += terms[t] + spare[t]
        if about.h[t] > 0 and has_phi(counts.link):
            direct, in_slope, in_log_h = derivatives_in_phi(counts.y[t], counts.sizes[t], phi, about.signal[t])
            shift = move[t] + V[t] * (y_bars[1, t] - y_bars[2, t]) / 2  # the posterior covariance of s, times c
            x_bar[k] += direct - leverage[t] * in_log_h / 2 + shift * in_slope
    return about.converged and np.isfinite(check + x_bar[k])


@cache
def entry_point() -> tuple[Callable[..., None], Any]:
    """Return the compiled likelihood, as Python and as numba call it."""
    flat_prior.entry_point()
    return export(laplace_entry, SIGNATURE)


def parts_of(model: CountModel, xs: Array) -> tuple[Array, Array, Array]:
    """Return the unknowns of the system, φ and the last state, for each row of xs."""
    k = xs.shape[1] - 1 - model.held.ints[STATES]
    return np.array(xs[:, :k], order="C"), xs[:, k].copy(), np.array(xs[:, k + 1 :], order="C")


def approximate(
    model: CountModel, xs: Array, particles: int = 0, rng: np.random.Generator | None = None, *, paths: bool = False
) -> Approximations:
    """Find the normal model for each row of xs. With particles, also correct it, and draw the last state or a path."""
    unknowns, phis, _ = parts_of(model, xs)
    count, n, p = len(xs), len(model.counts.y), int(model.held.ints[STATES])
    normal_xs = np.hstack([unknowns, np.ones((count, n))])
    shapes = [(n,), (n,), (n,), (), (), (), (n if paths else 1, p)]
    out = Approximations(*(np.zeros((count, *shape)) for shape in shapes))
    guess = approximate(model, np.median(xs, axis=0)[None]).signal[0] if particles and count else np.zeros(0)

    def job(share: slice, stream: np.random.Generator) -> None:
        own = Approximations(*(array[share] for array in out))
        approximate_each(model.held, normal_xs[share], phis[share], model.counts, guess, particles, stream, own)

    draw_on_threads(job, count, (8 + particles) * cost(count, n, p), rng or np.random.default_rng(0))
    return out


def normal_unknowns(model: CountModel, xs: Array, found: Approximations) -> Array:
    """Return the unknowns of those normal models."""
    return np.hstack([parts_of(model, xs)[0], found.V])


def _by_the_filter(model: CountModel, xs: Array, found: Approximations) -> Array:
    """Return Laplace's log-likelihoods."""
    plain = flat_prior.model_of(model.normal) if model.corrected else model.normal
    normal_xs = normal_unknowns(model, xs, found)
    total = found.rest + filter_each(plain, normal_xs, found.y).loglik
    if model.corrected:  # the determinants do not depend on the observations
        zeros = 0 * model.counts.y
        total += flat_prior.values(zeros, normal_xs, model.normal, None) - normal_values(zeros, normal_xs, plain, None)
    return total


def _by_the_twist(model: CountModel, xs: Array, found: Approximations) -> Array | None:
    """Return the same without filtering each row, if a sample of them shows that the twist has kept its digits."""
    rows = np.linspace(0, len(xs) - 1, _CHECKED).astype(int)
    offsets = _by_the_filter(model, xs[rows], Approximations(*(array[rows] for array in found))) - found.quick[rows]
    return found.quick + 0 * found.rest + offsets.mean() if np.ptp(offsets) < 1e-5 else None


def estimate(
    model: CountModel, xs: Array, particles: int = 0, rng: np.random.Generator | None = None
) -> tuple[Array, Array]:
    """Return the log-likelihood at each row of xs, and a last state: by Laplace's method, or corrected by particles."""
    logliks, lasts = np.empty(len(xs)), np.empty((len(xs), model.held.ints[STATES]))
    for rows in in_chunks(len(xs), 4 * len(model.counts.y)):
        found = approximate(model, xs[rows], particles, rng)
        is_worth_it = particles and len(found.y) > 4 * _CHECKED and not model.corrected
        with np.errstate(invalid="ignore"):
            total = _by_the_twist(model, xs[rows], found) if is_worth_it else None
            total = found.correction + (_by_the_filter(model, xs[rows], found) if total is None else total)
        logliks[rows] = np.where(np.isfinite(total), total, -np.inf)
        lasts[rows] = found.paths[:, 0]
    return logliks, lasts


def _values(y: Array, xs: Array, joined: Packed, threads: int | None) -> Array:
    if threads is None:
        return estimate(split(y, *joined), xs)[0]
    with using_threads(threads):
        return estimate(split(y, *joined), xs)[0]


def replicate_counts(model: CountModel, x: Array, learnt: Array | None, draws: int, rng: np.random.Generator) -> Array:
    """Draw series as ``replicate_system`` does. The first state comes from the normal model at the mode."""
    found = approximate(model, x[None])
    plain = flat_prior.model_of(model.normal) if model.corrected else model.normal
    system = plain.system(normal_unknowns(model, x[None], found)[0])
    signal = replicate_system(system, found.y[0], learnt, draws, rng, anew=system._replace(V=0 * system.V))
    return draw_counts(model.counts.link, model.counts.sizes, parts_of(model, x[None])[1], signal, rng)


def _replicate(y: Array, x: Array, joined: Packed, draws: int, rng: np.random.Generator) -> Array:
    return replicate_counts(split(np.array(y, float), *joined), x, None, draws, rng)


LAPLACE_ENGINE = Engine(entry_point, _replicate, _values)
