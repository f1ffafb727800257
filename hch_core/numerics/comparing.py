"""Comparisons of float vectors from `lanes`, for kernels that select without branching."""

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
