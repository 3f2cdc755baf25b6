"""Working through a long forecast a block of steps at a time, so that few numbers are held at once."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

MOST_NUMBERS = 2**20  # in one array of a block, which has a row for each member of the mixture

Method = TypeVar("Method", bound=Callable[..., Any])


def block_width(members: int) -> int:
    """Return the number of steps in a block."""
    return max(MOST_NUMBERS // max(members, 1), 1)


def slices(steps: int, width: int) -> Iterator[slice]:
    """Go through the steps, so many at a time."""
    return (slice(start, min(start + width, steps)) for start in range(0, steps, width))


def by_blocks(method: Method) -> Method:
    """Make a method of a distribution work on one block of steps at a time, if there are several.

    The distribution has a ``shape``, (members, steps), and gives its ``blocks(width)`` in order. Each argument is a
    number or has a value for each step. The result is an array over the steps, or a tuple of them.
    """

    @wraps(method)
    def in_blocks(self: Any, *arguments: Any) -> Any:
        members, steps = self.shape
        if steps <= (width := block_width(members)):
            return method(self, *arguments)
        parts = [
            method(block, *(value[..., rows] if np.shape(value)[-1:] == (steps,) else value for value in arguments))
            for rows, block in zip(slices(steps, width), self.blocks(width), strict=True)
        ]
        joined = np.concatenate(parts, axis=-1)
        return tuple(joined) if isinstance(parts[0], tuple) else joined

    return cast(Method, in_blocks)
