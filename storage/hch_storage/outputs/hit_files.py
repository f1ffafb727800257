"""Search results as files."""

import json
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.search.hit_table import HitTable
from hch_storage.objects.location import Location
from hch_storage.outputs.exports import format_by_suffix, without_pickle
from hch_storage.outputs.table_files import TABLE_SUFFIXES, RowDetails, Tables, write_tables

HIT_NAMES = frozenset(
    ("query", "rank", "id", "distance", "label", "queries", "ids", "distances", "labels", "offsets")
)


@dataclass(frozen=True)
class HitStream:
    """A search's batches as it finds them, at least one: the queries' ids, and their hits."""

    batches: Iterator[tuple[Array, HitTable]]
    ragged: bool  # whether queries may have different numbers of hits
    details: RowDetails

    def tables(self) -> Tables:
        """The columns that users see, for each batch."""
        for queries, hits in self.batches:
            columns = {
                "query": queries[hits.query],
                "rank": hits.rank,
                "id": hits.id,
                "distance": hits.distance,
            }
            yield columns | self.details.columns(hits.row, hits.label)


def hits_format(location: Location) -> str:
    return format_by_suffix(location, {".npz": "npz", **TABLE_SUFFIXES})


def write_hits(hits: HitStream, location: Location) -> None:
    """All formats but npz are written batch by batch. The file appears whole, or not at all."""
    with location.writer() as file:
        if (form := hits_format(location)) == "npz":
            _npz(hits, file)
        else:
            write_tables(hits.tables(), hits.details, form, file)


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
        missing = "" if hits.details.label_type == TEXT else np.nan
        whole["labels"] = np.array([missing if label is None else label for label in whole["labels"]])
    rows = np.concatenate([found.row for _, found in batches])
    for name, title in hits.details.titles.items():
        whole |= _filled(title, hits.details.metadata_at(name, rows), hits.details.metadata_types[name])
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
