"""Paths of the states for many values of the parameters. Each method has a kernel, so that only one is compiled."""

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm._support.messages import warn
from bayes_dlm.kalman.compiling.jit import helper, kernel, part
from bayes_dlm.kalman.compiling.threads import cost, draw_on_threads, rows_of
from bayes_dlm.kalman.recursions.linalg import add, copy
from bayes_dlm.kalman.recursions.packed import Packed, pack, system_at
from bayes_dlm.kalman.recursions.run import check_taken
from bayes_dlm.kalman.recursions.system import EVERY_STEP, NO_MOMENTS, System, at
from bayes_dlm.kalman.smoothing.conditional import Conditional, condition, draw_first_mean
from bayes_dlm.kalman.smoothing.ffbs import filter_means, sample_backwards
from bayes_dlm.kalman.smoothing.mean_correction import correct, magnifies
from bayes_dlm.kalman.smoothing.simulate import draw_disturbances, propagate

# The pivots of R, as shares of their variances, below which FFBS may go wrong, and below which it often does.
_FRAIL = 1e-8
_BROKEN = 1e-11


@helper
def repeats(xs: Array, ys: Array, row: int) -> int:
    """Return how many rows in a run, from this one on, have the same model and series, as in a Metropolis chain."""
    for later in range(row + 1, len(xs)):
        same = len(ys) == 1
        for j in range(xs.shape[1]):
            same &= xs[later, j] == xs[row, j]
        if not same:
            return later - row
    return len(xs) - row


@part
def _first_means(given: Conditional, spreads: Array, rng: np.random.Generator) -> Array:
    """Draw the prior mean of θ_1 for each path."""
    first = np.empty((len(spreads), len(given.columns)))
    shocks = np.empty(given.basis.shape[1] - 1)
    for draw in range(len(first)):
        for j in range(len(shocks)):
            shocks[j] = rng.standard_normal()
        draw_first_mean(given, spreads[draw, 0], shocks, first[draw])
    return first


@kernel
def by_ffbs(
    packed: Packed, xs: Array, ys: Array, spreads: Array, rng: np.random.Generator, out: Array, pivots: Array
) -> int:
    """Fill ``out`` (values, draws, n, p) for a packed model without discounts.

    xs is (values, k) and ys (values or 1, n). ``spreads`` (values or 1, draws, n or 1) is the root of each draw's V
    over System.V. ``pivots`` gets what ``sample_backwards`` returns for each value. Returns what ``forward`` does.
    """
    for row in range(len(xs)):
        y, paths, own = ys[at(ys, row)], out[row], spreads[at(spreads, row)]
        given = condition(system_at(packed, xs[row]), y, EVERY_STEP)
        if given.taken < 0:
            return given.taken
        first = _first_means(given, own, rng)
        for draw in range(len(paths)):
            copy(first[draw : draw + 1], paths[draw])
        filter_means(given.system, y, given.tape, given.work, paths)
        tape = given.tape
        pivots[row] = sample_backwards(given.system, given.work, tape.R, tape.C[1:], own, rng, paths)
    return out.shape[2]


@kernel
def by_mean_correction(
    packed: Packed, xs: Array, ys: Array, spreads: Array, rng: np.random.Generator, out: Array
) -> int:
    """Do the same by mean correction."""
    v = np.empty((out.shape[1], out.shape[2]))
    row = 0
    while row < len(xs):
        y = ys[at(ys, row)]
        given = condition(system_at(packed, xs[row]), y, NO_MOMENTS)
        if given.taken < 0:
            return given.taken
        count = repeats(xs, ys, row)
        for alike in range(row, row + count):
            paths, own = out[alike], spreads[at(spreads, alike)]
            first = _first_means(given, own, rng)
            R = draw_disturbances(given.system, given.work, own, rng, v, paths)
            correct(given.system, y, given.tape, given.work, first, R, v, paths)
            for draw in range(len(paths)):
                add(1.0, first[draw], paths[draw, 0])
            propagate(given.system, given.work, paths)
        row += count
    return out.shape[2]


def _draw(
    packed: Packed, xs: Array, ys: Array, spreads: Array, ffbs: bool, rng: np.random.Generator, out: Array
) -> None:
    """Draw by either method. Where R is too nearly singular for FFBS to divide by, mean correction stands in."""
    if not ffbs:
        return check_taken(by_mean_correction(packed, xs, ys, spreads, rng, out))
    pivots = np.ones(len(xs))
    check_taken(by_ffbs(packed, xs, ys, spreads, rng, out, pivots))
    for row in np.flatnonzero(pivots < _FRAIL):
        one = slice(row, row + 1)
        if spreads.shape[2] == 1 and not magnifies(packed.system(xs[row]), ys.shape[1]):
            check_taken(by_mean_correction(packed, xs[one], rows_of(ys, one), rows_of(spreads, one), rng, out[one]))
        elif pivots[row] < _BROKEN:
            warn(
                "The states are so nearly collinear that their draws may have the wrong spread. Remove a coefficient "
                "that is nearly zero, or compare the draws with smooth."
            )


def draw_for_system(system: System, y: Array, spreads: Array, ffbs: bool, rng: np.random.Generator, out: Array) -> None:
    """Fill ``out`` (draws, n, p) for one system."""
    _draw(pack(system, [], 0), np.zeros((1, 0)), y[None].copy(), spreads[None], ffbs, rng, out[None])


def draw_for_each(
    packed: Packed, xs: Array, ys: Array, ffbs: bool, rng: np.random.Generator, out: Array, spreads: Array | None = None
) -> None:
    """Fill ``out`` (values, draws, n, p), sharing the values among threads. Only a learnt V needs ``spreads``."""
    xs = np.ascontiguousarray(xs)
    sizes = np.ones((1, out.shape[1], 1)) if spreads is None else spreads

    def job(share: slice, stream: np.random.Generator) -> None:
        _draw(packed, xs[share], rows_of(ys, share), rows_of(sizes, share), ffbs, stream, out[share])

    draw_on_threads(job, len(xs), 4 * cost(len(xs), *out.shape[2:]), rng)
