"""Paths of the states for many values of the parameters, in one compiled call."""

import numpy as np

from bayes_dlm.kalman.conditional import condition, draw_first_mean
from bayes_dlm.kalman.ffbs import filter_means, sample_backwards
from bayes_dlm.kalman.jit import Array, kernel
from bayes_dlm.kalman.linalg import add, copy
from bayes_dlm.kalman.mean_correction import correct
from bayes_dlm.kalman.packed import PAST, fill, unpack
from bayes_dlm.kalman.simulate import draw_disturbances, propagate
from bayes_dlm.kalman.start import settle
from bayes_dlm.kalman.system import at


@kernel
def draw_paths(
    floats: Array, ints: Array, xs: Array, ys: Array, spreads: Array, ffbs: bool, rng: np.random.Generator, out: Array
) -> int:
    """Fill ``out`` (values, draws, n, p) for a packed model without discounts, by FFBS or by mean correction.

    xs is (values, k) and ys (values or 1, n). ``spreads`` (draws, n or 1) is the root of each draw's V over
    System.V. Returns what ``forward`` does.
    """
    for row in range(len(xs)):
        system, y, paths = unpack(fill(floats, ints, xs[row]), ints), ys[at(ys, row)], out[row]
        if ints[PAST]:
            settle(system, ints[PAST], system, row < 0)
        given = condition(system, y, ffbs)
        if given.taken < 0:
            return given.taken
        system, tape, work = given.system, given.tape, given.work
        first, shocks = np.empty((len(paths), paths.shape[2])), np.empty(given.basis.shape[1] - 1)
        for draw in range(len(paths)):
            for j in range(len(shocks)):
                shocks[j] = rng.standard_normal()
            draw_first_mean(given, spreads[draw, 0], shocks, first[draw])
        if ffbs:
            for draw in range(len(paths)):
                copy(first[draw : draw + 1], paths[draw])
            filter_means(system, y, tape, work, paths)
            sample_backwards(system, work, tape.R, tape.C[1:], spreads, rng, paths)
        else:
            v = np.empty((len(paths), len(y)))
            correct(system, y, tape, work, first, draw_disturbances(system, work, spreads, rng, v, paths), v, paths)
            for draw in range(len(paths)):
                add(1.0, first[draw], paths[draw, 0])
            propagate(system, work, paths)
    return out.shape[2]
