"""Search results as files."""

import csv
import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_storage.objects.location import Location
from hch_storage.outputs.exports import arrow_column, format_by_suffix, without_pickle

_SUFFIXES = {".npz": "npz", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".parquet": "parquet"}
_FORMULA_STARTS = ("=", "+", "-", "@")
COLUMNS = ("query", "rank", "id", "distance")


@dataclass(frozen=True)
class HitList:
    """Every query's hits, end to end."""

    queries: Array  # their ids
    counts: Vector
    ids: Array
    distances: Vector
    ragged: bool  # from a radius search

    def columns(self) -> dict[str, Array]:
        ranks = 1 + np.arange(len(self.ids)) - np.repeat(self.counts.cumsum() - self.counts, self.counts)
        return dict(
            zip(COLUMNS, (np.repeat(self.queries, self.counts), ranks, self.ids, self.distances), strict=True)
        )

    def rows(self) -> Iterator[tuple[Any, ...]]:
        columns = self.columns().values()
        for span in spans(len(self.ids), 1 << 16):
            yield from zip(*(column[span].tolist() for column in columns), strict=True)


def hits_format(location: Location) -> str:
    return format_by_suffix(location, _SUFFIXES)


def write_hits(hits: HitList, location: Location) -> None:
    with location.writer() as file:
        {"npz": _npz, "csv": _csv, "jsonl": _jsonl, "parquet": _parquet}[hits_format(location)](hits, file)


def spreadsheet_safe(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value


def _npz(hits: HitList, file: IO[bytes]) -> None:
    shape = (-1,) if hits.ragged else (len(hits.queries), -1)
    arrays: dict[str, Any] = {
        "ids": without_pickle(hits.ids).reshape(shape),
        "distances": hits.distances.reshape(shape),
    }
    if hits.ragged:
        arrays["offsets"] = np.concatenate([[0], hits.counts.cumsum()])
    np.savez(file, **arrays, queries=without_pickle(hits.queries))


def _csv(hits: HitList, file: IO[bytes]) -> None:
    texts = [names for names in (hits.queries, hits.ids) if names.dtype.kind == "T"]
    plain = all(name.isascii() for names in texts for name in names)
    text = io.TextIOWrapper(file, "utf-8" if plain else "utf-8-sig", newline="")  # Excel needs the mark
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    writer.writerows(map(spreadsheet_safe, row) for row in hits.rows())
    text.detach()


def _jsonl(hits: HitList, file: IO[bytes]) -> None:
    for row in hits.rows():
        file.write(json.dumps(dict(zip(COLUMNS, row, strict=True))).encode() + b"\n")


def _parquet(hits: HitList, file: IO[bytes]) -> None:
    import pyarrow.parquet

    columns = {name: arrow_column(values) for name, values in hits.columns().items()}
    pyarrow.parquet.write_table(pyarrow.table(columns), file)
