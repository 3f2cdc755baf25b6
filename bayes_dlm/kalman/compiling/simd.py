"""Eight doubles at a time, as LLVM vectors.

A state has too few entries for LLVM's loop vectoriser to pay. Work matrices are therefore padded to
whole vectors and the kernels move them explicitly, which lets one compiled kernel serve every model.
LLVM splits the vectors to fit whatever the processor has. Nothing here checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from bayes_dlm._support.arrays import Array
from bayes_dlm.kalman.compiling.jit import shared, shared_inline

LANES = 8
_INDEX = ir.IntType(32)
_FUSE = ["contract"]


class _Lanes(types.Type):
    """The numba type of one vector, or of a panel of several side by side."""

    def __init__(self, width: int) -> None:
        super().__init__(f"bayes_dlm_lanes{width}")
        self.width = width
        self.in_llvm = ir.VectorType(ir.DoubleType(), width)


_lanes = _Lanes(LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.in_llvm)


@shared_inline
def padded(size: int) -> int:
    """Round up to whole vectors."""
    return (size + LANES - 1) & -LANES


@shared
def aligned(size: int) -> Array:
    """Return room for numbers that begins on a cache line."""
    room = np.empty(size + LANES)
    skip = -(np.int64(room.ctypes.data) // 8) % LANES
    return room[skip : skip + size]


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any, lanes: _Lanes = _lanes) -> Any:
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError(f"Vectors need contiguous doubles, not {kind}. Index the rows of an array; do not iterate.")
    matrix = context.make_array(kind)(context, builder, array)
    offset = column if row is None else builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
    return builder.bitcast(builder.gep(matrix.data, [offset]), lanes.in_llvm.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _spread(builder: Any, value: Any, lanes: _Lanes) -> Any:
    """Return a vector as it is, and a number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.Constant(lanes.in_llvm, None), value, _INDEX(0))
    return _shuffle(builder, single, single, [0] * lanes.width)


def _number_or(kind: Any) -> Any:
    return kind if isinstance(kind, _Lanes) else types.float64


def _zeros(vectors: int) -> Any:
    lanes = _Lanes(vectors * LANES)

    def zeros(typing: Any) -> Any:
        return lanes(), lambda *_: ir.Constant(lanes.in_llvm, [0.0] * lanes.width)

    return intrinsic(zeros)


# A vector of zeros, and panels of two and of four. A wider panel hides the latency of sums, and needs fewer loops.
zero = _zeros(1)
two_zeros = _zeros(2)
four_zeros = _zeros(4)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return ``matrix[row, column : column + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, matrix, *args), align=8)

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def load_like(typing: Any, matrix: Any, row: Any, column: Any, panel: Any) -> Any:
    """Return as many entries from ``matrix[row, column:]`` as the panel has."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, matrix, args[0], args[1], args[2], panel), align=8)

    return panel(matrix, types.intp, types.intp, panel), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Write a vector or a panel to ``matrix[row, column:]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, matrix, args[0], args[1], args[2], value), align=8)

    return types.void(matrix, types.intp, types.intp, value), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start to bring ``matrix[row, column]`` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, matrix, *args), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        to_read, to_keep, data = map(_INDEX, (0, 3, 1))
        builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), [address, to_read, to_keep, data])

    return types.void(matrix, types.intp, types.intp), emit


@intrinsic
def read(typing: Any, array: Any, first: Any) -> Any:
    """Return ``array[first : first + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], None, args[1]), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def write(typing: Any, array: Any, first: Any, value: Any) -> Any:
    """Set ``array[first : first + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], None, args[1]), align=8)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def times(typing: Any, a: Any, x: Any) -> Any:
    """Return ``a * x``, where ``a`` is a number or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_spread(builder, args[0], x), args[1], flags=_FUSE)

    return x(_number_or(a), x), emit


@intrinsic
def axpy(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """Return ``a * x + y``, where ``a`` is a number or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(_spread(builder, args[0], x), args[1], flags=_FUSE)
        return builder.fadd(product, args[2], flags=_FUSE)

    return x(_number_or(a), x, x), emit


@intrinsic
def reciprocal(typing: Any, x: Any) -> Any:
    """Return ``1 / x``."""
    return x(x), lambda _, builder, __, args: builder.fdiv(ir.Constant(x.in_llvm, [1.0] * x.width), args[0])


@intrinsic
def lesser(typing: Any, x: Any, y: Any) -> Any:
    """Return the lesser of two vectors in each lane."""
    return x(x, x), lambda _, builder, __, args: builder.select(builder.fcmp_ordered("<", *args), *args)


@intrinsic
def is_zero(typing: Any, x: Any) -> Any:
    """Return whether every entry of a vector is zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        others = builder.fcmp_unordered("!=", args[0], ir.Constant(x.in_llvm, [0.0] * LANES))
        return builder.icmp_unsigned("==", builder.bitcast(others, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(_lanes), emit


@intrinsic
def sum_lanes(typing: Any, x: Any) -> Any:
    """Return the sum of a vector's entries."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = args[0]
        for half in (4, 2, 1):
            low, high = (_shuffle(builder, rest, rest, list(range(k, k + half))) for k in (0, half))
            rest = builder.fadd(low, high)
        return builder.extract_element(rest, _INDEX(0))

    return types.float64(_lanes), emit


@intrinsic
def straddle(typing: Any, left: Any, right: Any, first: Any) -> Any:
    """Return the vector that begins at the entry ``first``, a constant, of two that lie end to end."""
    if not isinstance(first, types.IntegerLiteral):
        return None
    picks = list(range(first.literal_value, first.literal_value + LANES))
    return _lanes(_lanes, _lanes, first), lambda _, builder, __, args: _shuffle(builder, args[0], args[1], picks)


@intrinsic
def transpose_tiles(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Exchange the square tiles of a padded matrix at (row, column) and at (column, row), transposing each."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def lines(first: Any, second: Any) -> list[Any]:
            width = builder.extract_value(context.make_array(matrix)(context, builder, args[0]).shape, 1)
            stride = builder.lshr(width, width.type(3))  # in vectors
            addresses = [_address(context, builder, matrix, args[0], first, second)]
            for _ in range(LANES - 1):
                addresses.append(builder.gep(addresses[-1], [stride]))
            return addresses

        def transposed(addresses: list[Any]) -> list[Any]:
            tile = [builder.load(address, align=8) for address in addresses]
            for bit in (1, 2, 4):  # swap the off-diagonal squares of side 1, then 2, then 4
                low = [LANES + j - bit if j & bit else j for j in range(LANES)]
                high = [LANES + j if j & bit else j + bit for j in range(LANES)]
                tile = [
                    _shuffle(builder, tile[k & ~bit], tile[k | bit], high if k & bit else low) for k in range(LANES)
                ]
            return tile

        below, above = lines(args[1], args[2]), lines(args[2], args[1])
        for vector, address in zip(transposed(below) + transposed(above), above + below, strict=True):
            builder.store(vector, address, align=8)

    return types.void(matrix, types.intp, types.intp), emit
