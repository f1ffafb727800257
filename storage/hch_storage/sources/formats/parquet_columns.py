"""Reading chosen columns of a Parquet file, piece by piece."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.formats.arrow_lists import to_numpy, unpacked
from hch_storage.sources.in_memory import InMemoryTable
from hch_storage.sources.refusals import reading, shown
from hch_storage.sources.streams import Plain
from hch_storage.tables.columns import PIECE_BYTES, piece_rows


@dataclass(frozen=True)
class ParquetColumn:
    """Numeric columns side by side, one list column, or the (n,) entries of one column."""

    location: Location | InMemoryTable
    names: tuple[str, ...]
    group_rows: tuple[int, ...]
    row_shape: tuple[int, ...]
    dtype: np.dtype
    within: tuple[str, ...] | None = None  # of a list or of metadata: its path within any struct

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self.group_rows), *self.row_shape)

    @property
    def seekable(self) -> bool:
        return max(self.group_rows, default=0) <= 2 * piece_rows(self.shape, self.dtype)

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for row, batch in self.batches(start, stop, max(piece_rows(self.shape, self.dtype) // 4, 1)):
            with reading(self.location):
                yield self._values(row, batch) if not self.row_shape else self._matrix(row, batch)

    def batches(self, start: int, stop: int, size: int) -> Iterator[tuple[int, Any]]:
        """Arrow batches that cover the rows, each with the number of its first row."""
        with reading(self.location):
            whole = self.location.small_batch if isinstance(self.location, InMemoryTable) else None
        if whole is None:
            yield from self._read_batches(start, stop, size)
            return
        chosen = whole.select(list(self.names))
        for row in range(start, stop := min(stop, len(whole)), size):
            yield row, chosen.slice(row, min(size, stop - row))

    def _read_batches(self, start: int, stop: int, size: int) -> Iterator[tuple[int, Any]]:
        end = 0
        with reading(self.location), opened(self.location, len(self.names)) as file:
            for group, count in enumerate(self.group_rows):
                row, end = end, end + count
                if max(row, start) >= min(end, stop):
                    continue
                for batch in file.iter_batches(size, [group], list(self.names), use_threads=False):
                    first, last = max(start, row), min(stop, row + len(batch))
                    if first < last:
                        yield first, batch.slice(first - row, last - first)
                    if (row := row + len(batch)) >= stop:
                        return

    def _values(self, row: int, batch: Any) -> Array:
        values = batch.column(0)
        if values.null_count:
            raise InputError(
                f"{self.location}: row {row + np.argmax(to_numpy(values.is_null())):,} has no value in"
                f" {shown(self.names[0])}. Fill it in, or do without: --label-column none, --id-column none."
            )
        if self.dtype != TEXT:
            return to_numpy(values).astype(self.dtype)
        texts = (value.hex() if isinstance(value, bytes) else str(value) for value in values.to_pylist())
        return np.array(list(texts), TEXT)

    def lists(self, batch: Any) -> tuple[Array, Array]:
        return unpacked(f"{self.location}[{shown(self.names[0])}]", self._member(batch))

    def _member(self, batch: Any) -> Any:
        values = batch.column(0)
        for member in self.within or ():
            values = values.flatten()[values.type.get_field_index(member)]
        return values

    def _matrix(self, row: int, batch: Any) -> Array:
        matrix = np.empty((len(batch), *self.row_shape), self.dtype)
        if self.within is None:
            for index, name in enumerate(self.names):
                matrix[:, index] = to_numpy(batch.column(name))
            return matrix
        lengths, items = self.lists(batch)
        if (odd := np.flatnonzero((lengths != matrix.shape[1]) & (lengths != 0))).size:
            length = lengths[odd[0]]
            held = f"{length:,} values, and the first has {matrix.shape[1]:,}"
            raise InputError(
                f"{self.location}: row {row + odd[0]:,} of {shown(self.names[0])} has"
                f" {held if length > 0 else f'{-length:,} vectors'}. Save lists of one length, one to a row."
            )
        matrix[lengths > 0] = items.reshape(-1, matrix.shape[1])
        if not lengths.all():
            matrix[lengths == 0] = np.nan
        return matrix


@contextmanager
def opened(location: Location | InMemoryTable, columns: int) -> Iterator[Any]:
    """The file, read through small buffers if it is local, and in few large requests if it is not."""
    from pyarrow import parquet

    if isinstance(location, InMemoryTable):
        yield parquet.ParquetFile(location.parquet)
        return
    options = {
        "buffer_size": max(PIECE_BYTES // 4 // columns, 4096),
        "pre_buffer": not location.local and columns > 1,
        "page_checksum_verification": True,
        "coerce_int96_timestamp_unit": "us",  # nanoseconds would overflow after the year 2262
    }
    with Plain(location).open() as stream, parquet.ParquetFile(location.local or stream, **options) as file:
        yield file
