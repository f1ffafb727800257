"""Tables that name stored rows, with their labels and metadata, as CSV, JSON lines or Parquet."""

import codecs
import csv
import io
import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from itertools import chain
from typing import IO, Any

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_storage.outputs.exports import arrow_column
from hch_storage.sources.text.apostrophes import spreadsheet_safe
from hch_storage.tables.lists import FLOAT_LISTS, INTEGER_LISTS
from hch_storage.tables.metadata import TIME, ZONED

TABLE_SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}

Tables = Iterator[dict[str, Array]]  # at least one batch, with the same columns in each


@dataclass(frozen=True)
class RowDetails:
    """What a file tells of each row that it names."""

    taken: frozenset[str]  # the names that the file has other uses for
    label_type: np.dtype | None
    label_matrix: bool  # whether a row has a column for each class
    metadata_types: Mapping[str, np.dtype]
    metadata_at: Callable[[str, Vector], Array]  # a column's values in some rows
    traits: Mapping[str, str]  # of the metadata that has one

    def columns(self, rows: Vector, labels: Array | None) -> dict[str, Array]:
        columns = {} if labels is None else {"label": _one_each(labels)}
        for name, title in self.titles.items():
            values = self.metadata_at(name, rows)
            columns[title] = _with_zone(values) if self.traits.get(name) == ZONED else values
        return columns

    @property
    def titles(self) -> dict[str, str]:
        """The name in a file of each column of metadata: its own, unless that is taken."""
        titles = {}
        for name in self.metadata_types:
            title = name
            while title.strip().lower() in self.taken or (title != name and title in self.metadata_types):
                title = f"metadata_{title}"
            titles[name] = title
        return titles


def write_tables(tables: Tables, details: RowDetails, form: str, file: IO[bytes]) -> None:
    """Batch by batch."""
    {"csv": _csv, "jsonl": _jsonl, "parquet": _parquet}[form](tables, details, file)


def _with_zone(times: Array) -> Array:
    moments = (each.replace(tzinfo=UTC) if isinstance(each, datetime) else each for each in times.tolist())
    return np.fromiter(moments, object, len(times))


def table_rows(columns: dict[str, Array]) -> Iterator[tuple[Any, ...]]:
    for span in spans(len(next(iter(columns.values()))), 1 << 16):
        yield from zip(*(column[span].tolist() for column in columns.values()), strict=True)


def _one_each(labels: Array) -> Vector:
    """A matrix of labels as a list of class numbers for each row."""
    if labels.ndim == 1:
        return labels
    return np.fromiter((np.flatnonzero(row).tolist() for row in labels), object, len(labels))


def _csv(tables: Tables, details: RowDetails, file: IO[bytes]) -> None:
    """Excel needs a byte-order mark for text beyond ASCII, and only the end tells whether there is any."""
    with tempfile.TemporaryFile(prefix="hch-") as spooled:
        plain = True
        for number, batch in enumerate(tables):
            writer = csv.writer(text := io.StringIO(newline=""))
            writer.writerows([] if number else [map(spreadsheet_safe, batch)])
            writer.writerows(map(spreadsheet_safe, row) for row in table_rows(batch))
            plain &= (written := text.getvalue()).isascii()
            spooled.write(written.encode())
        spooled.seek(0)
        file.write(b"" if plain else codecs.BOM_UTF8)
        shutil.copyfileobj(spooled, file)


def _jsonl(tables: Tables, details: RowDetails, file: IO[bytes]) -> None:
    for columns in tables:
        for row in table_rows(columns):
            file.write(json.dumps(dict(zip(columns, row, strict=True)), default=_iso).encode() + b"\n")


def _iso(moment: date) -> str:
    return moment.isoformat()


def _parquet(tables: Tables, details: RowDetails, file: IO[bytes]) -> None:
    import pyarrow.parquet

    types = {title: details.metadata_types[name] for name, title in details.titles.items()}
    items = {INTEGER_LISTS: pyarrow.int64(), FLOAT_LISTS: pyarrow.float64()}
    named_types = {
        details.titles[name]: pyarrow.timestamp("us", "UTC")
        if trait == ZONED
        else pyarrow.list_(items.get(trait, pyarrow.string()))
        for name, trait in details.traits.items()
        if trait != ZONED or details.metadata_types[name] == TIME
    }

    def as_column(name: str, column: Array) -> Any:
        if name in named_types:
            return pyarrow.array(column.tolist(), named_types[name])
        if column.dtype != object:
            return arrow_column(column)
        if name == "label" and details.label_matrix:
            return pyarrow.array(column.tolist(), pyarrow.list_(pyarrow.int64()))
        return pyarrow.array(
            column.tolist(), arrow_column(np.empty(0, types.get(name, details.label_type))).type
        )

    def as_table(columns: dict[str, Array]) -> Any:
        return pyarrow.table({name: as_column(name, column) for name, column in columns.items()})

    batches = map(as_table, tables)
    with pyarrow.parquet.ParquetWriter(file, (first := next(batches)).schema) as writer:
        for table in chain([first], batches):
            writer.write_table(table)
