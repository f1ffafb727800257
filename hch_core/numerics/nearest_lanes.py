"""Operations on the float vectors of `lanes` that only `nearest` needs."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from hch_core.numerics.lanes import intrinsic


def _choosing(relation: str) -> Any:
    @intrinsic
    def choose(typing: Any, one: Any, other: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.select(builder.fcmp_ordered(relation, *values), *values)

        return one(one, other), build

    return choose


larger, smaller = _choosing(">"), _choosing("<")


@intrinsic
def reaching(typing: Any, values: Any, floors: Any) -> Any:
    """An integer with a bit for each lane whose value is at least its floor."""

    def build(context: Any, builder: Any, signature: Any, vectors: Any) -> Any:
        reached = builder.fcmp_ordered(">=", *vectors)
        return builder.zext(builder.bitcast(reached, ir.IntType(values.count)), ir.IntType(64))

    return types.int64(values, floors), build


@intrinsic
def lowest_lane(typing: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


@intrinsic
def transposed(typing: Any, square: Any) -> Any:
    """The lanes are a square matrix, row after row, whose side is a power of two."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def picked(one: Any, other: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(one, other, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))

        side = math.isqrt(square.count)
        rows = [picked(values[0], values[0], range(row * side, (row + 1) * side)) for row in range(side)]
        for gap in (1 << power for power in range(side.bit_length() - 1)):  # swap the off-diagonal blocks
            upper = [lane + side - gap if lane & gap else lane for lane in range(side)]
            lower = [lane + side if lane & gap else lane + gap for lane in range(side)]
            rows = [picked(rows[i & ~gap], rows[i | gap], lower if i & gap else upper) for i in range(side)]
        while len(rows) > 1:
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [picked(one, other, range(2 * one.type.count)) for one, other in pairs]
        return rows[0]

    return square(square), build
