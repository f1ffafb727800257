"""Values of metadata that users have set since a row was stored. Each column has a log of them.

A line notes a digest of the source's value at that time: the update stands until the source changes that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Vector
from hch_storage.folder.logs import Log
from hch_storage.tables.columns import numbered_pieces
from hch_storage.tables.table import Column, Nullable


class Updated(NamedTuple):
    """The last update of each row that has one."""

    rows: Vector  # sorted
    values: Array
    known: Vector
    source_values: Vector  # digests
    versions: Vector  # that made them

    @classmethod
    def of(cls, log: Log) -> "Updated":
        newest_first = log.column("rows")[::-1]
        last = len(newest_first) - 1 - np.unique(newest_first, return_index=True)[1]
        return cls(*(log.column(name)[last] for name in cls._fields))

    def where(self, chosen: Vector) -> "Updated":
        return Updated(*(column[chosen] for column in self))

    def between(self, start: int, stop: int) -> "Updated":
        """Of those rows, counted from the first."""
        own = self.where((self.rows >= start) & (self.rows < stop))
        return own._replace(rows=own.rows - start)

    def lines_of(self, rows: Array) -> tuple[Array, Vector]:
        """Which of the `rows` are updated, and the line of each of those."""
        lines = np.searchsorted(self.rows, rows)
        found = np.append(self.rows, -2)[lines] == rows
        return found, lines[found]

    def over(self, column: Nullable, dtype: np.dtype) -> Nullable:
        values = _Patched(column.values, self.rows, self.values.astype(dtype))
        return replace(column, values=values, known=_Patched(column.known, self.rows, self.known))


@dataclass(frozen=True, eq=False)
class _Patched:
    column: Column
    rows: Vector
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.column.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def seekable(self) -> bool:
        return self.column.seekable

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for first, piece in numbered_pieces(self.column, slice(start, stop)):
            own, patched = (
                slice(*np.searchsorted(self.rows, [first, first + len(piece)])),
                piece.astype(self.dtype),
            )
            patched[self.rows[own] - first] = self.values[own]
            yield patched
