"""Giving metadata another type of its kind, where that changes no value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_storage.tables.columns import InMemoryColumn, read_all
from hch_storage.tables.metadata import kind_of
from hch_storage.tables.table import Nullable

INTEGER, FLOAT = np.dtype(np.int64), np.dtype(np.float64)


def holding_types(dtypes: Sequence[np.dtype]) -> list[np.dtype]:
    """Those that may hold the values of all these types, the likeliest first."""
    kinds = set(map(kind_of, dtypes))
    if len(kinds) > 1:
        return []
    common = np.result_type(*dtypes)
    if common.kind != "f":
        return [common]
    integers = [INTEGER, np.dtype(np.uint64)]
    return [FLOAT, *integers] if any(dtype.kind == "f" for dtype in dtypes) else integers


def exactly(column: Nullable, dtype: np.dtype) -> Nullable:
    """ValueError holds a value that the type would change."""
    if column.values.dtype == dtype:
        return column
    values, known = read_all(column.values), read_all(column.known)
    present, cast = values[known], np.zeros(len(values), dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        cast[known], are_same = _cast(present, dtype)
    if not are_same.all():
        raise ValueError(present[~are_same][0])
    return replace(column, values=InMemoryColumn(cast), known=InMemoryColumn(known))


def _cast(values: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The values in that type, and which are the same there.

    A narrow float stands for its shortest spelling, so that a float32's 19.99 is a float64's 19.99.
    """
    cast = values.astype(dtype)
    if values.dtype.kind == dtype.kind == "f":
        if dtype.itemsize > values.dtype.itemsize:
            return _as_spelled(values, dtype), np.ones(len(values), bool)
        return cast, (cast == values) | (_as_spelled(cast, values.dtype) == values)
    if dtype.kind == "f":  # beyond this limit, a float stands for several integers
        limit = 2 ** (np.finfo(dtype).nmant + 1)
        return cast, (values <= limit) & (values >= -limit)
    are_same = cast.astype(values.dtype) == values
    return cast, are_same if dtype.kind == "M" else are_same & ((cast < 0) == (values < 0))


def _as_spelled(values: Array, dtype: np.dtype) -> Array:
    return values.astype(TEXT).astype(dtype)
