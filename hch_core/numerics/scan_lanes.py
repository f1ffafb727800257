"""Operations on the vectors of `lanes` that search needs. Each gives the same bits on every processor."""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types

from hch_core.numerics.lanes import (
    Lanes,
    call,
    concatenated,
    has_feature,
    intrinsic,
    picked,
    piecewise,
    splat,
)

_INT = ir.IntType(32)
_TABLE = 16


@intrinsic
def read(typing: Any, memory: Any, offset: Any, dtype: Any) -> Any:
    """The number of that type which begins at a byte of `memory`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(memory)(context, builder, values[0]).data
        pointer = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.bitcast(builder.gep(data, [values[1]]), pointer), align=1)

    return dtype.instance_type(memory, types.int64, dtype), build


@intrinsic
def look_up(typing: Any, tables: Any, indices: Any) -> Any:
    """A byte shuffle: each 16 of the `indices`, all below 16, pick from the same 16 of the `tables`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for feature, lanes, name in (("avx512bw", 64, "avx512.pshuf.b.512"), ("avx2", 32, "avx2.pshuf.b")):
            if has_feature(context, feature):
                kind = ir.VectorType(ir.IntType(8), lanes)
                return piecewise(builder, lanes, partial(call, builder, f"llvm.x86.{name}", kind), *values)
        return piecewise(builder, _TABLE, partial(_shuffle_anywhere, builder), *values)

    return indices(tables, indices), build


def _shuffle_anywhere(builder: Any, table: Any, indices: Any) -> Any:
    found = indices
    for lane in map(_INT, range(_TABLE)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        found = builder.insert_element(found, entry, lane)
    return found


@intrinsic
def converted(typing: Any, lanes: Any, dtype: Any) -> Any:
    """Integers as float32, or float32 as integers, rounded towards zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result, whole = context.get_value_type(signature.return_type), ir.VectorType(_INT, lanes.count)
        if lanes.dtype == types.float32:
            return builder.trunc(builder.fptosi(values[0], whole), result)
        widen = builder.sext if lanes.dtype.signed else builder.zext
        return builder.sitofp(widen(values[0], whole), result)

    return Lanes(dtype.instance_type, lanes.count)(lanes, dtype), build


@intrinsic
def joined(typing: Any, low: Any, high: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return concatenated(builder, list(values))

    return Lanes(low.dtype, 2 * low.count)(low, high), build


def _halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [picked(builder, vector, vector, range(start, start + half)) for start in (0, half)]


@intrinsic
def halves_added(typing: Any, lanes: Any) -> Any:
    """Of integers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.add(*_halves(builder, values[0]))

    return Lanes(lanes.dtype, lanes.count // 2)(lanes), build


def _reducing(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def of_lanes(typing: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = values[0]
            while vector.type.count > 1:
                vector = combine(builder, *_halves(builder, vector))
            return builder.extract_element(vector, _INT(0))

        return lanes.dtype(lanes), build

    return of_lanes


# Of floats, half upon half.
lane_sum = _reducing(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reducing(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# Of integers.
lane_union = _reducing(lambda builder, a, b: builder.or_(a, b))


@intrinsic
def at_most(typing: Any, lanes: Any, limit: Any) -> Any:
    """An integer with a bit for each float32 that does not exceed `limit`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        within = builder.fcmp_ordered("<=", values[0], splat(builder, values[1], lanes.count))
        return builder.zext(builder.bitcast(within, ir.IntType(lanes.count)), ir.IntType(64))

    return types.int64(lanes, types.float32), build


@intrinsic
def from_float16(typing: Any, bits: Any) -> Any:
    """The float32 that these bits stand for as a finite float16, a type that numba lacks."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        single = ir.FloatType()
        if has_feature(context, "f16c"):
            return builder.fpext(builder.bitcast(values[0], ir.HalfType()), single)
        moved = builder.shl(builder.sext(values[0], _INT), _INT(13))
        small = builder.bitcast(builder.and_(moved, _INT(~0x70000000)), single)
        return builder.fmul(small, single(2.0**112))  # the difference of the exponents' biases

    return types.float32(types.uint16), build
