"""A SIMD number for Numba: the same quantity in `WIDTH` cells at once.

Small dense matrices are too short for a compiler to vectorise, but the same operation on
neighbouring cells vectorises perfectly. An array of lanes is a contiguous float64 array whose
last axis has length `WIDTH`; `load` and `store` index it as if the other axes were flattened.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="CRELanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    place = builder.gep(data, [builder.mul(index, index.type(WIDTH))])
    return builder.bitcast(place, vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read entry `index` of an array of lanes, which may be stored in single precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, array, *arguments), align=4)
        return value if array.dtype == types.float64 else builder.fpext(value, _VECTOR)

    return _LANES(array, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an entry into the cache. It may lie beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, array, *arguments), pointer)
        builder.call(fetch, [address, word(0), word(2), word(1)])  # to read, into L2, as data

    return types.void(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set entry `index` of an array of lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.intp, _LANES), generate


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Put the same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty, word = ir.Constant(_VECTOR, ir.Undefined), ir.IntType(32)
        first = builder.insert_element(empty, arguments[0], word(0))
        return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(word, WIDTH), None))

    return _LANES(types.float64), generate


@intrinsic
def inverse_root(_: Any, value: Any, least: Any) -> Any:
    """Give 1 / √max(value, least) in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        larger = builder.select(builder.fcmp_ordered(">", *arguments), *arguments)
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        )
        return builder.fdiv(ir.Constant(_VECTOR, [1.0] * WIDTH), builder.call(root, [larger]))

    return _LANES(_LANES, _LANES), generate


@intrinsic
def reciprocal(_: Any, value: Any) -> Any:
    """Give 1 / value in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(ir.Constant(_VECTOR, [1.0] * WIDTH), arguments[0])

    return _LANES(_LANES), generate


@intrinsic
def with_sign(_: Any, size: Any, sign: Any) -> Any:
    """Give `size` with the sign of another number, in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        copy = cgutils.get_or_insert_function(builder.module, kind, f"llvm.copysign.v{WIDTH}f64")
        return builder.call(copy, arguments)

    return _LANES(_LANES, _LANES), generate


def _define(operation: Callable[..., Any], in_place: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _LANES(_LANES, _LANES), generate

    def implement(left, right):  # type: ignore[no-untyped-def]  # must match the lambda exactly
        if left == _LANES and right == _LANES:
            return lambda left, right: apply(left, right)

    overload(operation)(implement)
    overload(in_place)(implement)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")


def empty_lanes(*shape: int) -> np.ndarray:
    """Allocate lanes that start on a cache line, so that no entry straddles two."""
    size = math.prod(shape) * WIDTH
    raw = np.empty(size + WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH
    return raw[start : start + size].reshape(*shape, WIDTH)


def to_lanes(rows: np.ndarray) -> np.ndarray:
    """Turn (n, k) rows into (groups, k, WIDTH) lanes. Spare lanes repeat the last row."""
    count, size = rows.shape
    full = count // WIDTH
    lanes = empty_lanes(-(-count // WIDTH), size)
    lanes[:full] = rows[: full * WIDTH].reshape(full, WIDTH, size).transpose(0, 2, 1)
    if count % WIDTH:
        lanes[full] = rows[np.minimum(full * WIDTH + np.arange(WIDTH), count - 1)].T
    return lanes


def from_lanes(lanes: np.ndarray, count: int) -> np.ndarray:
    """Turn (groups, k, WIDTH) lanes into (count, k) rows."""
    return lanes.transpose(0, 2, 1).reshape(len(lanes) * WIDTH, lanes.shape[1])[:count]


def take_lanes(lanes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Copy some rows of (groups, k, WIDTH) lanes into new lanes, in double precision."""
    return to_lanes(lanes[rows // WIDTH, :, rows % WIDTH])
