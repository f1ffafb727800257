"""Products of small integers on the vectors of `lanes`, by the best instructions that a processor has."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types

from hch_core.numerics.lanes import call, has_feature, intrinsic, picked, piecewise, splat

_INT = ir.IntType(32)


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
        if has_feature(context, feature):
            operation = partial(call, builder, f"llvm.x86.{name}", ir.VectorType(_INT, width // 2))
            return piecewise(builder, width, operation, left, right)
    wide = ir.VectorType(_INT, left.type.count)
    return _summed_anywhere(builder, builder.sext(left, wide), builder.sext(right, wide), wide.count // 2)


@intrinsic
def short_products(typing: Any, words: Any, word: Any) -> Any:
    """Each int32 holds two int16. For each of `words`, its inner product with `word`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values[0], splat(builder, values[1], words.count)
        return _short_pairs(context, builder, _as_lanes(builder, left, 16), _as_lanes(builder, right, 16))

    return words(words, types.int32), build


def _fused_quads(builder: Any, *vectors: Any) -> Any:
    """The vectors are words and their factors in turn, here and in the next two functions."""
    kind = vectors[0].type
    sums = ir.Constant(kind, None)
    for words, factors in zip(vectors[::2], vectors[1::2], strict=True):
        sums = call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * kind.count}", kind, sums, words, factors)
    return sums


def _paired_quads(context: Any, builder: Any, instruction: str, *vectors: Any) -> Any:
    """Widening costs a multiplication, so the products are first added up in int16."""
    kind = ir.VectorType(ir.IntType(16), 2 * vectors[0].type.count)
    as_bytes = [_as_lanes(builder, each, 8) for each in vectors]
    operands = zip(as_bytes[::2], as_bytes[1::2], strict=True)
    pairs = reduce(builder.add, (call(builder, f"llvm.x86.{instruction}", kind, *each) for each in operands))
    return _short_pairs(context, builder, pairs, ir.Constant(kind, [1] * kind.count))


def _quads_anywhere(builder: Any, *vectors: Any) -> Any:
    count = vectors[0].type.count
    wide, sums = ir.VectorType(_INT, 4 * count), ir.Constant(vectors[0].type, None)
    for words, factors in zip(vectors[::2], vectors[1::2], strict=True):
        left = builder.zext(_as_lanes(builder, words, 8), wide)
        right = builder.sext(_as_lanes(builder, factors, 8), wide)
        sums = builder.add(sums, _summed_anywhere(builder, left, right, count))
    return sums


def _best_quads(context: Any, builder: Any) -> tuple[int, Callable[..., Any]]:
    """The lanes that this processor takes at a time, and how."""
    if has_feature(context, "avx512vnni"):
        return 16, partial(_fused_quads, builder)
    if has_feature(context, "avxvnni"):
        return 8, partial(_fused_quads, builder)
    if has_feature(context, "avx512bw"):
        return 16, partial(_paired_quads, context, builder, "avx512.pmaddubs.w.512")
    if has_feature(context, "avx2"):
        return 8, partial(_paired_quads, context, builder, "avx2.pmadd.ub.sw")
    return 16, partial(_quads_anywhere, builder)


@intrinsic
def byte_products(typing: Any, words: Any, factors: Any) -> Any:
    """The sum over a tuple of vectors of each word's four unsigned bytes, times that vector's four `factors`.

    Those are the signed bytes of one int32. The products of all the words' first two bytes must add up
    within int16, and so must those of their last two.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = []
        for number in range(len(words)):
            vectors.append(builder.extract_value(values[0], number))
            vectors.append(picked(builder, values[1], values[1], [number] * words.dtype.count))
        return piecewise(builder, *_best_quads(context, builder), *vectors)

    return words.dtype(words, factors), build
