"""A long forecast whose members are not kept, but computed again whenever they are needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.families.blocks import block_width, slices
from bayes_dlm.families.predictive import Predictive

Source = Callable[[int], Iterator[Predictive]]  # from the width of a block to the blocks, in order
Change = Callable[[Predictive, slice], Predictive]  # of a block, given its steps


def _mapped(source: Source, steps: int, change: Change, width: int) -> Iterator[Predictive]:
    return map(change, source(width), slices(steps, width))


def _by(method: str, values: Array, block: Predictive, steps: slice) -> Predictive:
    return getattr(block, method)(values[..., steps])


def _selected(source: Source, wanted: Array, width: int) -> Iterator[Predictive]:
    """Go through the steps that are wanted, gathered into whole blocks again."""
    held: Predictive | None = None
    for rows, block in zip(slices(len(wanted), width), source(width), strict=True):
        held = block.at(wanted[rows]) if held is None else held.followed_by(block.at(wanted[rows]))
        if held.shape[1] >= width:
            yield held.at(slice(width))
            held = held.at(slice(width, None))
    if held is not None and held.shape[1]:
        yield held


@dataclass(frozen=True, eq=False)
class Deferred:
    """It has more steps than fit in one block. Its methods are those of `Predictive`."""

    shape: tuple[int, int]
    blocks: Source
    dof: float  # of the heaviest tail

    is_clipped: ClassVar[bool] = False
    has_clipped_variance: ClassVar[bool] = False

    def at(self, wanted: Array) -> "Deferred | Predictive":
        """Return the forecasts of the steps where ``wanted`` is true."""
        members, steps = self.shape[0], int(wanted.sum())
        source = partial(_selected, self.blocks, wanted)
        if steps <= block_width(members):
            return next(source(block_width(members)))
        return replace(self, shape=(members, steps), blocks=source)

    def mapped(self, change: Change) -> "Deferred":
        """Return the forecasts after a change to each block."""
        return replace(self, blocks=partial(_mapped, self.blocks, self.shape[1], change))

    def shifted(self, added: Array) -> "Deferred":
        """Return the forecasts with ``added`` (members or 1, steps) on their means."""
        return self.mapped(partial(_by, "shifted", added))

    def scaled(self, factors: Array) -> "Deferred":
        """Return the forecasts of each step's value times its factor."""
        return self.mapped(partial(_by, "scaled", factors))

    def least_dof(self) -> float:
        """Return the degrees of freedom of the heaviest tail."""
        return self.dof

    @cached_property
    def _moments(self) -> Array:
        return np.array(Predictive.moments(self))  # type: ignore[arg-type]

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mixture's mean, its variance, and that of the signal."""
        mean, var, signal_var = self._moments.copy()
        return mean, var, signal_var

    # These already work in blocks, and so ask nothing else of the whole.
    below: ClassVar[Callable[..., Array]] = Predictive.below
    log_score: ClassVar[Callable[..., Array]] = Predictive.log_score
    quantile: ClassVar[Callable[..., Array]] = Predictive.quantile
