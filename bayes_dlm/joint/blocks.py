"""A component's share of the stacked system, in which each step is k steps with one observation each.

The state evolves into the first of those and keeps still through the rest. Each observation is divided by the scale of
its series, so that the kernel's tolerances suit them all; the states keep their own units.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dlm._support.arrays import Array
from bayes_dlm.components.component import Block, Component, Entry, Piece
from bayes_dlm.components.parameters import Formula
from bayes_dlm.joint.covariances import Covariance
from bayes_dlm.kalman.recursions.run import per_step
from bayes_dlm.series import Data


@dataclass(frozen=True, eq=False)
class Stacked(Data):
    """The observations of a frame, row by row, each over its series' scale."""

    steps: Data = field(kw_only=True)  # the frame's timeline and X
    scales: Array = field(kw_only=True)  # (k,)
    still: int = field(kw_only=True)  # the first steps, into which nothing evolves as the start is flat at the last
    firsts: Array = field(kw_only=True)  # (k,) the step of each series' first observation; -1 if that is past


_scaled: dict[Any, tuple[Callable[..., Any], Callable[..., Any]]] = {}


def _without_variance(formula: Formula) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return a formula that is proportional to its first need: for a value of 1, and for a matrix of values.

    Equal formulas get the same functions, so that a compiled graph is used again.
    """

    def for_one(xp: Any, *rest: Any, inner: Any = formula.function) -> Any:
        return inner(xp, 1.0, *rest)

    def for_matrix(xp: Any, cov: Any, *rest: Any, inner: Any = formula.function) -> Any:
        return inner(xp, cov, *(xp.expand_dims(value, (-2, -1)) for value in rest))

    return _scaled.setdefault((formula.function.__code__, formula.function.__defaults__), (for_one, for_matrix))


def _between_series(entry: Entry, size: int, weights: Array, formula: Formula) -> Entry:
    """Return an entry of one copy's matrix for each pair of copies that has a weight."""
    left, right = np.nonzero(weights)
    rows, columns = np.broadcast_arrays(np.atleast_1d(entry.rows), entry.columns)
    coefficient = np.broadcast_to(entry.coefficient, (*np.shape(entry.coefficient)[:-1], len(rows)))
    return Entry(
        entry.matrix,
        np.add.outer(size * left, rows).ravel(),
        np.add.outer(size * right, columns).ravel(),
        formula,
        np.kron(weights[left, right], coefficient),
        np.repeat(left * len(weights) + right, len(rows)) if formula.size > 1 else 0,
        entry.stride,
    )


def _copied_entries(block: Block, count: int, covariances: Mapping[str, Covariance]) -> Iterator[Entry]:
    """Yield the entries of so many copies. Those of a noise follow its covariance; the others are common."""
    for entry in block.entries:
        formula, weights = entry.formula, np.eye(count)
        if formula.needs and formula.needs[0] in covariances:
            weights, name = covariances[formula.needs[0]]
            for_one, for_matrix = _without_variance(formula)
            rest = formula.needs[1:]
            formula = Formula(rest, for_one) if name is None else Formula((name, *rest), for_matrix, count**2)
        if weights.any():
            yield _between_series(entry, block.F.shape[-1], weights, formula)


def _with_rests(block: Block, data: Stacked, has_prior: bool) -> Block:
    """Return the block with a further variant in which nothing happens, for all but the first observation of a step."""
    size = block.G.shape[-1]
    rest = max(len(block.G) if block.G.ndim == 3 else 1, np.max(block.variant, initial=0) + 1)
    variant = np.full((len(data.steps.y), len(data.scales)), rest)
    variant[:, 0] = block.variant
    variant[: 0 if has_prior else data.still] = rest

    def padded(values: Any, last: Array) -> Array:
        routine = values[:rest] if np.ndim(values) > last.ndim else values
        return np.concatenate([np.broadcast_to(routine, (rest, *last.shape)), last[None]])

    entries = [
        entry
        if entry.stride is None
        else entry._replace(coefficient=padded(entry.coefficient, 0.0 * np.ravel(entry.rows)))
        for entry in block.entries
    ]
    G, W = padded(block.G, np.eye(size)), padded(block.W, np.zeros((size, size)))
    return block._replace(G=G, W=W, entries=entries, variant=variant.ravel())


def _waiting(block: Block, data: Stacked, firsts: Array) -> Block:
    """Return flat copies of which each keeps still until the step in ``firsts``.

    There is a variant for each pair that occurs of one of the block's own and a set of copies that wait.
    """
    steps, size = np.arange(len(data.steps.y)), block.F.shape[-1]
    each_step = np.column_stack([block.variant * np.ones(len(steps), int), steps[:, None] <= firsts])
    pairs, variant = np.unique(np.vstack([np.zeros(1 + len(firsts), int), each_step]), axis=0, return_inverse=True)
    own, moves = pairs[:, 0], np.repeat(pairs[:, 1:] == 0, size // len(firsts), axis=1)
    both = moves[:, :, None] & moves[:, None]  # (variants, states, states)

    def in_variants(values: Any, ndim: int) -> Any:
        return values[own] if np.ndim(values) > ndim else values

    def held(entry: Entry) -> Entry:
        applies = both[:, entry.rows, entry.columns] & ((own == 0) | (entry.stride is not None))[:, None]
        return entry._replace(coefficient=in_variants(entry.coefficient, 1) * applies, stride=0)

    G, W = np.where(both, in_variants(block.G, 2), np.eye(size)), in_variants(block.W, 2) * both
    return block._replace(G=G, W=W, entries=list(map(held, block.entries)), variant=variant.ravel()[1:])


def _copies(block: Block, data: Stacked, covariances: Mapping[str, Covariance]) -> Block:
    """Return a copy of a block for each series, end to end."""
    count, size = len(data.scales), block.F.shape[-1]
    F = np.zeros((len(data.steps.y), count, count, size))
    each = np.arange(count)
    F[:, each, each] = np.atleast_2d(block.F)[:, None] / data.scales[:, None]

    def diagonal(matrix: Any) -> Any:
        return np.kron(np.eye(count), matrix) if np.ndim(matrix) else matrix

    return Block(
        F.reshape(len(data.y), count * size),
        diagonal(block.G),
        list(_copied_entries(block, count, covariances)),
        diagonal(block.W),
        block.variant,
        m0=np.tile(block.m0 * np.ones(size), count),
        C0=diagonal(block.C0),
    )


class _Stacked(Component):
    """What the stacked model holds in place of a component of the user's."""

    piece: Piece
    series: pd.Index
    waits: bool  # whether it starts with the first series that sees it, as its flat directions would not last so long

    def __init__(self, piece: Piece, series: pd.Index, **more: Any) -> None:
        self._set(name=piece.name, named=True, settings={}, slots={}, piece=piece, series=series, **more)
        self._set(_is_effect=piece.is_effect, _is_level=piece.is_level)

    def _has_prior(self) -> bool:
        return self.piece.has_prior

    def _stationary(self) -> bool:
        return self.piece.stationary


class Copies(_Stacked):
    """A component of which each series has its own."""

    covariances: Mapping[str, Covariance]  # by the name of each noise's variance

    @property
    def states(self) -> list[str]:
        """The names of the states, series by series."""
        return [f"{state}[{name}]" for name in self.series for state in self.piece.component.states]

    def _columns(self) -> Sequence[str]:
        return [str(name) for name in self.series]  # so that a message names the states, and with them the series

    def _stationary_states(self) -> Sequence[bool]:
        return list(self.piece.stationary_states) * len(self.series)

    def _block(self, data: Any) -> Block:
        block = _copies(self.piece.block(data.steps), data, self.covariances)
        return _with_rests(_waiting(block, data, data.firsts) if self.waits else block, data, self.piece.has_prior)


class Shared(_Stacked):
    """A component that is in every series, times its loading."""

    loadings: Array  # (k,) NaN for those in the parameter
    from_zero: Array  # the states that the series' own components could stand in for at the start

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return self.piece.component.states

    def _columns(self) -> Sequence[str]:
        return self.piece.columns

    def _stationary_states(self) -> Sequence[bool]:
        return self.piece.stationary_states

    def _block(self, data: Any) -> Block:
        block = self.piece.block(data.steps)
        block = block._replace(entries=list(_copied_entries(block, 1, {})))
        if self.waits:
            block = _waiting(block, data, data.firsts[self.loadings != 0].min(keepdims=True))
        design = per_step(np.atleast_2d(block.F), len(data.steps.y))[:, None] / data.scales[:, None]  # (n, k, states)
        is_learnt = np.isnan(self.loadings)
        entries = list(block.entries)
        is_term = np.nan_to_num(design) != 0
        is_term[0] = True  # a flat slope reaches y through a loading too, which the adjoint learns from this zero
        t, j, i = np.nonzero(is_term & is_learnt[:, None])
        if is_learnt.any():
            formula = Formula((f"{self.name}_loading",), size=int(is_learnt.sum()))
            entries.append(
                Entry(
                    "F", t * len(is_learnt) + j, i, formula, np.nan_to_num(design[t, j, i]), is_learnt.cumsum()[j] - 1
                )
            )
        F = np.where(self.loadings[:, None] == 0, 0.0, design * np.nan_to_num(self.loadings)[:, None])
        reach = np.abs(np.nan_to_num(design)).max(axis=0).min(axis=0) * is_learnt.all()
        stacked = block._replace(F=F.reshape(len(data.y), -1), entries=entries, reach=reach, from_zero=self.from_zero)
        return _with_rests(stacked, data, self.piece.has_prior)


class Errors(Component):
    """The observation errors of a step, as states, so that they may be correlated and any of them unseen."""

    series: pd.Index
    covariance: Covariance

    def __init__(self, series: pd.Index, covariance: Covariance) -> None:
        self._set(name="obs", named=True, settings={}, slots={}, series=series, covariance=covariance)

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return [f"obs[{name}]" for name in self.series]

    def _has_prior(self) -> bool:
        return True

    def _stationary(self) -> bool:
        return True

    def _block(self, data: Any) -> Block:
        white = Block(np.ones(1), np.zeros((1, 1)), [self._noise_on(0)])
        return _with_rests(_copies(white, data, {"obs_variance": self.covariance}), data, has_prior=True)
