"""Vectors in an Arrow column: lists, matrices of one row, Spark's vectors, or printed lists."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_storage.sources.text.cells import is_absent, list_items
from hch_storage.sources.text.numbers import number

_SPARK_VECTOR = {"type", "size", "indices", "values"}


def is_list(arrow_type: Any) -> bool:
    import pyarrow as pa

    return isinstance(_storage_type(arrow_type), pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def item_type(arrow_type: Any) -> Any:
    """The type of the single values within any lists, categories or Spark vector."""
    arrow_type = _storage_type(arrow_type)
    if _is_spark_vector(arrow_type):
        return item_type(arrow_type["values"].type)
    return item_type(arrow_type.value_type) if hasattr(arrow_type, "value_type") else arrow_type


def number_type(arrow_type: Any) -> np.dtype:
    """Of those single values. Arrow's own `to_pandas_dtype` would import pandas, before pyarrow 26."""
    from pyarrow import types

    inner = item_type(arrow_type)
    kinds = {"i": types.is_signed_integer, "u": types.is_unsigned_integer, "f": types.is_floating}
    for kind, is_kind in kinds.items():
        if is_kind(inner):
            return np.dtype(f"{kind}{inner.bit_width // 8}")
    return np.dtype(bool if types.is_boolean(inner) else np.float64)


def holds_float_lists(arrow_type: Any, in_list: bool = False) -> bool:
    from pyarrow import types

    if is_list(arrow_type):
        return holds_float_lists(_storage_type(arrow_type).value_type, True)
    if types.is_struct(arrow_type):
        return any(holds_float_lists(member.type) for member in arrow_type)
    return in_list and types.is_floating(arrow_type)


def inner_lists(arrow_type: Any, path: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...], Any]]:
    """The name, path and type of each list within a struct."""
    from pyarrow import types

    if _is_spark_vector(arrow_type):
        yield ".".join((*path, "values")), path, arrow_type
    elif types.is_struct(arrow_type):
        for member in arrow_type:
            yield from inner_lists(member.type, (*path, member.name))
    elif is_list(arrow_type) and len(path) > 1:
        yield ".".join(path), path, arrow_type


def members(arrow_type: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The path and type of each member of a struct, however deep."""
    from pyarrow import types

    for member in arrow_type if types.is_struct(arrow_type) else ():
        yield (*path, member.name), member.type
        yield from members(member.type, (*path, member.name))


def unpacked(name: str, values: Any) -> tuple[Array, Array]:
    """Each row's length, and all the rows' items end to end.

    A row without a vector has length 0, and one with several has minus their number.
    """
    values = getattr(values, "storage", values)
    if _is_spark_vector(values.type):
        return _from_spark(name, values)
    if not is_list(values.type):
        return _from_text(name, values.to_pylist())
    lengths = to_numpy(values.value_lengths().fill_null(0)).astype(np.int64)
    if not is_list(values.type.value_type):
        return lengths, to_numpy(values.flatten())
    inner, items = unpacked(name, values.flatten())
    single = lengths == 1
    widths = -lengths
    widths[single] = inner[(np.cumsum(lengths) - 1)[single]]
    return widths, items


def to_numpy(values: Any) -> Array:
    array = values.to_numpy(zero_copy_only=False)
    return array.astype(np.float64) if array.dtype.hasobject else array


def _from_spark(name: str, vectors: Any) -> tuple[Array, Array]:
    members = dict(zip((member.name for member in vectors.type), vectors.flatten(), strict=True))
    counts, values = unpacked(name, members["values"])
    sparse = to_numpy(members["type"].fill_null(1)) == 0
    if not sparse.any():
        return counts, values
    lengths = np.where(sparse, to_numpy(members["size"].fill_null(0)), counts)
    places = np.arange(len(values)) - np.repeat(np.cumsum(counts) - counts, counts)
    places[np.repeat(sparse, counts)] = unpacked(name, members["indices"].filter(sparse))[1]
    if ((places < 0) | (places >= np.repeat(lengths, counts))).any():
        raise ValueError("a sparse vector has an index beyond its size")
    dense = np.zeros(lengths.sum(), values.dtype)
    dense[np.repeat(np.cumsum(lengths) - lengths, counts) + places] = values
    return lengths, dense


def _from_text(name: str, cells: list[Any]) -> tuple[Array, Array]:
    rows = [[] if is_absent(cell) else list_items(cell) or [cell] for cell in cells]
    try:
        items = [number(item, "") for row in rows for item in row]
    except ValueError:
        raise InputError(
            f"{name}: holds text that is no whole list of numbers. Save the vectors as lists of numbers."
        ) from None
    return np.array([len(row) for row in rows], np.int64), np.array(items)


def _is_spark_vector(arrow_type: Any) -> bool:
    from pyarrow import types

    return types.is_struct(arrow_type) and {member.name for member in arrow_type} == _SPARK_VECTOR


def _storage_type(arrow_type: Any) -> Any:
    return getattr(arrow_type, "storage_type", arrow_type)
