"""Hamming distances to 64 codes at a time, written as LLVM vector operations.

Codes lie in groups of 64, word by word: an array (groups, words, 64) of uint64. So one pass serves every code
length with its sums in registers, and LLVM picks the widest instructions that the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from hch_core.arrays import Array, Codes, Matrix, aligned_zeros
from hch_core.numerics.lanes import call, intrinsic, splat

GROUP = 64
_WORD = ir.IntType(64)
_VECTOR = ir.VectorType(_WORD, GROUP)
_NARROW = ir.VectorType(ir.IntType(16), GROUP)


def as_words(codes: Codes) -> Matrix:
    """(n, words) uint64, padded with zeros."""
    padded = np.zeros((len(codes), -(-codes.shape[1] // 8) * 8), np.uint8)
    padded[:, : codes.shape[1]] = codes
    return padded.view("<u8")


def as_groups(words: Matrix) -> Array:
    """(groups, words, 64), starting on a cache line; the last group is filled up with zeros."""
    count, width = words.shape
    groups = aligned_zeros((-(-count // GROUP), width, GROUP), np.uint64)
    whole = count // GROUP
    groups[:whole] = words[: whole * GROUP].reshape(whole, GROUP, width).transpose(0, 2, 1)
    groups[whole:, :, : count % GROUP] = words[whole * GROUP :].T
    return groups


def _distances(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The vector of distances, for the arguments (groups, group, queries, query, ...)."""
    groups, queries = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2))
    width = builder.extract_value(groups.shape, 1)
    first = builder.gep(
        builder.bitcast(groups.data, _VECTOR.as_pointer()), [builder.mul(arguments[1], width)]
    )
    query = builder.gep(queries.data, [builder.mul(arguments[3], width)])

    def differing_bits(word: Any) -> Any:
        codes = builder.load(builder.gep(first, [word]), align=8)
        differences = builder.xor(codes, splat(builder, builder.load(builder.gep(query, [word])), GROUP))
        return call(builder, "llvm.ctpop.v64i64", _VECTOR, differences)

    total = cgutils.alloca_once_value(builder, differing_bits(_WORD(0)))
    with cgutils.for_range(builder, width, start=_WORD(1)) as loop:
        builder.store(builder.add(builder.load(total), differing_bits(loop.index)), total)
    return builder.load(total)


@intrinsic
def any_nearer(typing: Any, groups: Any, group: Any, queries: Any, query: Any, limit: Any) -> Any:
    """Whether a code of the group is nearer than `limit`: then the OR of the differences is negative."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        margins = builder.sub(
            _distances(context, builder, signature, arguments), splat(builder, arguments[4], GROUP)
        )
        return builder.icmp_signed(
            "<", call(builder, "llvm.vector.reduce.or.v64i64", _WORD, margins), _WORD(0)
        )

    return types.boolean(groups, types.int64, queries, types.int64, types.int64), build


@intrinsic
def store_distances(typing: Any, groups: Any, group: Any, queries: Any, query: Any, out: Any, at: Any) -> Any:
    """Write the group's distances to the query at `out[at : at + 64]`, which is uint16."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = builder.gep(context.make_array(out)(context, builder, arguments[4]).data, [arguments[5]])
        narrow = builder.trunc(_distances(context, builder, signature, arguments), _NARROW)
        builder.store(narrow, builder.bitcast(target, _NARROW.as_pointer()), align=2)
        return context.get_dummy_value()

    return types.void(groups, types.int64, queries, types.int64, out, types.int64), build
