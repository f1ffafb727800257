"""Calling a kernel, and reaching an array, by its address.

A kernel that calls another by name has it compiled once more, as a part of itself. By address it needs no
such copy, and one caller serves callees for all types of rows. Nothing checks an address: whoever hands one
to a kernel must keep its array alive, and give its kernel the arguments that it was compiled for.
"""

from typing import Any

import numba
from numba import types
from numba.core import cgutils

from hch_core.numerics.lanes import intrinsic


def compiled_for(kernel: Any, *arguments: Any) -> Any:
    """numba's result for arguments of these types. Its `entry_point` calls it without looking at theirs."""
    signature = tuple(map(numba.typeof, arguments))
    kernel.compile(signature)
    return kernel.overloads[signature]


def address_of(kernel: Any, *arguments: Any) -> int:
    compiled = compiled_for(kernel, *arguments)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_at(typing: Any, address: Any, result: Any, arguments: Any) -> Any:
    """Call that kernel with a tuple of arguments. `result` is the numba type of what it returns."""
    kinds, returned = arguments.types, result.instance_type

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(returned, kinds).as_pointer())
        given = cgutils.unpack_tuple(builder, values[2])
        status, value = convention.call_function(builder, function, returned, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return returned(types.int64, result, arguments), build


@intrinsic
def array_at(typing: Any, address: Any, length: Any, dtype: Any) -> Any:
    kind = types.Array(dtype.instance_type, 1, "C")

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        size = values[1].type(context.get_abi_sizeof(element))
        data = builder.inttoptr(values[0], element.as_pointer())
        context.populate_array(
            array, data=data, shape=[values[1]], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(types.int64, types.int64, dtype), build


@intrinsic
def item_size(typing: Any, array: Any) -> Any:
    """By its type alone. `array.itemsize` would trust an array that a caller by address has put there."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant(types.int64, context.get_abi_sizeof(context.get_data_type(array.dtype)))

    return types.int64(array), build
