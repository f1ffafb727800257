"""Search results as files."""

import codecs
import csv
import io
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from itertools import chain
from typing import IO, Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, spans
from hch_core.search.hit_table import HitTable
from hch_storage.objects.location import Location
from hch_storage.outputs.exports import arrow_column, format_by_suffix, without_pickle
from hch_storage.sources.text.apostrophes import spreadsheet_safe
from hch_storage.tables.lists import FLOAT_LISTS, INTEGER_LISTS
from hch_storage.tables.metadata import TIME, ZONED

_SUFFIXES = {".npz": "npz", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}
_TAKEN = {"query", "rank", "id", "distance", "label", "queries", "ids", "distances", "labels", "offsets"}


@dataclass(frozen=True)
class HitStream:
    """A search's batches as it finds them, at least one: the queries' ids, and their hits."""

    batches: Iterator[tuple[Array, HitTable]]
    ragged: bool  # whether queries may have different numbers of hits
    label_type: np.dtype | None
    label_matrix: bool  # whether a row has a column for each class
    metadata_types: Mapping[str, np.dtype]
    metadata_at: Callable[[str, Vector], Array]  # a column's values in some rows
    traits: Mapping[str, str] = field(default_factory=dict)  # of the metadata that has one

    def metadata(self, rows: Vector) -> dict[str, Array]:
        columns = {}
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
            while title.strip().lower() in _TAKEN or (title != name and title in self.metadata_types):
                title = f"metadata_{title}"
            titles[name] = title
        return titles

    def tables(self) -> Iterator[dict[str, Array]]:
        """The columns that users see, for each batch."""
        for queries, hits in self.batches:
            columns = {
                "query": queries[hits.query],
                "rank": hits.rank,
                "id": hits.id,
                "distance": hits.distance,
            }
            if hits.label is not None:
                columns["label"] = _one_each(hits.label)
            yield columns | self.metadata(hits.row)


def _with_zone(times: Array) -> Array:
    moments = (each.replace(tzinfo=UTC) if isinstance(each, datetime) else each for each in times.tolist())
    return np.fromiter(moments, object, len(times))


def table_rows(columns: dict[str, Array]) -> Iterator[tuple[Any, ...]]:
    for span in spans(len(columns["id"]), 1 << 16):
        yield from zip(*(column[span].tolist() for column in columns.values()), strict=True)


def _one_each(labels: Array) -> Vector:
    """A matrix of labels as a list of class numbers for each row."""
    if labels.ndim == 1:
        return labels
    return np.fromiter((np.flatnonzero(row).tolist() for row in labels), object, len(labels))


def hits_format(location: Location) -> str:
    return format_by_suffix(location, _SUFFIXES)


def write_hits(hits: HitStream, location: Location) -> None:
    """All formats but npz are written batch by batch. The file appears whole, or not at all."""
    with location.writer() as file:
        {"npz": _npz, "csv": _csv, "jsonl": _jsonl, "parquet": _parquet}[hits_format(location)](hits, file)


def _npz(hits: HitStream, file: IO[bytes]) -> None:
    batches = list(hits.batches)
    queries = np.concatenate([ids for ids, _ in batches])
    counts = np.concatenate([np.bincount(found.query, minlength=len(ids)) for ids, found in batches])
    whole = {
        f"{name}s": np.concatenate([getattr(found, name) for _, found in batches])
        for name in ("id", "distance", "label")
        if getattr(batches[0][1], name) is not None
    }
    if "labels" in whole and whole["labels"].dtype == object:  # some rows have none
        missing = "" if hits.label_type == TEXT else np.nan
        whole["labels"] = np.array([missing if label is None else label for label in whole["labels"]])
    rows = np.concatenate([found.row for _, found in batches])
    for name, title in hits.titles.items():
        whole |= _filled(title, hits.metadata_at(name, rows), hits.metadata_types[name])
    ragged = hits.ragged or len(set(counts.tolist())) > 1
    shape = (counts.sum(),) if ragged else (len(queries), counts.max(initial=0))
    arrays: dict[str, Any] = {
        name: without_pickle(each).reshape(*shape, *each.shape[1:]) for name, each in whole.items()
    }
    if ragged:
        arrays["offsets"] = np.concatenate([[0], counts.cumsum()])
    with zipfile.ZipFile(file, "w") as archive:  # np.savez would take a column named "file" for its own
        for name, array in (arrays | {"queries": without_pickle(queries)}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _filled(title: str, values: Array, dtype: np.dtype) -> dict[str, Array]:
    """Nulls become NaN, NaT, 0, false or empty text, and a second array marks them."""
    if values.dtype != object:
        return {title: values}
    are_null = np.array([value is None for value in values], bool)
    filled = np.full(len(values), None, dtype) if dtype.kind in "fM" else np.zeros(len(values), dtype)
    present = values[~are_null].tolist()
    filled[~are_null] = [json.dumps(value) if isinstance(value, list) else value for value in present]
    return {title: filled, f"{title}_is_null": are_null}


def _csv(hits: HitStream, file: IO[bytes]) -> None:
    """Excel needs a byte-order mark for text beyond ASCII, and only the end tells whether there is any."""
    with tempfile.TemporaryFile(prefix="hch-") as spooled:
        plain = True
        for number, batch in enumerate(hits.tables()):
            writer = csv.writer(text := io.StringIO(newline=""))
            writer.writerows([] if number else [map(spreadsheet_safe, batch)])
            writer.writerows(map(spreadsheet_safe, row) for row in table_rows(batch))
            plain &= (written := text.getvalue()).isascii()
            spooled.write(written.encode())
        spooled.seek(0)
        file.write(b"" if plain else codecs.BOM_UTF8)
        shutil.copyfileobj(spooled, file)


def _jsonl(hits: HitStream, file: IO[bytes]) -> None:
    for columns in hits.tables():
        for row in table_rows(columns):
            file.write(json.dumps(dict(zip(columns, row, strict=True)), default=_iso).encode() + b"\n")


def _iso(moment: date) -> str:
    return moment.isoformat()


def _parquet(hits: HitStream, file: IO[bytes]) -> None:
    import pyarrow.parquet

    types = {title: hits.metadata_types[name] for name, title in hits.titles.items()}
    items = {INTEGER_LISTS: pyarrow.int64(), FLOAT_LISTS: pyarrow.float64()}
    named_types = {
        hits.titles[name]: pyarrow.timestamp("us", "UTC")
        if trait == ZONED
        else pyarrow.list_(items.get(trait, pyarrow.string()))
        for name, trait in hits.traits.items()
        if trait != ZONED or hits.metadata_types[name] == TIME
    }

    def as_column(name: str, column: Array) -> Any:
        if name in named_types:
            return pyarrow.array(column.tolist(), named_types[name])
        if column.dtype != object:
            return arrow_column(column)
        if name == "label" and hits.label_matrix:
            return pyarrow.array(column.tolist(), pyarrow.list_(pyarrow.int64()))
        return pyarrow.array(
            column.tolist(), arrow_column(np.empty(0, types.get(name, hits.label_type))).type
        )

    def as_table(columns: dict[str, Array]) -> Any:
        return pyarrow.table({name: as_column(name, column) for name, column in columns.items()})

    tables = map(as_table, hits.tables())
    with pyarrow.parquet.ParquetWriter(file, (first := next(tables)).schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
