"""Parquet, with the vectors in one list column or across numeric columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.columns import PIECE_BYTES, TEXT, InMemoryColumn, piece_rows, read_all
from hch_storage.sources.inference.fields import Field, Kind
from hch_storage.sources.refusals import check_width, listed, reading, shown
from hch_storage.sources.streams import Plain
from hch_storage.sources.table import Column

_SAMPLE_ROWS, _SAMPLE_VALUES = 1000, 1 << 20


@dataclass(frozen=True)
class _ParquetColumn:
    """Numeric columns side by side, one list column, or the (n,) entries of one column."""

    location: Location
    names: tuple[str, ...]
    group_rows: tuple[int, ...]
    row_shape: tuple[int, ...]
    dtype: np.dtype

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
        end = 0
        with reading(self.location), _opened(self.location, len(self.names)) as file:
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
                f"{self.location}: row {row + np.argmax(_numpy(values.is_null())):,} has no value in"
                f" {shown(self.names[0])}. Fill it in, or do without: --label-column none, --id-column none."
            )
        if self.dtype != TEXT:
            return _numpy(values).astype(self.dtype)
        texts = (value.decode() if isinstance(value, bytes) else str(value) for value in values.to_pylist())
        return np.array(list(texts), TEXT)

    def _matrix(self, row: int, batch: Any) -> Array:
        matrix = np.empty((len(batch), *self.row_shape), self.dtype)
        if not _is_list(batch.column(0).type):
            for index, name in enumerate(self.names):
                matrix[:, index] = _numpy(batch.column(name))
            return matrix
        lists = _storage(batch.column(0))
        lengths = _lengths(lists)
        if (odd := np.flatnonzero((lengths != matrix.shape[1]) & (lengths >= 0))).size:
            raise InputError(
                f"{self.location}: row {row + odd[0]:,} of {shown(self.names[0])} has {lengths[odd[0]]:,}"
                f" values, and the first has {matrix.shape[1]:,}. Save lists of one length."
            )
        matrix[lengths >= 0] = _numpy(lists.flatten()).reshape(-1, matrix.shape[1])
        if lists.null_count:
            matrix[lengths < 0] = np.nan
        return matrix


class ParquetSheet:
    notes = ()

    def __init__(self, location: Location) -> None:
        self._location = location
        with _opened(location, 1) as file:
            self._schema, self._metadata = file.schema_arrow, file.metadata
        if len(set(self._schema.names)) < len(self._schema):
            raise InputError(f"{location}: repeats a name among {listed(self._schema.names)}. Rename one.")
        groups = range(self._metadata.num_row_groups)
        self._group_rows = tuple(self._metadata.row_group(group).num_rows for group in groups)
        self.fields = self._fields()

    def columns(self, groups: Sequence[Sequence[Field]], values: Sequence[Field] = ()) -> list[Column]:
        return [*map(self._matrix, groups), *map(self._entries, values)]

    def _fields(self) -> list[Field]:
        kinds = {column.name: _kind(column.type) for column in self._schema}
        numbers = [name for name, kind in kinds.items() if kind == "number"]
        check_width(self._location, len(numbers))
        rows = min(_SAMPLE_ROWS, _SAMPLE_VALUES // max(len(kinds), 1))
        scalars = [name for name, kind in kinds.items() if kind in ("number", "text")]
        samples = {}
        if scalars and "list" not in kinds.values():
            for _, batch in self._column(scalars, (), TEXT).batches(
                0, min((rows, *self._group_rows[:1])), rows
            ):
                samples = {name: _sample(batch.column(name), kinds[name]) for name in scalars}
        index = (self._schema.pandas_metadata or {}).get("index_columns", ())
        return [
            Field(number, name, kind, samples.get(name, np.empty(0)), name in index)
            for number, (name, kind) in enumerate(kinds.items(), 1)
        ]

    def _matrix(self, fields: Sequence[Field]) -> Column:
        names = [field.name for field in fields]
        types = [self._schema.field(name).type for name in names]
        dtype = np.result_type(*{_number_type(arrow_type) for arrow_type in types})
        if dtype.kind != "f" and self._may_have_nulls(names):
            dtype = np.dtype(np.float64)
        column = self._column(names, (len(names),), dtype)
        if fields[0].kind != "list":
            return column
        for _, batch in column.batches(0, column.shape[0], 16):
            lengths = _lengths(_storage(batch.column(0)))
            if (lengths >= 0).any():
                return replace(column, row_shape=(int(lengths[lengths >= 0][0]),))
        return replace(column, row_shape=(0 if column.shape[0] else 1,))

    def _entries(self, field: Field) -> Column:
        if field.kind == "other":
            raise InputError(
                f"{self._location}: {field} holds {shown(str(self._schema.field(field.name).type))}, not one"
                " number or text per row. Choose another with --label-column or --id-column, or pass none."
            )
        dtype = _number_type(self._schema.field(field.name).type) if field.kind == "number" else TEXT
        column = self._column([field.name], (), dtype)
        # Reading them now reports a missing entry before any long work.
        return InMemoryColumn(read_all(column)) if self._may_have_nulls([field.name]) else column

    def _may_have_nulls(self, names: list[str]) -> bool:
        wanted = set(names)
        for leaf in range(self._metadata.num_columns):
            path = self._metadata.schema.column(leaf).path
            if path in wanted or path.rsplit(".", 2)[0] in wanted:
                for group in range(len(self._group_rows)):
                    statistics = self._metadata.row_group(group).column(leaf).statistics
                    if statistics is None or statistics.null_count != 0:
                        return True
        return False

    def _column(self, names: list[str], row_shape: tuple[int, ...], dtype: np.dtype) -> _ParquetColumn:
        return _ParquetColumn(self._location, tuple(names), self._group_rows, row_shape, dtype)


@contextmanager
def _opened(location: Location, columns: int) -> Iterator[Any]:
    """The file, read through small buffers if it is local, and in few large requests if it is not."""
    from pyarrow import parquet

    options = {
        "buffer_size": max(PIECE_BYTES // 4 // columns, 4096),
        "pre_buffer": not location.local and columns > 1,
        "page_checksum_verification": True,
    }
    with Plain(location).open() as stream, parquet.ParquetFile(location.local or stream, **options) as file:
        yield file


def _is_list(arrow_type: Any) -> bool:
    import pyarrow as pa

    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return isinstance(getattr(arrow_type, "storage_type", arrow_type), lists)


def _kind(arrow_type: Any) -> Kind:
    from pyarrow import types

    inner = getattr(arrow_type, "value_type", arrow_type)  # of a list, or of categories
    if (
        types.is_integer(inner)
        or types.is_floating(inner)
        or types.is_boolean(inner)
        or types.is_decimal(inner)
    ):
        return "list" if _is_list(arrow_type) else "number"
    return "other" if types.is_nested(arrow_type) or types.is_null(arrow_type) else "text"


def _number_type(arrow_type: Any) -> np.dtype:
    dtype = np.dtype(getattr(arrow_type, "value_type", arrow_type).to_pandas_dtype())
    return np.dtype(np.float64) if dtype.hasobject else dtype


def _storage(values: Any) -> Any:
    return getattr(values, "storage", values)


def _lengths(lists: Any) -> Array:
    """The length of each list; -1 where it is null."""
    return _numpy(lists.value_lengths().fill_null(-1))


def _numpy(values: Any) -> Array:
    array = values.to_numpy(zero_copy_only=False)
    return array.astype(np.float64) if array.dtype.hasobject else array


def _sample(values: Any, kind: Kind) -> Array:
    if kind == "number":
        return _numpy(values).astype(np.float64)
    return np.array(["" if value is None else str(value) for value in values.to_pylist()], object)
