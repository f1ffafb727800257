"""Binding a kernel to the arguments that never change.

numba converts every array at every call, and a lone query's kernel has dozens. Here they are converted once,
and the kernel reads them from memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils

from hch_core.arrays import Vector
from hch_core.numerics.addresses import compiled_for
from hch_core.numerics.compiled import kernel
from hch_core.numerics.lanes import intrinsic

_ROOM = 4096  # bytes


def bound(function: Any, fixed: tuple[Any, ...], *others: Any) -> Callable[..., Any]:
    """A call that takes arguments of just the types of the `others`.

    The kernel takes a `kind` and an `address` before those, and `fixed_at` gives it the tuple.
    """
    kind, room = numba.typeof(fixed), np.empty(_ROOM, np.uint8)
    _store(fixed, room)
    address = room.ctypes.data
    call = partial(compiled_for(function, kind, address, *others).entry_point, kind, address)
    vars(call)["kept_alive"] = fixed, room
    return call


@intrinsic
def fixed_at(typing: Any, kind: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[1], context.get_data_type(kind.instance_type).as_pointer())
        return context.unpack_value(builder, kind.instance_type, pointer)

    return kind.instance_type(kind, types.int64), build


@kernel
def _store(fixed: tuple[Any, ...], room: Vector) -> None:
    _store_uncounted(fixed, room)


@intrinsic
def _store_uncounted(typing: Any, fixed: Any, room: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = context.get_data_type(fixed)
        assert context.get_abi_sizeof(layout) <= _ROOM
        pointer = builder.bitcast(
            context.make_array(room)(context, builder, values[1]).data, layout.as_pointer()
        )
        context.pack_value(builder, fixed, _uncounted(context, builder, fixed, values[0]), pointer)
        return context.get_dummy_value()

    return types.void(fixed, room), build


def _uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Its arrays lose their reference counts, which numba frees when the call that converted them ends."""
    if isinstance(kind, types.Tuple | types.UniTuple):
        members = zip(kind.types, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, kind, [_uncounted(context, builder, *each) for each in members])
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = cgutils.get_null_value(array.meminfo.type)
        return array._getvalue()
    return value
