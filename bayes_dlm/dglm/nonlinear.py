"""A component that evolves by a function of the user's, linearised at every step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np

from bayes_dlm.series import Data
from bayes_dlm.spec.component import Block, Component
from bayes_dlm.spec.immutable import frozen_array


class NonLinear(Component):
    """States that follow θ_t = g(θ_(t-1), x_t) + w_t, in a `DGLM`. The Jacobian of g is derived for you.

    Parameters
    ----------
    g : callable
        ``g(state, x)`` takes PyTensor variables and returns the next state, as a vector or a list.
    F : array of shape (k,)
        How the k states enter the linear predictor.
    columns : str or sequence of str, optional
        The columns of X that make up x: a scalar for one name, and a vector for a sequence.
    states : sequence of str, optional
        Names for the states.
    sigma, variance : optional
        A tuple with one noise for each state, or one entry that each state takes.
    discount, name : optional
        As for `Level`.
    """

    default_name = "nonlinear"

    def __init__(
        self,
        g: Callable[..., Any] | None,
        F: Any,
        columns: str | Sequence[str] = (),
        *,
        states: Sequence[str] | None = None,
        sigma: Any = None,
        variance: Any = None,
        discount: Any = None,
        name: str | None = None,
    ) -> None:
        F = np.atleast_1d(frozen_array("F of NonLinear", F))
        names = tuple(
            map(str, [f"{name or self.default_name}_{k}" for k in range(len(F))] if states is None else states)
        )
        if F.shape != (len(names),):
            raise ValueError(f"F of NonLinear has shape {F.shape}, but there are {len(names)} states.")
        if g is not None and not callable(g):
            raise TypeError(f"g must be a function of the state and x, not {g!r}.")
        settings = {"g": g, "F": F, "columns": columns if isinstance(columns, str) else tuple(columns), "states": names}
        self._build(name, settings, sigma, variance, discount=discount)

    @property
    def states(self) -> list[str]:
        """The names of the states."""
        return list(self.settings["states"])

    def _noises(self) -> list[str]:
        return [f"{state.removeprefix(self.default_name + '_')}_" for state in self.states]

    def _columns(self) -> Sequence[str]:
        columns = self.settings["columns"]
        return [columns] if isinstance(columns, str) else columns

    def _memory(self) -> float:
        return 4.0 * len(self.states)

    def _block(self, data: Data) -> Block:
        noises = [self._noise_on(k, noise) for k, noise in enumerate(self._noises())]
        return Block(self.settings["F"], np.zeros((len(noises), len(noises))), noises)


@dataclass(frozen=True)
class Evolution:
    """g, acting on ``size`` states from ``first`` within a state of length ``total``."""

    g: Callable[..., Any]
    columns: str | tuple[str, ...]
    first: int
    size: int
    total: int

    def address(self, curvature: bool) -> int:
        """Return the address of a C function that writes g, its Jacobian and perhaps its second derivatives."""
        return _compile(self, curvature).address

    def locator(self) -> None:
        """Return nothing: a function has no name that holds from one process to the next."""


def _derivatives(evolution: Evolution, order: int, state: list[Any], x: Any) -> dict[tuple[int, ...], Any]:
    """Return g and its derivatives by their indices, leaving out those that are zero.

    They are taken in scalars, as graphs that index into vectors take minutes to compile.
    """
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.rewriting.utils import rewrite_graph

    moved = pt.as_tensor(evolution.g(pt.stack(state), x[0] if isinstance(evolution.columns, str) else x))
    ones = dict.fromkeys(state, 1.0) | {x: np.ones(x.type.shape)}
    shape = tuple(map(int, moved.shape.eval(ones, mode="FAST_COMPILE", on_unused_input="ignore")))
    if shape != (len(state),):
        raise ValueError(f"g must return one value for each of its {len(state)} states, but gave shape {shape}.")
    found: dict[tuple[int, ...], Any] = {
        (i,): value for i, value in enumerate(rewrite_graph([moved[i] for i in range(len(state))], clone=False))
    }
    for level in range(1, order + 1):
        for index, value in [item for item in found.items() if len(item[0]) == level]:
            slopes = pytensor.grad(value, state, disconnected_inputs="ignore", return_disconnected="None")
            found |= {(*index, j): slope for j, slope in enumerate(slopes) if slope is not None}
    return found


@cache  # compiled graphs hold these addresses for good
def _compile(evolution: Evolution, curvature: bool) -> Any:
    import pytensor
    import pytensor.tensor as pt

    p, first, width = (
        evolution.total,
        evolution.first,
        1 if isinstance(evolution.columns, str) else len(evolution.columns),
    )
    vector, x = (pt.tensor(shape=(size,), dtype="float64") for size in (p, width))
    state = [pt.dscalar() for _ in range(evolution.size)]
    found = _derivatives(evolution, 1 + curvature, state, x)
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
