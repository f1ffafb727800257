"""Reading columns in pieces, and columns that live in memory or join others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from hch_core.arrays import TEXT, Array, Vector
from hch_storage.tables.table import Column

PIECE_BYTES = 16 << 20


def piece_rows(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """How many rows of such an array make one piece."""
    return max(1, PIECE_BYTES // max(1, math.prod(shape[1:]) * dtype.itemsize))


def piece_spans(column: Column, start: int, stop: int) -> Iterator[slice]:
    step, stop = piece_rows(column.shape, column.dtype), min(stop, column.shape[0])
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def all_pieces(column: Column) -> Iterator[Array]:
    return column.pieces(0, column.shape[0])


def numbered_pieces(column: Column, span: slice) -> Iterator[tuple[int, Array]]:
    """The pieces of some rows, each with the number of its first row."""
    first = span.start
    for piece in column.pieces(span.start, span.stop):
        yield first, piece
        first += len(piece)


def read_span(column: Column, span: slice) -> Array:
    empty = np.empty((0, *column.shape[1:]), column.dtype)
    return np.concatenate([empty, *column.pieces(span.start, span.stop)])


def read_rows(column: Column, rows: Vector) -> Array:
    """These sorted rows, in one pass from the first to the last."""
    taken = [np.empty((0, *column.shape[1:]), column.dtype)]
    for first, piece in numbered_pieces(column, slice(int(rows[0]), int(rows[-1]) + 1)) if len(rows) else ():
        start, stop = np.searchsorted(rows, [first, first + len(piece)])
        taken.append(piece[rows[start:stop] - first])
    return np.concatenate(taken)


def read_all(column: Column) -> Array:
    """The whole column, in memory."""
    whole, row = np.empty(column.shape, column.dtype), 0
    for piece in all_pieces(column):
        whole[row : row + len(piece)] = piece
        row += len(piece)
    return whole


@dataclass(frozen=True, eq=False)
class InMemoryColumn:
    """An array in memory."""

    array: Array = field(repr=False)
    seekable = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        return (self.array[span].copy() for span in piece_spans(self, start, stop))

    def transposed(self) -> "InMemoryColumn":
        return InMemoryColumn(self.array.T)


@dataclass(frozen=True)
class Joined:
    """Columns of one width, end to end, in a type that holds them all."""

    parts: tuple[Column, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(part.shape[0] for part in self.parts), *self.parts[0].shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return common_type(self.parts)

    @property
    def seekable(self) -> bool:
        return all(part.seekable for part in self.parts)

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        dtype = self.dtype
        for part in self.parts:
            count = part.shape[0]
            if max(start, 0) < min(stop, count):
                for piece in part.pieces(max(start, 0), min(stop, count)):
                    yield piece.astype(dtype, copy=False)
            start, stop = start - count, stop - count


@dataclass(frozen=True, eq=False)
class Chosen:
    """Some of a column's rows."""

    column: Column
    rows: Vector  # sorted
    seekable = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.column.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return self.column.dtype

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        return (read_rows(self.column, self.rows[span]) for span in piece_spans(self, start, stop))


@dataclass(frozen=True)
class _Absent:
    """Rows that nobody will ask for."""

    shape: tuple[int, ...]
    dtype: np.dtype
    seekable = True

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        raise IndexError(f"rows {start} to {stop} were left out")


def windows(column: Column, spans: Sequence[slice]) -> Iterator[Column]:
    """For each span, the column with no more than it takes to read that span, to send to a worker."""
    if not isinstance(column, Joined):
        yield from [column] * len(spans)
        return
    starts, dtype = np.cumsum([0, *(part.shape[0] for part in column.parts)]), column.dtype
    for span in spans:
        first = int(np.searchsorted(starts, span.start, "right")) - 1
        before = _Absent((int(starts[first]), *column.parts[0].shape[1:]), dtype)
        yield Joined((before, *column.parts[first : np.searchsorted(starts, span.stop)]))


def common_type(columns: Sequence[Column]) -> np.dtype:
    dtypes = {column.dtype for column in columns}
    return TEXT if TEXT in dtypes else np.result_type(*dtypes)


def fits_exactly(column: Column, dtype: np.dtype) -> bool:
    """Whether that type holds every value unchanged."""
    with np.errstate(invalid="ignore", over="ignore"):
        return all(np.array_equal(piece.astype(dtype), piece) for piece in all_pieces(column))


def even_pieces(column: Column, size: int) -> Iterator[Array]:
    """The whole column in one pass, in pieces of `size` rows but for the last."""
    waiting, count = list[Array](), 0
    for piece in all_pieces(column):
        waiting.append(piece)
        if (count := count + len(piece)) >= size:
            rows = np.concatenate(waiting) if len(waiting) > 1 else piece
            yield from (rows[start : start + size] for start in range(0, count - size + 1, size))
            waiting, count = [rows[count - count % size :]], count % size
    if count:
        yield np.concatenate(waiting)
