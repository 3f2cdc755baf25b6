"""A model as two flat arrays, with its unknown entries linear in a vector x.

``floats`` holds the system's arrays end to end, then one coefficient for each term. ``ints`` holds a
header, the system's integer arrays and its watch, then each term's position in ``floats`` and its index in x.
As the structure is data, one compiled graph serves all models with the same priors.
"""

from collections import namedtuple
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import NO, helper, kernel, part, shared, shared_inline, shared_view
from bayes_dlm.kalman.recursions.continuous import COLUMN, IN_G, MATRIX, ROW
from bayes_dlm.kalman.recursions.linalg import assign
from bayes_dlm.kalman.recursions.start import settle
from bayes_dlm.kalman.recursions.system import System
from bayes_dlm.kalman.recursions.watch import Watch

# The header begins with the sizes that the shapes below are made of.
ONE, TWO, STATES, DESIGN_ROWS, VARIANCE_ROWS, REGIMES, REGIME_ROWS, DISCOUNTED, DISCOUNTED_REGIMES = range(9)
WATCHED_IN_F, WATCHED_IN_G, UNKNOWNS_IN_G, SHARES, WATCHED_IN_W, LAGS, LAG_ROWS = range(9, 16)
THREE, FOUR, GAP_ROWS, GAPS, CURVES, UNSCALED_REGIMES = range(16, 22)
TERMS = 22
PAST = 23  # the steps of past noise in the start
NOISY_REGIMES = 24  # the regimes from this one on have no unknown in W
FLAT_PRIOR = 25  # whether the adjoint differentiates the likelihood under a flat prior; see flat_prior.py
HEADER = 26

# Every offset follows from these tables. The arrays are stored in their order.
_FLOATS = {
    "F": (DESIGN_ROWS, STATES),
    "V": (VARIANCE_ROWS,),
    "G": (REGIMES, STATES, STATES),
    "W": (REGIMES, STATES, STATES),
    "shift": (REGIMES, STATES),
    "inflate": (DISCOUNTED, STATES, STATES),
    "keep": (DISCOUNTED_REGIMES, STATES, STATES),
    "boost": (DISCOUNTED_REGIMES, STATES, STATES),
    "unscaled": (UNSCALED_REGIMES, STATES, STATES),
    "m0": (STATES,),
    "C0": (STATES, STATES),
    "unit": (STATES,),
    "learning": (TWO,),
    "gaps": (GAP_ROWS, GAPS),
    "curves": (CURVES, THREE),
}
_LAGS = {"lags": (LAG_ROWS, LAGS)}  # empty, but for the table of differenced.py
_INTS = {
    "regime": (REGIME_ROWS,),
    "block": (STATES,),
    "origin": (STATES,),
    "coefficient": (STATES,),
    "places": (CURVES, FOUR),
}
_WATCH = {
    "in_F": (WATCHED_IN_F,),
    "in_G": (WATCHED_IN_G,),
    "entries": (UNKNOWNS_IN_G, TWO),
    "shares": (SHARES, TWO),
    "in_W": (WATCHED_IN_W, TWO),
}

# The same, in forms that compiled code can read: each field's row, and the rows with their shapes padded.
_TABLE = _FLOATS | _LAGS | _INTS | _WATCH
_Rows = namedtuple("_Rows", list(_TABLE))  # type: ignore[misc]
_ROW: Any = _Rows(*map(np.int64, range(len(_TABLE))))
_SHAPES = np.array([(*shape, ONE, ONE)[:3] for shape in _TABLE.values()])
_FIRST_INT_ROW = len(_FLOATS | _LAGS)


class Term(NamedTuple):
    """``getattr(system, field)[where] += coefficient * x[source]``; the parts broadcast together."""

    field: str
    where: tuple
    source: Array | int
    coefficient: Array | float = 1.0


class Packed(NamedTuple):
    """The two arrays."""

    floats: Array
    ints: Array

    def system(self, x: Array) -> System:
        """Return the system for the given unknowns."""
        system = _views(fill(self.floats, self.ints, x), self.ints)
        if self.ints[PAST] and not settle(system, self.ints[PAST], system, False):
            raise ValueError("A component that starts from its stationary distribution is not stationary.")
        return system

    def known(self) -> System:
        """Return the system with its unknown entries left out."""
        return _views(self.floats, self.ints)

    def unknown(self) -> System:
        """Return a system whose float entries are 1 where they depend on x, and 0 elsewhere."""
        marks = np.zeros(len(self.floats))
        marks[terms_of(self.floats, self.ints)[0]] = 1
        return _views(marks, self.ints)

    def terms_in(self, field: str) -> Term:
        """Return the terms of one field of floats, with an array of indices for each of its axes."""
        position, source, coefficient = terms_of(self.floats, self.ints)
        span, shape = _places(tuple(self.ints[:TERMS].tolist()))[field]
        inside = (span.start <= position) & (position < span.stop)
        return Term(field, np.unravel_index(position[inside] - span.start, shape), source[inside], coefficient[inside])

    def with_lags(self, lags: Array) -> "Packed":
        """Return the model with a table that ``lags_of`` reads back."""
        ints = self.ints.copy()
        ints[[LAG_ROWS, LAGS]] = lags.shape
        return Packed(np.insert(self.floats, span_of(self.ints, "lags").start, lags.ravel()), ints)


@lru_cache(256)
def _places(sizes: tuple[int, ...]) -> dict[str, tuple[slice, tuple[int, ...]]]:
    """Return the span and the shape of each field, for the sizes at the start of a header."""
    header = np.array(sizes)
    return {
        field: (slice(*_span(header, row)), tuple(sizes[size] for size in shape))
        for row, (field, shape) in enumerate(_TABLE.items())
    }


def span_of(ints: Array, field: str) -> slice:
    """Return where a field lies in its flat array."""
    return _places(tuple(ints[:TERMS].tolist()))[field][0]


def _views(floats: Array, ints: Array) -> System:
    """Return what ``unpack`` does, which is slow when Python runs it."""
    places = _places(tuple(ints[:TERMS].tolist()))
    flat = dict.fromkeys(_FLOATS, floats) | dict.fromkeys(_INTS, ints)
    return System(**{field: array[places[field][0]].reshape(places[field][1]) for field, array in flat.items()})


def pack(system: System, terms: list[Term], past: int) -> Packed:
    """Flatten a system whose known entries are filled in, and the terms that give the rest."""
    header = np.zeros(HEADER, np.int64)
    header[ONE] = 1
    for field, shape in (_FLOATS | _INTS).items():
        header[list(shape)] = getattr(system, field).shape

    positions = []
    sources = []
    coefficients = []
    marks = system._replace(**{field: np.zeros(getattr(system, field).shape, bool) for field in _FLOATS})
    for term in terms:
        getattr(marks, term.field)[term.where] = True
        flat = span_of(header, term.field).start + np.ravel_multi_index(term.where, getattr(system, term.field).shape)
        position, source, coefficient = np.broadcast_arrays(flat, term.source, term.coefficient)
        positions.append(position.ravel())
        sources.append(source.ravel())
        coefficients.append(coefficient.ravel())
    unknown_in_G = system.places[marks.curves.any(axis=1) & (system.places[:, MATRIX] == IN_G)]
    marks.G[0, unknown_in_G[:, ROW], unknown_in_G[:, COLUMN]] = True
    watch = Watch.of(marks)
    for field, shape in _WATCH.items():
        header[list(shape)] = getattr(watch, field).shape
    header[TERMS] = sum(map(len, positions))
    header[PAST] = past
    header[NOISY_REGIMES] = np.flatnonzero(marks.W.any(axis=(1, 2))).max(initial=-1) + 1

    floats = np.concatenate([*(getattr(system, field).ravel() for field in _FLOATS), *coefficients])
    structure = [*(getattr(system, field).ravel() for field in _INTS), *(array.ravel() for array in watch)]
    return Packed(floats, np.concatenate([header, *structure, *positions, *sources]).astype(np.int64))


@shared_inline
def terms_of(floats: Array, ints: Array) -> tuple[Array, Array, Array]:
    """Return the position, index in x and coefficient of every term."""
    count = ints[TERMS]
    end = len(ints)
    return ints[end - 2 * count : end - count], ints[end - count :], floats[len(floats) - count :]


@helper
def _add_terms(floats: Array, ints: Array, x: Array, out: Array) -> None:
    position, source, coefficient = terms_of(floats, ints)
    for k in range(len(position)):
        out[position[k]] += coefficient[k] * x[source[k]]


@helper
def fill_into(floats: Array, ints: Array, x: Array, out: Array) -> None:
    """Set ``out`` to ``floats`` with the terms added in."""
    assign(floats, out)
    _add_terms(floats, ints, x, out)


@kernel
def fill(floats: Array, ints: Array, x: Array) -> Array:
    """Return a copy of ``floats`` with the terms added in. It is complex if x is."""
    filled = np.empty(len(floats), x.dtype)
    for k in range(len(floats)):
        filled[k] = floats[k]
    _add_terms(floats, ints, x, filled)
    return filled


# Inlining lets the offsets be worked out from the table when the code is compiled.
@shared_inline
def _span(ints: Array, row: int) -> tuple[int, int]:
    """Return where the array in a row of the table begins and ends."""
    is_int = row >= _FIRST_INT_ROW
    begin = end = HEADER if is_int else 0
    for k in range(_FIRST_INT_ROW if is_int else 0, row + 1):
        begin = end
        end += ints[_SHAPES[k, 0]] * ints[_SHAPES[k, 1]] * ints[_SHAPES[k, 2]]
    return begin, end


@shared_view
def _vector(values: Array, ints: Array, row: int) -> Array:
    begin, end = _span(ints, row)
    return values[begin:end]


@shared_view
def _matrix(values: Array, ints: Array, row: int) -> Array:
    return _vector(values, ints, row).reshape((ints[_SHAPES[row, 0]], ints[_SHAPES[row, 1]]))


@shared_view
def _stack(values: Array, ints: Array, row: int) -> Array:
    return _vector(values, ints, row).reshape((ints[_SHAPES[row, 0]], ints[_SHAPES[row, 1]], ints[_SHAPES[row, 2]]))


@shared
def unpack(floats: Array, ints: Array) -> System:
    """Return the system as views of the flat arrays."""
    return System(
        F=_matrix(floats, ints, _ROW.F),
        V=_vector(floats, ints, _ROW.V),
        G=_stack(floats, ints, _ROW.G),
        W=_stack(floats, ints, _ROW.W),
        shift=_matrix(floats, ints, _ROW.shift),
        inflate=_stack(floats, ints, _ROW.inflate),
        keep=_stack(floats, ints, _ROW.keep),
        boost=_stack(floats, ints, _ROW.boost),
        unscaled=_stack(floats, ints, _ROW.unscaled),
        m0=_vector(floats, ints, _ROW.m0),
        C0=_matrix(floats, ints, _ROW.C0),
        unit=_vector(floats, ints, _ROW.unit),
        learning=_vector(floats, ints, _ROW.learning),
        gaps=_matrix(floats, ints, _ROW.gaps),
        curves=_matrix(floats, ints, _ROW.curves),
        regime=_vector(ints, ints, _ROW.regime),
        block=_vector(ints, ints, _ROW.block),
        origin=_vector(ints, ints, _ROW.origin),
        coefficient=_vector(ints, ints, _ROW.coefficient),
        places=_matrix(ints, ints, _ROW.places),
    )


@part
def watch_of(ints: Array) -> Watch:
    """Return the watch as views of the flat array."""
    return Watch(
        in_F=_vector(ints, ints, _ROW.in_F),
        in_G=_vector(ints, ints, _ROW.in_G),
        entries=_matrix(ints, ints, _ROW.entries),
        shares=_matrix(ints, ints, _ROW.shares),
        in_W=_matrix(ints, ints, _ROW.in_W),
    )


@part
def lags_of(floats: Array, ints: Array) -> Array:
    """Return the table that ``Packed.with_lags`` put in; it has no rows otherwise."""
    return _matrix(floats, ints, _ROW.lags)


@part
def system_at(packed: Packed, x: Array) -> System:
    """Return the system for the given unknowns, in compiled code."""
    filled = np.empty(len(packed.floats))
    fill_into(packed.floats, packed.ints, x, filled)
    system = unpack(filled, packed.ints)
    if packed.ints[PAST]:
        settle(system, packed.ints[PAST], system, NO)
    return system
