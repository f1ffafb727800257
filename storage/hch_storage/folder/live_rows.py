"""A run's arrays as their readers see them: without the rows that were removed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from hch_core.arrays import Array, Vector, even_spans, rows_before_removal
from hch_core.numerics.threads import Map
from hch_storage.folder.dataset import RangeIds
from hch_storage.objects.row_reader import take_rows
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, numbered_pieces
from hch_storage.tables.table import Column

_SHARDS_PER_TASK = 32


class _Unstored(Column, Protocol):
    """An array that is held in memory, or is computed as it is read."""

    @property
    def shards(self) -> range: ...

    def rows_of(self, shard: int) -> slice: ...

    def shard(self, shard: int) -> Array: ...

    def take(self, rows: Vector) -> Array: ...


Sharded: TypeAlias = StoredArray | _Unstored


def between(rows: Vector, start: int, stop: int) -> Vector:
    """Those of the sorted `rows` that are in that range, counted from its start."""
    return rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)] - start


@dataclass(frozen=True, eq=False)
class LiveRows:
    """A `Column` of one fragment."""

    array: Sharded | RangeIds
    removed: Vector  # sorted row numbers in the array
    seekable = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.array.shape[0] - len(self.removed), *self.array.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def stored(self) -> Sharded:
        assert not isinstance(self.array, RangeIds)
        return self.array

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        if start < (stop := min(stop, self.shape[0])):
            first, last = rows_before_removal(np.array([start, stop - 1]), self.removed).tolist()
            for first_row, piece in numbered_pieces(self.array, slice(first, last + 1)):
                yield _without(piece, between(self.removed, first_row, first_row + len(piece)))


class Shard(NamedTuple):
    """One shard of an array, and the position of its first live row among all of the run's."""

    array: Sharded
    number: int
    first: int
    removed: Vector

    def read(self) -> Array:
        return _without(self.array.shard(self.number), self.removed)


def _without(rows: Array, removed: Vector) -> Array:
    return np.delete(rows, removed, axis=0) if len(removed) else rows


def shards_of(parts: Sequence[LiveRows]) -> Iterator[Shard]:
    """Those that still hold a row."""
    first = 0
    for part in parts:
        for number in part.stored.shards:
            rows = part.stored.rows_of(number)
            removed = between(part.removed, rows.start, rows.stop)
            if count := rows.stop - rows.start - len(removed):
                yield Shard(part.stored, number, first, removed)
                first += count


def take_stored(arrays: Sequence[Sharded], rows: Vector) -> Array:
    """These rows of the arrays, end to end. It is for many rows, or for once: nothing stays in memory."""
    whole = Joined(tuple(arrays))
    taken, first = np.empty((len(rows), *whole.shape[1:]), whole.dtype), 0
    for array in arrays:
        own = np.flatnonzero((rows >= first) & (rows < first + array.shape[0]))
        if len(own):
            within = rows[own] - first
            taken[own] = take_rows(array, within) if isinstance(array, StoredArray) else array.take(within)
        first += array.shape[0]
    return taken


def take_live(parts: Sequence[LiveRows], positions: Vector) -> Array:
    """As `take_stored`, for positions among the parts' live rows."""
    firsts = np.cumsum([0, *(part.stored.shape[0] for part in parts)])
    removed = np.concatenate([part.removed + first for part, first in zip(parts, firsts, strict=False)])
    return take_stored([part.stored for part in parts], rows_before_removal(positions, removed))


def gather_live(parts: Sequence[LiveRows], rows: Vector, run: Map) -> Array:
    """As `take_live`, for sorted rows that lie all over: tasks wait for the many shards side by side."""
    shards = min(sum(len(part.stored.shards) for part in parts), len(rows))
    if shards <= _SHARDS_PER_TASK:
        return take_live(parts, rows)
    batches = [rows[span] for span in even_spans(len(rows), -(-shards // _SHARDS_PER_TASK))]
    return np.concatenate(list(run(partial(take_live, parts), batches)))
