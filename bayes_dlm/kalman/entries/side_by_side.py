"""The likelihood of independent series as one function, so that a graph needs one node however many they are.

y holds the series row by row, and x holds their unknowns series by series. Each has its own packed model.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import export
from bayes_dlm.kalman.entries import flat_prior
from bayes_dlm.kalman.entries.calling import SIGNATURE, c_arguments, c_entry
from bayes_dlm.kalman.entries.engine import FLAT_PRIOR_ENGINE, Engine, Objective, normal_objective
from bayes_dlm.kalman.entries.flat_prior import normal_terms
from bayes_dlm.kalman.recursions.packed import Packed

# The joined ints begin with the number of series, then a row for each with these columns.
_FLOATS, _INTS, _IS_CORRECTED, _COLUMNS = range(4)


def side_by_side(objectives: Sequence[Objective]) -> Objective:
    """Return the sum of the likelihoods of normal models that have as many steps and unknowns as each other."""
    specials = {engine.special for engine, _ in objectives}
    table = [(*map(len, arrays), engine == FLAT_PRIOR_ENGINE) for engine, arrays in objectives]
    floats, ints = zip(*(arrays for _, arrays in objectives), strict=True)
    joined = Packed(np.concatenate(floats), np.concatenate([[len(table)], *table, *ints]).astype(np.int64))
    return Objective(Engine(entry_point, _replicate, _values, specials.pop() if len(specials) == 1 else None), joined)


def _each(y: Array, x: Array, joined: Packed) -> Iterator[tuple[Engine, Array, Array, Packed]]:
    """Undo that: yield each series' engine, values, unknowns (on the last axis of x) and model."""
    count = joined.ints[0]
    floats_from, ints_from = 0, 1 + count * _COLUMNS
    rows = joined.ints[1:ints_from].reshape(count, _COLUMNS)
    for row, series, own in zip(rows, y.reshape(-1, count).T, np.split(x, count, axis=-1), strict=True):
        packed = Packed(joined.floats[floats_from:][: row[_FLOATS]], joined.ints[ints_from:][: row[_INTS]])
        engine = FLAT_PRIOR_ENGINE if row[_IS_CORRECTED] else normal_objective(packed).engine
        yield engine, series.copy(), own.copy(), packed
        floats_from += row[_FLOATS]
        ints_from += row[_INTS]


def _replicate(y: Array, x: Array, joined: Packed, draws: int, rng: np.random.Generator) -> Array:
    found = [engine.replicate(series, own, packed, draws, rng) for engine, series, own, packed in _each(y, x, joined)]
    return np.stack(found, axis=-1).reshape(draws, -1)


def _values(y: Array, xs: Array, joined: Packed, threads: int | None) -> Array:
    return np.sum([engine.values(own, x, packed, threads) for engine, own, x, packed in _each(y, xs, joined)], axis=0)


@c_entry
def side_by_side_entry(
    y: Array, x: Array, joined: Packed, terms: Array, y_bar: Array, x_bar: Array, special: int
) -> bool:
    """Find the terms of each series in turn, and the gradient of their sum."""
    floats, ints = joined
    count = ints[0]
    steps, share = len(y) // count, len(x) // count
    series, logs, series_bar = np.empty(steps), np.empty(steps), np.empty(steps)

    floats_from = 0
    ints_from = 1 + count * _COLUMNS
    for k in range(count):
        row = ints[1 + k * _COLUMNS :]
        for t in range(steps):
            series[t] = y[t * count + k]
        model = Packed(floats[floats_from:][: row[_FLOATS]], ints[ints_from:][: row[_INTS]])
        own, own_bar = x[k * share :][:share], x_bar[k * share :]
        normal_terms(row[_IS_CORRECTED] > 0, c_arguments(series, own, model, logs, series_bar, own_bar, special))
        for t in range(steps):
            terms[t * count + k] = logs[t]
            y_bar[t * count + k] = series_bar[t]
        if logs[0] == -np.inf:
            return False
        floats_from += row[_FLOATS]
        ints_from += row[_INTS]
    return True


@cache
def entry_point() -> tuple[Callable[..., None], Any]:
    """Return the compiled likelihood, as Python and as numba call it."""
    flat_prior.entry_point()
    return export(side_by_side_entry, SIGNATURE)
