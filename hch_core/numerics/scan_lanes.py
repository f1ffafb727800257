"""Operations on the vectors of `lanes` that search needs. Each gives the same bits on every processor."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types

from hch_core.numerics.lanes import Lanes, call, intrinsic, picked, splat

_INT = ir.IntType(32)
_TABLE = 16


def _has(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def _joined(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [picked(builder, low, high, range(2 * low.type.count)) for low, high in pairs]
    return vectors[0]


def _piecewise(builder: Any, lanes: int, operation: Callable[..., Any], *vectors: Any) -> Any:
    """`operation` on so many lanes of the vectors at a time."""
    results = []
    for start in range(0, vectors[0].type.count, lanes):
        results.append(
            operation(*(picked(builder, each, each, range(start, start + lanes)) for each in vectors))
        )
    return _joined(builder, results)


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
            if _has(context, feature):
                kind = ir.VectorType(ir.IntType(8), lanes)
                return _piecewise(builder, lanes, partial(call, builder, f"llvm.x86.{name}", kind), *values)
        return _piecewise(builder, _TABLE, partial(_shuffle_anywhere, builder), *values)

    return indices(tables, indices), build


def _shuffle_anywhere(builder: Any, table: Any, indices: Any) -> Any:
    found = indices
    for lane in map(_INT, range(_TABLE)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        found = builder.insert_element(found, entry, lane)
    return found


def _as_lanes(builder: Any, words: Any, bits: int) -> Any:
    return builder.bitcast(words, ir.VectorType(ir.IntType(bits), words.type.count * 32 // bits))


def _summed_anywhere(builder: Any, left: Any, right: Any, count: int) -> Any:
    """The products of two vectors of int32, added up in `count` groups of neighbours."""
    products, group = builder.mul(left, right), left.type.count // count
    members = (
        picked(builder, products, products, range(first, left.type.count, group)) for first in range(group)
    )
    return reduce(builder.add, members)


def _short_pairs(context: Any, builder: Any, left: Any, right: Any) -> Any:
    for feature, width, name in (("avx512bw", 32, "avx512.pmaddw.d.512"), ("avx2", 16, "avx2.pmadd.wd")):
        if _has(context, feature):
            operation = partial(call, builder, f"llvm.x86.{name}", ir.VectorType(_INT, width // 2))
            return _piecewise(builder, width, operation, left, right)
    wide = ir.VectorType(_INT, left.type.count)
    return _summed_anywhere(builder, builder.sext(left, wide), builder.sext(right, wide), wide.count // 2)


@intrinsic
def short_products(typing: Any, words: Any, word: Any) -> Any:
    """Each int32 holds two int16. For each of `words`, its inner product with `word`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values[0], splat(builder, values[1], words.count)
        return _short_pairs(context, builder, _as_lanes(builder, left, 16), _as_lanes(builder, right, 16))

    return words(words, types.int32), build


def _byte_quads(context: Any, builder: Any, words: Any, others: Any) -> Any:
    left, right = _as_lanes(builder, words, 8), _as_lanes(builder, others, 8)
    for feature, width, name in (("avx512bw", 64, "avx512.pmaddubs.w.512"), ("avx2", 32, "avx2.pmadd.ub.sw")):
        if _has(context, feature):
            operation = partial(call, builder, f"llvm.x86.{name}", ir.VectorType(ir.IntType(16), width // 2))
            pairs = _piecewise(builder, width, operation, left, right)
            return _short_pairs(context, builder, pairs, ir.Constant(pairs.type, [1] * pairs.type.count))
    wide = ir.VectorType(_INT, left.type.count)
    return _summed_anywhere(builder, builder.zext(left, wide), builder.sext(right, wide), words.type.count)


@intrinsic
def with_byte_products(typing: Any, sums: Any, words: Any, word: Any) -> Any:
    """`sums` plus the products of each word's four unsigned bytes, and four from -64 to 64 in `word`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        others = splat(builder, values[2], words.count)
        for feature, width in (("avx512vnni", 16), ("avxvnni", 8)):
            if _has(context, feature):
                name = f"llvm.x86.avx512.vpdpbusd.{32 * width}"
                operation = partial(call, builder, name, ir.VectorType(_INT, width))
                return _piecewise(builder, width, operation, values[0], values[1], others)
        return builder.add(values[0], _byte_quads(context, builder, values[1], others))

    return sums(sums, words, types.int32), build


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
        return _joined(builder, list(values))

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
        if _has(context, "f16c"):
            return builder.fpext(builder.bitcast(values[0], ir.HalfType()), single)
        moved = builder.shl(builder.sext(values[0], _INT), _INT(13))
        small = builder.bitcast(builder.and_(moved, _INT(~0x70000000)), single)
        return builder.fmul(small, single(2.0**112))  # the difference of the exponents' biases

    return types.float32(types.uint16), build
