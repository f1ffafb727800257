"""Search results as files."""

import codecs
import csv
import io
import json
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, spans
from hch_storage.objects.location import Location
from hch_storage.outputs.exports import arrow_column, format_by_suffix, without_pickle

_SUFFIXES = {".npz": "npz", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class HitList:
    """The hits of a batch of queries, end to end."""

    queries: Array  # their ids
    counts: Vector
    ids: Array
    distances: Vector
    labels: Array | None

    def columns(self) -> dict[str, Array]:
        ranks = 1 + np.arange(len(self.ids)) - np.repeat(self.counts.cumsum() - self.counts, self.counts)
        columns = {
            "query": np.repeat(self.queries, self.counts),
            "rank": ranks,
            "id": self.ids,
            "distance": self.distances,
        }
        return columns if self.labels is None else columns | {"label": _one_each(self.labels)}

    def rows(self) -> Iterator[tuple[Any, ...]]:
        columns = self.columns().values()
        for span in spans(len(self.ids), 1 << 16):
            yield from zip(*(column[span].tolist() for column in columns), strict=True)


@dataclass(frozen=True)
class HitStream:
    """Batches of hits, at least one, as a search finds them."""

    batches: Iterator[HitList]
    ragged: bool  # whether queries may have different numbers of hits
    label_type: np.dtype | None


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


def spreadsheet_safe(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value


def _npz(hits: HitStream, file: IO[bytes]) -> None:
    batches = list(hits.batches)
    whole = {
        name: np.concatenate([vars(batch)[name] for batch in batches])
        for name, first in vars(batches[0]).items()
        if first is not None
    }
    queries, counts = whole.pop("queries"), whole.pop("counts")
    if "labels" in whole and whole["labels"].dtype == object:  # some rows have none
        missing = "" if hits.label_type == TEXT else np.nan
        whole["labels"] = np.array([missing if label is None else label for label in whole["labels"]])
    ragged = hits.ragged or len(set(counts.tolist())) > 1
    shape = (counts.sum(),) if ragged else (len(queries), counts.max(initial=0))
    arrays: dict[str, Any] = {
        name: without_pickle(each).reshape(*shape, *each.shape[1:]) for name, each in whole.items()
    }
    if ragged:
        arrays["offsets"] = np.concatenate([[0], counts.cumsum()])
    np.savez(file, **arrays, queries=without_pickle(queries))


def _csv(hits: HitStream, file: IO[bytes]) -> None:
    """Excel needs a byte-order mark for text beyond ASCII, and only the end tells whether there is any."""
    with tempfile.TemporaryFile(prefix="hch-") as spooled:
        plain = True
        for number, batch in enumerate(hits.batches):
            writer = csv.writer(text := io.StringIO(newline=""))
            writer.writerows([] if number else [batch.columns()])
            writer.writerows(map(spreadsheet_safe, row) for row in batch.rows())
            plain &= (written := text.getvalue()).isascii()
            spooled.write(written.encode())
        spooled.seek(0)
        file.write(b"" if plain else codecs.BOM_UTF8)
        shutil.copyfileobj(spooled, file)


def _jsonl(hits: HitStream, file: IO[bytes]) -> None:
    for batch in hits.batches:
        names = list(batch.columns())
        file.writelines(
            json.dumps(dict(zip(names, row, strict=True))).encode() + b"\n" for row in batch.rows()
        )


def _parquet(hits: HitStream, file: IO[bytes]) -> None:
    import pyarrow.parquet

    def as_table(batch: HitList) -> Any:
        columns = batch.columns()
        if batch.labels is not None and columns["label"].dtype == object:
            kind = (
                pyarrow.list_(pyarrow.int64())
                if batch.labels.ndim > 1
                else arrow_column(np.empty(0, hits.label_type)).type
            )
            columns["label"] = pyarrow.array(columns["label"].tolist(), kind)
        return pyarrow.table(
            {
                name: arrow_column(each) if isinstance(each, np.ndarray) else each
                for name, each in columns.items()
            }
        )

    tables = map(as_table, hits.batches)
    with pyarrow.parquet.ParquetWriter(file, (first := next(tables)).schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
