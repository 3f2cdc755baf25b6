"""The g of a NonLinear component: differentiated and compiled."""

from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np

from bayes_dlm._support.caches import despite_pytensors_cache
from bayes_dlm.components.symbolic import using_pytensor
from bayes_dlm.components.transition import Transition


@dataclass(frozen=True)
class Evolution:
    """g, acting on the states from ``first`` within a state of length ``total``.

    Two are equal if they compute the same, so the copies of g that reach a worker share their compiled code.
    """

    g: Transition = field(compare=False)
    first: int
    total: int
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "digest", self.g.digest)

    def address(self, curvature: bool = True) -> int:
        """Return the address of a C function that writes g, its Jacobian and perhaps its second derivatives."""
        key = self, curvature
        if key not in _compiled:
            with using_pytensor():
                if key not in _compiled:  # another thread may have compiled it during the wait
                    _compiled[key] = despite_pytensors_cache(lambda: _compile(self, curvature))
        return _compiled[key].address

    def locator(self) -> None:
        """Return nothing: the code has no linker symbol, so graphs that call it are not cached on disk."""


_compiled: dict[tuple[Evolution, bool], Any] = {}  # never emptied: compiled graphs hold these addresses


def _derivatives(moved: Any, state: list[Any], order: int) -> dict[tuple[int, ...], Any]:
    """Return g and its derivatives by their indices, leaving out those that are zero.

    They are taken in scalars, as graphs that index into vectors take minutes to compile.
    """
    import pytensor
    from pytensor.graph.rewriting.utils import rewrite_graph

    values = rewrite_graph([moved[i] for i in range(len(state))], clone=False)
    found: dict[tuple[int, ...], Any] = {(i,): value for i, value in enumerate(values)}
    for level in range(1, order + 1):
        for index, value in [item for item in found.items() if len(item[0]) == level]:
            slopes = pytensor.grad(value, state, disconnected_inputs="ignore", return_disconnected="None")
            found |= {(*index, j): slope for j, slope in enumerate(slopes) if slope is not None}
    return found


def _compile(evolution: Evolution, curvature: bool) -> Any:
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.basic import clone

    inputs, traced = evolution.g.graph
    (*state, x), (moved,) = clone(inputs, [traced])  # rewriting changes a graph in place
    found = _derivatives(moved, state, 1 + curvature)

    p, first = evolution.total, evolution.first
    (width,) = x.type.shape
    vector = pt.tensor(shape=(p,), dtype="float64")
    picks = {scalar: vector[first + k] for k, scalar in enumerate(state)}
    function = pytensor.function(
        [vector, x], pt.stack(list(found.values())), givens=picks, mode="NUMBA", on_unused_input="ignore"
    ).vm.jit_fn
    begins = {1: 0, 2: p, 3: p + p * p}  # of g, its Jacobian and its second derivatives
    places = np.array(
        [begins[len(index)] + np.ravel_multi_index(np.add(index, first), (p,) * len(index)) for index in found]
    )

    def call(state: Any, x: Any, out: Any) -> None:
        values = function(numba.carray(state, p, np.float64), numba.carray(x, width, np.float64))[0]
        target = numba.carray(out, p + p**2 + p**3, np.float64)
        for k in range(len(places)):
            target[places[k]] = values[k]

    return numba.cfunc(numba.void(*[numba.types.voidptr] * 3))(call)
