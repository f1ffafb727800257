"""The columns of libsvm text. A file shows only the features that it has, so files must be lined up."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hch_core.arrays import Array
from hch_storage.sources.columns import Converted
from hch_storage.tables.table import Table

_PREFIX = "libsvm:"


def feature_names(first: int, last: int) -> tuple[str, ...]:
    return tuple(f"{_PREFIX}{index}" for index in range(first, last + 1))


def lined_up(tables: Sequence[Table]) -> list[Table]:
    """Tables of libsvm text, each with the features of all; any others as they are."""
    if not all(_are_features(table.column_names) for table in tables):
        return list(tables)
    ends = [_index(table.column_names[end]) for table in tables for end in (0, -1)]
    names = feature_names(min(ends), max(ends))
    return [with_features(table, names) for table in tables]


def with_features(table: Table, names: Sequence[str]) -> Table:
    """`table` with zeros for those of the features `names` that it lacks, if it has no others."""
    own = table.column_names
    if not (_are_features(own) and set(own) < set(names)):
        return table
    before = _index(own[0]) - _index(names[0])
    pad = partial(_padded, before, len(names) - len(own) - before)
    shape = (table.vectors.shape[0], len(names))
    vectors = Converted(table.name, table.vectors, shape, table.vectors.dtype, pad)
    return replace(table, vectors=vectors, column_names=tuple(names))


def _are_features(names: Sequence[str]) -> bool:
    return bool(names) and all(
        name.startswith(_PREFIX) and name[len(_PREFIX) :].isdecimal() for name in names
    )


def _index(name: str) -> int:
    return int(name.removeprefix(_PREFIX))


def _padded(before: int, after: int, piece: Array) -> Array:
    return np.pad(piece, ((0, 0), (before, after)))
