"""SIMD vectors for numba kernels: `load` some lanes of an array, compute with operators, and `store` them.

A vector may be wider than the processor's, and LLVM splits it. A number beside a vector stands in every lane.
Offsets count elements from the start of a C-ordered array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # its stubs count the typing context among the arguments

_INDEX = ir.IntType(32)
_READ_DATA_TO_L2 = 0, 2, 1  # how llvm.prefetch is told: for reading, of middling locality, and not code


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@extending.register_model(Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.count))


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def splat(builder: Any, number: Any, count: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(number.type, count), None), number, _INDEX(0))
    return picked(builder, single, single, [0] * count)


def picked(builder: Any, one: Any, other: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def has_feature(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def concatenated(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [picked(builder, low, high, range(2 * low.type.count)) for low, high in pairs]
    return vectors[0]


def piecewise(builder: Any, lanes: int, operation: Callable[..., Any], *vectors: Any) -> Any:
    """`operation` on so many lanes of the vectors at a time."""
    results = []
    for start in range(0, vectors[0].type.count, lanes):
        results.append(
            operation(*(picked(builder, each, each, range(start, start + lanes)) for each in vectors))
        )
    return concatenated(builder, results)


def _operands(context: Any, builder: Any, kinds: Any, values: Any, like: Lanes) -> list[Any]:
    return [
        value
        if isinstance(kind, Lanes)
        else splat(builder, context.cast(builder, value, kind, like.dtype), like.count)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _address(context: Any, builder: Any, array: Any, values: Any, vector: Any) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """`count` consecutive elements. It is a constant, or a tuple of that length."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, array, values, vector), align=1)

    if array.layout != "C":
        return None
    length = len(count) if isinstance(count, types.BaseTuple) else count.literal_value
    return Lanes(array.dtype, length)(array, types.int64, count), build


@intrinsic
def store(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values, values[2].type), align=1)
        return context.get_dummy_value()

    if array.layout != "C" or array.dtype != lanes.dtype:
        return None
    return types.void(array, types.int64, lanes), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """Ask for the cache lines of `count` elements ahead of need.

    They go to the second-level cache, which can wait for more lines at once than the first.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, step = context.make_array(array)(context, builder, values[0]).data, 512 // array.dtype.bitwidth
        stop = builder.add(values[1], values[2])
        with cgutils.for_range_slice(builder, values[1], stop, stop.type(step)) as (place, _):
            address = builder.bitcast(builder.gep(data, [place]), cgutils.voidptr_t)
            call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, _READ_DATA_TO_L2))
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64), build


@intrinsic(prefer_literal=True)
def zeros(typing: Any, dtype: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Lanes(dtype.instance_type, count.literal_value)(dtype, count), build


@intrinsic
def view(typing: Any, lanes: Any, dtype: Any) -> Any:
    """The same bits, as lanes of another type."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    count = lanes.count * lanes.dtype.bitwidth // dtype.instance_type.bitwidth
    return Lanes(dtype.instance_type, count)(lanes, dtype), build


@intrinsic
def to_floats(typing: Any, lanes: Any) -> Any:
    """float32 as it is, and uint16 as the bits of bfloat16."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if lanes.dtype == types.float32:
            return values[0]
        wide = builder.zext(values[0], ir.VectorType(_INDEX, lanes.count))
        high = builder.shl(wide, splat(builder, _INDEX(16), lanes.count))
        return builder.bitcast(high, context.get_value_type(signature.return_type))

    return Lanes(types.float32, lanes.count)(lanes), build


@intrinsic
def multiply_add(typing: Any, lanes: Any, factor: Any, addend: Any) -> Any:
    """`lanes * factor + addend` in float32, fused where the processor can."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature.args, values, lanes)
        return call(builder, f"llvm.fmuladd.v{lanes.count}f32", operands[0].type, *operands)

    return lanes(lanes, factor, addend), build


@intrinsic
def smaller_half(typing: Any, one: Any, other: Any) -> Any:
    """The smaller half of all the signed integers in two vectors, in no order: a bitonic network."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rising, falling = _sorted(builder, values[0], False), _sorted(builder, values[1], True)
        return builder.select(builder.icmp_signed("<", rising, falling), rising, falling)

    return one(one, other), build


def _sorted(builder: Any, vector: Any, falling: bool) -> Any:
    count = vector.type.count
    for run in (2 << power for power in range(count.bit_length() - 1)):
        for gap in (run >> power for power in range(1, run.bit_length())):
            partners = picked(builder, vector, vector, [lane ^ gap for lane in range(count)])
            below = builder.icmp_signed("<", vector, partners)
            least, most = builder.select(below, vector, partners), builder.select(below, partners, vector)
            takes_most = (bool(lane & gap) ^ bool(lane & run) ^ falling for lane in range(count))
            vector = picked(builder, least, most, [lane + count * up for lane, up in enumerate(takes_most)])
    return vector


def _define(operation: Any, emit: Callable[..., Any], in_place: Any = None) -> None:
    """Let `operation` take lanes on its left. `emit(builder, dtype, a, b)` builds it."""

    @intrinsic
    def lanewise(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, a.dtype, *_operands(context, builder, signature.args, values, a))

        return a(a, b), build

    for each in filter(None, (operation, in_place)):
        extending.overload(each)(lambda a, b: (lambda a, b: lanewise(a, b)) if isinstance(a, Lanes) else None)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: getattr(builder, "f" * isinstance(dtype, types.Float) + name)(a, b)


_define(operator.add, _arithmetic("add"), operator.iadd)
_define(operator.sub, _arithmetic("sub"), operator.isub)
_define(operator.mul, _arithmetic("mul"))
_define(operator.and_, lambda builder, dtype, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, dtype, a, b: builder.or_(a, b))
_define(operator.xor, lambda builder, dtype, a, b: builder.xor(a, b))
_define(operator.lshift, lambda builder, dtype, a, b: builder.shl(a, b))
_define(operator.rshift, lambda builder, dtype, a, b: builder.lshr(a, b))
