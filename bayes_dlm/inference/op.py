"""The PyTensor Ops: the likelihood with its gradient, and draws of a series."""

from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Second

from bayes_dlm._support.caches import check_pytensors_cache
from bayes_dlm.kalman.entries.engine import Engine
from bayes_dlm.kalman.recursions.packed import Packed

_equal_weights = CheckAndRaise(ValueError, "A DLM has a gradient only for the sum of its one-step terms.")


class _EngineOp(Op):
    __props__ = ("engine",)

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def __str__(self) -> str:
        return type(self).__name__


def _inputs(y: Any, x: Any, floats: Any, ints: Any) -> list[Any]:
    return [*(pt.cast(pt.as_tensor(v), "float64") for v in (y, x, floats)), pt.cast(pt.as_tensor(ints), "int64")]


class Likelihood(_EngineOp):
    """Maps y (n,), the unknowns x (k,) and a packed model to the one-step terms (n,).

    The same call gives the gradients of their sum in y and x, as two more outputs.
    """

    def make_node(self, *given: Any) -> Apply:
        """Build the node."""
        inputs = _inputs(*given)
        return Apply(self, inputs, [inputs[0].type(), inputs[0].type(), inputs[1].type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Evaluate outside the numba back end."""
        y, x, floats, ints = inputs
        for cell, value in zip(outputs, self.engine.likelihood(y, x, Packed(floats, ints)), strict=True):
            cell[0] = value

    def infer_shape(self, *args: Any) -> list[Any]:
        """Return the shapes of the outputs; the last argument has those of the inputs."""
        return [args[-1][0], args[-1][0], args[-1][1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only y and x have gradients."""
        return [[True] * 3, [True] * 3, [False] * 3, [False] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Scale the gradients that the forward call has already made."""
        weights = cotangents[0]
        unconnected = [DisconnectedType()(), DisconnectedType()()]
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [
                grad_undefined(self, k, inputs[k], "A DLM has no second derivatives.") for k in (0, 1)
            ] + unconnected
        filled = weights.owner and isinstance(getattr(weights.owner.op, "scalar_op", None), Second)
        if filled and all(weights.owner.inputs[1].type.broadcastable):  # as a plain sum makes them
            weight = weights.owner.inputs[1][0]
        else:
            weight = _equal_weights(weights[0], pt.eq(weights, weights[0]).all())
        return [weight * outputs[1], weight * outputs[2], *unconnected]

    L_op = pullback


@register_funcify_and_cache_key(Likelihood)
def _likelihood_in_numba(op: Likelihood, **_: Any) -> tuple[Any, str | None]:
    check_pytensors_cache()
    entry, address = op.engine.entry_point()[1], op.engine.address()
    named = op.engine.special and op.engine.special.locator()
    locate = named or numba_njit(lambda: address)

    @numba_njit
    def likelihood(y: Any, x: Any, floats: Any, ints: Any) -> Any:
        y = np.ascontiguousarray(y)
        x = np.ascontiguousarray(x)
        floats = np.ascontiguousarray(floats)
        ints = np.ascontiguousarray(ints)
        terms = np.empty(len(y))
        y_bar = np.empty(len(y))
        x_bar = np.empty(len(x))
        entry(
            y.ctypes,
            x.ctypes,
            floats.ctypes,
            ints.ctypes,
            terms.ctypes,
            y_bar.ctypes,
            x_bar.ctypes,
            len(y),
            len(x),
            len(floats),
            len(ints),
            locate(),
        )
        return terms, y_bar, x_bar

    # The symbols hold a hash of the kernels' source. A bare address differs from run to run, so cannot be cached.
    key = sha256(f"{entry.symbol}{named and named.symbol}".encode() + Path(__file__).read_bytes()).hexdigest()
    return likelihood, None if address and not named else key


class Replicate(_EngineOp):
    """Maps the inputs of `Likelihood` and a seed to a draw of the series; NaN if the model has none."""

    def make_node(self, *given: Any) -> Apply:
        """Build the node."""
        inputs = _inputs(*given[:-1])
        return Apply(self, [*inputs, pt.as_tensor(given[-1])], [inputs[0].type()])

    def draw(self, y: Any, x: Any, floats: Any, ints: Any, seed: Any) -> np.ndarray:
        """Draw one series."""
        try:
            packed = Packed(np.array(floats), np.array(ints))
            rng = np.random.default_rng(int(seed))
            return self.engine.replicate(y, np.array(x), packed, 1, rng)[0]
        except ValueError:
            return np.full(len(y), np.nan)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        """Evaluate outside the numba back end."""
        outputs[0][0] = self.draw(*inputs)

    def infer_shape(self, *args: Any) -> list[Any]:
        """Return the shape of y."""
        return [args[-1][0]]


@register_funcify_and_cache_key(Replicate)
def _replicate_in_numba(op: Replicate, **_: Any) -> tuple[Any, None]:
    check_pytensors_cache()
    draw = op.draw

    @numba_njit
    def replicate(y: Any, x: Any, floats: Any, ints: Any, seed: Any) -> Any:
        with numba.objmode(series="float64[:]"):  # once for each predictive draw, never while sampling
            series = draw(y, x, floats, ints, seed)
        return series

    return replicate, None
