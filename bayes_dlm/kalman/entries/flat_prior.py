"""The likelihood for estimating F or G under a flat start.

Let X be the design of the flat states (see design.py), and X_d its first d independent rows. The one-step
densities multiply to L |det X_d|, where L is the likelihood under a flat prior. When X has free parameters,
that determinant is a hidden prior on them. L itself has a pole wherever X loses rank. So they are estimated by

    L |X'X|^(1/2) / Π_b |Z_b'Z_b|^(1/2)

The numerator is the marginal likelihood of Francke, Koopman and de Vos (2010), which has no pole but rewards
columns that explode. Z_b is the design of component b on its own, which grows in the same way and never loses
rank. So the product is L where the components are orthogonal, and stays finite where they are collinear.

Each determinant is the likelihood of a model without noise, so one kernel gives them all, with their gradients.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import export, kernel, linked, part
from bayes_dlm.kalman.entries import likelihood
from bayes_dlm.kalman.entries.batch import normal_values
from bayes_dlm.kalman.entries.calling import SIGNATURE, c_arguments, c_entry
from bayes_dlm.kalman.recursions.design import carrying_states, flat_states, regression, regression_on
from bayes_dlm.kalman.recursions.packed import FLAT_PRIOR, Packed, Term, pack, terms_of, unpack
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.kalman.recursions.system import System

# With this V and y = 0, the log-likelihood of a regression is log |det X_d| - log |X'X| / 2.
_V = 1 / (2 * np.pi)
# The joined ints begin with the number of factors, then a row for each with these columns.
_FLOATS, _INTS, _POWER, _ROWS_A_STEP, _ALWAYS_SEEN, _COLUMNS = range(6)
_one_step_terms = linked(likelihood.entry, SIGNATURE)


class Growth(NamedTuple):
    """The states of a component whose size over time depends on G, and how Z_b sees them.

    Z_b has the component's own F if no G can hide a state from that, and otherwise sees each state directly.
    """

    states: Array
    observable: bool


class _Factor(NamedTuple):
    packed: Packed
    power: int = 1
    rows_a_step: int = 1
    always_seen: int = 0  # rows from the first observation on that count even where y is missing


def _with_terms(system: System, model: Packed, states: Array, *fields: str) -> Packed:
    """Pack a regression on some of a model's states, with the model's unknowns in the given fields."""
    position, source, coefficient = terms_of(*model)
    places = regression_on(unpack(np.arange(len(model.floats), dtype=float), model.ints), states)
    terms = []
    for field in fields:
        old = getattr(places, field).astype(int)
        new = np.full(len(model.floats), -1)
        new[old.ravel()] = np.arange(old.size)
        kept = new[position] >= 0
        terms.append(Term(field, np.unravel_index(new[position[kept]], old.shape), source[kept], coefficient[kept]))
    return pack(system, [term for term in terms if len(term.where[0])], 0)


def _own_design(model: Packed, growth: Growth, n: int) -> _Factor:
    system = regression_on(model.known(), growth.states, _V)
    size = len(growth.states)
    if growth.observable:
        return _Factor(_with_terms(system, model, growth.states, "G", "curves"), always_seen=size)
    # A row for each state at each step; the extra regime holds the states still between those rows.
    regime = np.full((n, size), len(system.G))
    regime[:, 0] = per_step(system.regime, n)
    F = np.tile(np.eye(size), (n, 1))
    G = np.concatenate([system.G, np.eye(size)[None]])
    system = regression(F, G, regime.ravel(), np.ones(size), _V)
    return _Factor(_with_terms(system, model, growth.states, "G"), rows_a_step=size)


def join(model: Packed, growths: Sequence[Growth], n: int) -> Packed:
    """Return the arrays that ``entry_point`` takes: the model of n steps, then those of the determinants."""
    system = model.known()
    states = carrying_states(system)
    design = _with_terms(regression_on(system, states, _V), model, states, "F", "G", "curves")
    factors = [_Factor(Packed(model.floats, model.ints.copy())), _Factor(design, power=-1)]
    factors += [_own_design(model, growth, n) for growth in growths]
    for factor in factors:
        factor.packed.ints[FLAT_PRIOR] = True  # the determinants of X_d cancel, and their gradients lose digits
    table = [(len(packed.floats), len(packed.ints), *rest) for packed, *rest in factors]
    floats, ints = zip(*(factor.packed for factor in factors), strict=True)
    return Packed(np.concatenate(floats), np.concatenate([[len(factors)], *table, *ints]).astype(np.int64))


def _factors(joined: Packed) -> Iterator[tuple[Packed, Array]]:
    """Undo ``join``: yield each factor's model, and its row of the table."""
    floats_from = 0
    ints_from = 1 + joined.ints[0] * _COLUMNS
    for row in joined.ints[1:ints_from].reshape(-1, _COLUMNS):
        yield Packed(joined.floats[floats_from:][: row[_FLOATS]], joined.ints[ints_from:][: row[_INTS]]), row
        floats_from += row[_FLOATS]
        ints_from += row[_INTS]


def model_of(joined: Packed) -> Packed:
    """Return the model that ``join`` was given."""
    return next(_factors(joined))[0]


def moves(model: Packed) -> bool:
    """Return whether X depends on the unknowns."""
    marks = model.unknown()
    states = flat_states(marks)
    return bool(marks.F[:, states].any() or marks.G[:, states].any())


@kernel
def _zeros_like(y: Array, first: int, row: Array) -> Array:
    """Return the series for a determinant: zero where y is observed, and missing elsewhere."""
    series = np.empty(len(y) * row[_ROWS_A_STEP])
    for k in range(len(series)):
        t = k // row[_ROWS_A_STEP]
        series[k] = np.nan if np.isnan(y[t]) and not first <= t < first + row[_ALWAYS_SEEN] else 0.0
    return series


def values(y: Array, xs: Array, joined: Packed, threads: int | None) -> Array:
    """Return what the terms of ``entry_point`` sum to, at each row of xs."""
    first = int(np.isnan(y).argmin())
    total = np.zeros(len(xs))
    for k, (packed, row) in enumerate(_factors(joined)):
        logs = normal_values(_zeros_like(y, first, row) if k else y, xs, packed, threads)
        total += np.where(np.isfinite(logs), row[_POWER] * logs, -np.inf)
    return total


@c_entry
def flat_prior_entry(
    y: Array, x: Array, joined: Packed, terms: Array, y_bar: Array, x_bar: Array, special: int
) -> bool:
    """Find the one-step terms, and add the log of the determinants to that of the first observation."""
    floats, ints = joined
    first = 0
    while first < len(y) - 1 and np.isnan(y[first]):
        first += 1

    floats_from = 0
    ints_from = 1 + ints[0] * _COLUMNS
    for k in range(ints[0]):
        row = ints[1 + k * _COLUMNS :]
        series = y if k == 0 else _zeros_like(y, first, row)
        logs, series_bar = (terms, y_bar) if k == 0 else (np.empty(len(series)), np.empty(len(series)))
        slope = x_bar if k == 0 else np.empty(len(x))
        factor = Packed(floats[floats_from:][: row[_FLOATS]], ints[ints_from:][: row[_INTS]])
        _one_step_terms(*c_arguments(series, x, factor, logs, series_bar, slope, special))
        total = 0.0
        for t in range(len(series)):
            total += logs[t]
        if not np.isfinite(total):
            return False
        if k > 0:
            terms[first] += row[_POWER] * total
            for j in range(len(x)):
                x_bar[j] += row[_POWER] * slope[j]
        floats_from += row[_FLOATS]
        ints_from += row[_INTS]
    return True


_corrected_terms = linked(flat_prior_entry, SIGNATURE)


@part
def normal_terms(corrected: bool, arguments: tuple) -> None:
    """Call this likelihood, or the plain one, with some ``c_arguments``. ``entry_point`` must have exported them."""
    if corrected:
        _corrected_terms(*arguments)
    else:
        _one_step_terms(*arguments)


@cache
def entry_point() -> tuple[Callable[..., None], Any]:
    """Return the compiled likelihood, as Python and as numba call it."""
    likelihood.entry_point()
    return export(flat_prior_entry, SIGNATURE)
