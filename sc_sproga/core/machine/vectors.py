"""Explicit vector registers for numba kernels.

Rows of 50 PCs are too short for LLVM's loop vectoriser, which spends them in its scalar
remainder. Here a row is a whole number of `LANES`-wide vectors, and LLVM maps each one to the
registers that the machine has (AVX, SSE or NEON).
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

from .threads import map_blocks

LANES = 8
WIDE_LANES = 16
_CACHE_LINE = 64
_MOST_UNROLLED = 8
_INT32 = ir.IntType(32)


def empty_rows(n_rows: int, width: int, dtype: DTypeLike) -> np.ndarray:
    """An uninitialised matrix that starts on a cache line, so no vector straddles two."""
    size = n_rows * width * np.dtype(dtype).itemsize
    return _aligned(np.empty(size + _CACHE_LINE, np.uint8), n_rows, width, dtype)


def zeros_like(rows: np.ndarray) -> np.ndarray:
    """Aligned zeros, whose memory is not touched until threads first write to it."""
    return _aligned(
        np.zeros(rows.nbytes + _CACHE_LINE, np.uint8), len(rows), rows.shape[1], rows.dtype
    )


def _aligned(buffer: np.ndarray, n_rows: int, width: int, dtype: DTypeLike) -> np.ndarray:
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + len(buffer) - _CACHE_LINE].view(dtype).reshape(n_rows, width)


def empty_like(rows: np.ndarray) -> np.ndarray:
    return empty_rows(len(rows), rows.shape[1], rows.dtype)


def padded_width(width: int) -> int:
    return width + -width % LANES


def padded(matrix: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """An aligned copy of `matrix`, with zero columns up to a multiple of `LANES`."""
    n_rows, width = matrix.shape
    rows = empty_rows(n_rows, padded_width(width), dtype or matrix.dtype)

    def copy(block: slice) -> None:
        rows[block, :width], rows[block, width:] = matrix[block], 0

    map_blocks(copy, n_rows, width)
    return rows


def width_tag(rows: np.ndarray) -> tuple[int, ...]:
    """One item for each vector of a short row, and none for a long row.

    A tuple's length is part of its type, so a kernel that is given this is compiled with its loops
    over a row unrolled.
    """
    count = rows.shape[1] // LANES
    return (0,) * count if count <= _MOST_UNROLLED else ()


class Vector(types.Type):
    """The numba type of `count` numbers held in a register."""

    def __init__(self, dtype: types.Float, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Pointer to `matrix[row]`, without numba's test for negative indices."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(matrix.data, [builder.mul(row, builder.extract_value(matrix.shape, 1))])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Pointer to `matrix[row, column]`."""
    column = context.cast(builder, arguments[2], signature.args[2], types.intp)
    return builder.gep(_row_address(context, builder, signature, arguments), [column])


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    )


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    bits = 32 if isinstance(kind.element, ir.FloatType) else 64
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(kind, [kind] * len(vectors)),
        f"llvm.{name}.v{kind.count}f{bits}",
    )
    return builder.call(function, vectors)


def _pack(context: Any, builder: Any, signature: Any, scalars: Any) -> Any:
    """A vector from the arguments after the first, repeated as often as it takes."""
    vector = signature.return_type
    packed = ir.Constant(context.get_value_type(vector), ir.Undefined)
    for lane in range(vector.count):
        i = 1 + lane % (len(scalars) - 1)
        value = context.cast(builder, scalars[i], signature.args[i], vector.dtype)
        packed = builder.insert_element(packed, value, _INT32(lane))
    return packed


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = context.get_value_type(signature.return_type)
    address = _address(context, builder, signature, arguments)
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column : column + LANES]` of a C-ordered matrix."""
    return Vector(matrix.dtype, LANES)(matrix, row, column), _load


@intrinsic
def load_quad(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`load` with the four lanes of a `quad`."""
    return Vector(matrix.dtype, 4)(matrix, row, column), _load


@intrinsic
def load_wide(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`load` with `WIDE_LANES`."""
    return Vector(matrix.dtype, WIDE_LANES)(matrix, row, column), _load


@intrinsic
def repeat_wide(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column]` in all `WIDE_LANES` lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        first = builder.insert_element(empty, value, _INT32(0))
        return _shuffle(builder, first, empty, [0] * WIDE_LANES)

    return Vector(matrix.dtype, WIDE_LANES)(matrix, row, column), build


@intrinsic
def gather_points(_: Any, points: Any, indices: Any, first: Any) -> Any:
    """The x and the y of the `LANES` rows of `points` (float32) from `indices[first]` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, listed = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1)
        )
        pair = ir.IntType(64)  # a point is read at once
        rows, pairs = builder.bitcast(table.data, pair.as_pointer()), ir.VectorType(pair, LANES)
        start = context.cast(builder, arguments[2], signature.args[2], types.intp)
        packed, places = ir.Constant(pairs, ir.Undefined), builder.gep(listed.data, [start])
        for place in map(_INT32, range(LANES)):
            address = builder.gep(rows, [builder.load(builder.gep(places, [place]))])
            packed = builder.insert_element(packed, builder.load(address, align=4), place)
        both = builder.bitcast(packed, ir.VectorType(ir.FloatType(), 2 * LANES))
        axes = [_shuffle(builder, both, both, [*range(axis, 2 * LANES, 2)]) for axis in (0, 1)]
        return context.make_tuple(builder, signature.return_type, axes)

    return types.UniTuple(Vector(types.float32, LANES), 2)(points, indices, first), build


def _as_pairs(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(16), 2 * vector.type.count))


def _products_of_pairs(builder: Any, left: Any, right: Any) -> Any:
    """LLVM knows this pattern as one instruction."""
    count = left.type.count
    products = builder.mul(*(builder.sext(v, ir.VectorType(_INT32, count)) for v in (left, right)))
    return builder.add(
        *(_shuffle(builder, products, products, [*range(first, count, 2)]) for first in (0, 1))
    )


def _add_squared_difference(context: Any, builder: Any, signature: Any, vectors: Any) -> Any:
    if isinstance(signature.return_type.dtype, types.Float):
        difference = builder.fsub(*vectors[1:])
        square = builder.fmul(difference, difference, flags=["contract"])
        return builder.fadd(vectors[0], square, flags=["contract"])
    difference = builder.sub(*(_as_pairs(builder, vector) for vector in vectors[1:]))
    return builder.add(vectors[0], _products_of_pairs(builder, difference, difference))


def _add_products(context: Any, builder: Any, signature: Any, vectors: Any) -> Any:
    pairs = (_as_pairs(builder, vector) for vector in vectors[1:])
    return builder.add(vectors[0], _products_of_pairs(builder, *pairs))


@intrinsic
def add_squared_difference(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + (left − right)². A lane of int32 holds two int16, and adds both squares."""
    return total(total, left, right), _add_squared_difference


@intrinsic
def add_term(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left · right for pairs of int16; for floats, which would cancel, as above."""
    is_float = isinstance(total.dtype, types.Float)
    return total(total, left, right), _add_squared_difference if is_float else _add_products


@intrinsic
def lanes_below(_: Any, left: Any, right: Any) -> Any:
    """A number whose bit i says whether lane i of `left` is below that of `right`."""

    def build(context: Any, builder: Any, signature: Any, vectors: Any) -> Any:
        compare = (
            builder.fcmp_ordered if isinstance(left.dtype, types.Float) else builder.icmp_signed
        )
        bits = builder.bitcast(compare("<", *vectors), ir.IntType(left.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), build


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """The inverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[3], builder.bitcast(address, arguments[3].type.as_pointer()), 4)

    return types.none(matrix, row, column, vector), build


def _prefetcher(locality: int, n_lines: int) -> Any:
    @intrinsic
    def request(_: Any, matrix: Any, row: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            start = builder.bitcast(
                _row_address(context, builder, signature, arguments), cgutils.voidptr_t
            )
            kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            for line in range(n_lines):
                address = builder.gep(start, [_INT32(line * _CACHE_LINE)])
                builder.call(function, [address, _INT32(0), _INT32(locality), _INT32(1)])  # to read

        return types.none(matrix, row), build

    return request


# These ask for the start of `matrix[row]` ahead of its use, and cannot fault. Four cache lines hold
# a row of 50 PCs. Data that is used once is kept from pushing the rest out of the cache.
prefetch_line = _prefetcher(locality=3, n_lines=1)
prefetch_row = _prefetcher(locality=3, n_lines=4)
prefetch_row_once = _prefetcher(locality=0, n_lines=4)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in all `LANES` lanes, in the precision of the array `like`."""
    return Vector(like.dtype, LANES)(like, value), _pack


@intrinsic
def quad(_: Any, like: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four scalars as one vector, in the precision of the array `like`."""
    return Vector(like.dtype, 4)(like, a, b, c, d), _pack


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One element of a vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, index), build


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four full vectors, as a `quad`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(left: Any, right: Any, first: list[int], offset: int) -> Any:
            second = [pick + offset for pick in first]
            return builder.fadd(
                _shuffle(builder, left, right, first), _shuffle(builder, left, right, second)
            )

        evens = [0, 2, 8, 10, 4, 6, 12, 14]  # stays within 128-bit halves, where shuffles are cheap
        pairs = (fold(arguments[i], arguments[i + 1], evens, 1) for i in (0, 2))
        mixed = fold(next(pairs), next(pairs), evens, 1)
        return fold(mixed, mixed, [0, 1, 2, 3], 4)

    return Vector(a.dtype, 4)(a, b, c, d), build


def _lanewise(operation: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, vectors: operation(builder, *vectors)

    return apply


def _overload_operator(function: Callable[..., Any], instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(function)
    def _(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, Vector) and left == right else None


_overload_operator(operator.add, "fadd")
_overload_operator(operator.sub, "fsub")
_overload_operator(operator.mul, "fmul")
_overload_operator(operator.truediv, "fdiv")

larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """The square root of each lane."""
    return vector(vector), lambda _, builder, __, vectors: _call(builder, "sqrt", *vectors)
