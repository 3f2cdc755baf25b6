"""A likelihood and its predictive draws, as functions of plain arrays: all that a PyTensor Op needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.entries import flat_prior
from bayes_dlm.kalman.entries.batch import normal_values
from bayes_dlm.kalman.entries.likelihood import entry_point
from bayes_dlm.kalman.recursions.packed import Packed
from bayes_dlm.kalman.routes.differenced import with_differences
from bayes_dlm.kalman.routes.unrolled import Pattern
from bayes_dlm.kalman.smoothing.replicates import replicate


@dataclass(frozen=True)
class Engine:
    """It can be hashed and pickled; the machine code is found again in each process."""

    entry_point: Callable[[], tuple[Callable[..., None], Any]]
    replicate: Callable[[Array, Array, Packed, int, np.random.Generator], Array]  # draws series like y, (draws, n)
    values: Callable[[Array, Array, Packed, int | None], Array]  # the log-likelihood at many x, on so many threads
    special: Any = None  # code made for one model: an unrolled Pattern, or a non-linear Evolution

    def address(self) -> int:
        """Return the address of the special code, or 0."""
        return 0 if self.special is None else self.special.address()

    def likelihood(self, y: Array, x: Array, packed: Packed) -> tuple[Array, Array, Array]:
        """Return the one-step terms (zero where unscored), and the gradients of their sum in y and in x."""
        given = [np.ascontiguousarray(array, float) for array in (y, x, packed.floats)]
        given.append(np.ascontiguousarray(packed.ints, np.int64))
        results = np.empty(len(y)), np.empty(len(y)), np.empty(len(x))
        call, _ = self.entry_point()
        call(*[array.ctypes.data for array in (*given, *results)], *map(len, given), self.address())
        return results


class Objective(NamedTuple):
    """A compiled likelihood, and the model as it takes it."""

    engine: Engine
    arrays: Packed

    def __call__(self, y: Array, x: Array) -> tuple[Array, Array, Array]:
        """Return the terms, and the gradients of their sum in y and in x."""
        return self.engine.likelihood(y, x, self.arrays)

    def values(self, y: Array, xs: Array, threads: int | None = None) -> Array:
        """Return the log-likelihood at each row of xs, and -inf where it cannot be evaluated."""
        y, xs = np.ascontiguousarray(y, float), np.ascontiguousarray(xs, float)
        return self.engine.values(y, xs, self.arrays, threads)


def normal_objective(packed: Packed) -> Objective:
    """Return the one-step densities of a normal model."""
    return Objective(Engine(entry_point, replicate, normal_values, Pattern.of(packed)), with_differences(packed))


def _replicate_joined(y: Array, x: Array, joined: Packed, draws: int, rng: np.random.Generator) -> Array:
    return replicate(y, x, flat_prior.model_of(joined), draws, rng)


FLAT_PRIOR_ENGINE = Engine(flat_prior.entry_point, _replicate_joined, flat_prior.values)
