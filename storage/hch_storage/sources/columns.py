"""Columns that live in memory, or are made from other columns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from hch_core.arrays import Array
from hch_storage.sources.refusals import reading
from hch_storage.sources.table import Column

TEXT = np.dtypes.StringDType()
PIECE_BYTES = 16 << 20


class Stored(Column, Protocol):
    """An array as a file has it, before anything is known of its meaning."""

    def transposed(self) -> "Stored":
        """The same array with its axes reversed."""


@dataclass(frozen=True)
class Bundle:
    """The named arrays of one file. The only array of a format without names is under ""."""

    arrays: dict[str, Stored]
    distance: str | None = None  # the measure that the file names for its neighbours
    notes: tuple[str, ...] = ()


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
class Deferred:
    """An array that a library can only load whole. A sparse one is made dense a piece at a time."""

    name: str
    load: Callable[[], Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    flipped: bool = False
    seekable = False

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.name):
            array = self.load()
            if sparse := hasattr(array, "tocsr"):
                if hasattr(array, "check_format"):
                    array.check_format()  # scipy's kernels trust the indices
                array = (array.T if self.flipped else array).tocsr()
            elif self.flipped:
                array = array.T
            for span in piece_spans(self, start, stop):
                piece = array[span].toarray() if sparse else array[span]
                yield piece.astype(self.dtype, order="C", casting="same_kind", copy=False)

    def transposed(self) -> "Deferred":
        return replace(self, shape=self.shape[::-1], flipped=not self.flipped)


@dataclass(frozen=True)
class Converted:
    """A column with `convert` applied to each piece, then shaped and typed as declared."""

    name: str
    source: Column
    shape: tuple[int, ...]
    dtype: np.dtype
    convert: Callable[[Array], Array] = np.asarray

    @property
    def seekable(self) -> bool:
        return self.source.seekable

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.name):
            for piece in self.source.pieces(start, stop):
                rows = self.convert(piece).reshape(len(piece), *self.shape[1:])
                yield rows.astype(self.dtype, order="C", copy=False)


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


def common_type(columns: Sequence[Column]) -> np.dtype:
    dtypes = {column.dtype for column in columns}
    return TEXT if TEXT in dtypes else np.result_type(*dtypes)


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
