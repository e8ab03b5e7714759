"""Eight-lane vectors and row pointers for numba.

LLVM does not vectorise the loops that read or write a row from both ends at once, and array
slices cost reference counts. These primitives say what is meant instead. They emit portable LLVM
vector instructions, which become AVX-512, AVX2 or NEON as the processor allows. Nothing here
checks bounds.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from .._types import Array

LANES = 8
_FUSED = ("contract",)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class _VectorType(types.Type):  # type: ignore[misc]
    """numba's type for a SIMD vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lensmass.vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """The LLVM representation of a SIMD vector."""

    def __init__(self, manager: Any, kind: _VectorType) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


def _primitive(definition: Callable[..., Any]) -> Any:
    return intrinsic(definition)


def _address(builder: Any, pointer: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer())


def _lanes(order: Sequence[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))


@_primitive
def row_of(typing: Any, array: Any, index: Any) -> Any:
    """A pointer to ``array[index]``, for a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = context.make_array(array)(context, builder, args[0])
        offset = args[1]
        for extent in cgutils.unpack_tuple(builder, fields.shape)[1:]:
            offset = builder.mul(offset, extent)
        return builder.gep(fields.data, [offset])

    if array.layout != "C":
        return None  # which tells numba that there is no such function
    return types.CPointer(array.dtype)(array, types.intp), emit


@_primitive
def shifted(typing: Any, pointer: Any, count: Any) -> Any:
    """Return ``pointer + count``."""
    return pointer(pointer, types.intp), lambda _, builder, __, args: builder.gep(args[0], args[1:])


@_primitive
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """Return the vector ``pointer[index : index + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(builder, args[0], args[1], vector), align=1)

    return _VectorType(pointer.dtype)(pointer, types.intp), emit


@_primitive
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write the vector to ``pointer[index : index + LANES]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(builder, args[0], args[1], args[2].type), align=1)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, _VectorType(pointer.dtype)), emit


def _halves(builder: Any, where: Sequence[Any], vector: Any) -> list[Any]:
    pointer, index, apart = where
    half = ir.VectorType(vector.element, LANES // 2)
    return [_address(builder, pointer, at, half) for at in (index, builder.add(index, apart))]


@_primitive
def load_halves(typing: Any, pointer: Any, index: Any, apart: Any) -> Any:
    """Half a vector from ``index``, and the other half from ``index + apart``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _halves(builder, args, context.get_value_type(signature.return_type))
        halves = (builder.load(place, align=1) for place in places)
        return builder.shuffle_vector(*halves, _lanes(range(LANES)))

    return _VectorType(pointer.dtype)(pointer, types.intp, types.intp), emit


@_primitive
def store_halves(typing: Any, pointer: Any, index: Any, apart: Any, vector: Any) -> Any:
    """The reverse of `load_halves`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *where, values = args
        for first, place in zip((0, LANES // 2), _halves(builder, where, values.type), strict=True):
            half = builder.shuffle_vector(values, values, _lanes(range(first, first + LANES // 2)))
            builder.store(half, place, align=1)
        return context.get_dummy_value()

    return types.none(pointer, types.intp, types.intp, _VectorType(pointer.dtype)), emit


@_primitive
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Ask for the cache line of ``pointer[index]``. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        address = builder.bitcast(builder.gep(args[0], args[1:]), cgutils.voidptr_t)
        builder.call(function, [address, word(0), word(2), word(1)])  # read, into L2, data
        return context.get_dummy_value()

    return types.none(pointer, types.intp), emit


@_primitive
def splat(typing: Any, number: Any) -> Any:
    """A number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, empty, _lanes([0] * LANES))

    return _VectorType(number)(number), emit


@_primitive
def lane_sum(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for distance in (4, 2, 1):
            partners = _lanes([lane ^ distance for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@_primitive
def maximum(typing: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return a(a, a), emit


def shuffle(*orders: Sequence[int]) -> Any:
    """Make ``f(a, b)``, which gives one vector per order: lanes 0-7 are a's, 8-15 are b's."""

    def rearrange(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vectors = [builder.shuffle_vector(*args, _lanes(order)) for order in orders]
            return context.make_tuple(builder, signature.return_type, vectors)

        return types.UniTuple(a, len(orders))(a, a), emit

    return _primitive(rearrange)


@_primitive
def reverse(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.shuffle_vector(*args, *args, _lanes(range(LANES - 1, -1, -1)))

    return vector(vector), emit


def _define_operator(function: Any, instruction: str) -> None:
    @type_callable(function)  # type: ignore[untyped-decorator]
    def result_type(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            if isinstance(a, _VectorType) and a == b:
                return a
            return None

        return typer

    @lower_builtin(function, _VectorType, _VectorType)  # type: ignore[untyped-decorator]
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=_FUSED)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
