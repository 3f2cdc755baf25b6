"""Eight doubles at a time, as LLVM vectors.

A state has too few entries for LLVM's loop vectoriser to pay. Work matrices are therefore padded to
whole vectors and the kernels move them explicitly, which lets one compiled kernel serve every model.
LLVM splits the vectors to fit whatever the processor has. Nothing here checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_jitable, register_model

from bayes_dlm.kalman.jit import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    """The numba type of one vector."""


_lanes = _Lanes("bayes_dlm_lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@register_jitable
def padded(size: int) -> int:
    """Round up to whole vectors."""
    return (size + LANES - 1) // LANES * LANES


@register_jitable
def aligned_zeros(size: int) -> Array:
    """Return zeros that begin on a cache line."""
    room = np.zeros(size + LANES)
    skip = -(np.int64(room.ctypes.data) // 8) % LANES
    return room[skip : skip + size]


def _address(context: Any, builder: Any, array_type: Any, array: Any, row: Any, column: Any) -> Any:
    matrix = context.make_array(array_type)(context, builder, array)
    offset = builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
    return builder.bitcast(builder.gep(matrix.data, [offset]), _VECTOR.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), picks))


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return ``matrix[row, column : column + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], *args), align=8)

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Set ``matrix[row, column : column + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature.args[0], *args[:3]), align=8)

    return types.void(matrix, types.intp, types.intp, _lanes), emit


@intrinsic
def zero(typing: Any) -> Any:
    """Return a vector of zeros."""
    return _lanes(), lambda *_: ir.Constant(_VECTOR, [0.0] * LANES)


@intrinsic
def axpy(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """Return ``a * x + y`` for a scalar ``a``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = builder.insert_element(ir.Constant(_VECTOR, None), args[0], _INDEX(0))
        spread = _shuffle(builder, single, single, [0] * LANES)
        product = builder.fmul(spread, args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return _lanes(types.float64, _lanes, _lanes), emit


@intrinsic
def transpose_tile(typing: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Copy the square tile of ``source`` at (row, column), transposed, to (column, row) of ``target``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def line(which: int, first: Any, k: int, second: Any) -> Any:
            down = builder.add(first, first.type(k))
            return _address(context, builder, signature.args[which], args[which], down, second)

        tile = [builder.load(line(0, args[2], k, args[3]), align=8) for k in range(LANES)]
        for bit in (1, 2, 4):  # swap the off-diagonal squares of side 1, then 2, then 4
            low = [LANES + j - bit if j & bit else j for j in range(LANES)]
            high = [LANES + j if j & bit else j + bit for j in range(LANES)]
            tile = [_shuffle(builder, tile[k & ~bit], tile[k | bit], high if k & bit else low) for k in range(LANES)]
        for k in range(LANES):
            builder.store(tile[k], line(1, args[3], k, args[2]), align=8)

    return types.void(source, target, types.intp, types.intp), emit
