"""Rewriting a run without its removed rows, and with its parts merged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from hch_core.arrays import Array
from hch_storage.folder.build import rewrite_run
from hch_storage.folder.change import changing
from hch_storage.folder.dataset import Dataset, metadata_arrays, store_column, write_group
from hch_storage.folder.history import History, live_trained_rows
from hch_storage.folder.index_building import vacuumed_index
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import ADDED, CODES, DATA, MODEL, Record
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, fits_exactly
from hch_storage.tables.table import Column

_QUERY_ARRAYS = ("queries", "query_labels", "query_ids")


def vacuum_run(run: Location) -> tuple[int, int]:
    """The rows that are gone, and those that the run holds."""
    with changing(run) as change:
        reader = change.reader
        if reader.record.added or reader.record.removed:
            rewrite_run(reader.folder, reader.record, partial(_rewritten, reader), change.check_claim)
        return len(reader.removed), reader.rows


def _rewritten(reader: RunReader, path: Location) -> Record:
    """Neighbouring parts merge if one array can hold their vectors, one their labels and one their ids."""
    old = reader.record
    dtype = reader.vectors[0].dtype
    vectors = [_narrowed(part, dtype) if old.keeps_vectors else _Cast(part, dtype) for part in reader.vectors]
    kinds = [
        (rows.dtype, bool(labels), ids.dtype.kind)
        for rows, labels, ids in zip(vectors, reader.labels, reader.ids, strict=True)
    ]
    filled = [number for number, part in enumerate(reader.vectors) if part.shape[0]] or [0]
    groups = [list(group) for _, group in groupby(filled, kinds.__getitem__)]
    names = [f"{number}-{old.id[:6]}" for number in range(1, len(groups))]
    paths = [path, *(path / ADDED / name for name in names)]
    first, *others = (
        _merged(reader, vectors, group, each, each == path) for group, each in zip(groups, paths, strict=True)
    )
    (reader.path / MODEL).copy_to(path / MODEL)
    changes = {
        "ingest": {"data": first["data"]},
        "encode": {"codes": first["codes"]},
        "evaluate": {"truth": None},
    }
    stages = {
        name: stage | {"summary": stage["summary"] | changes.get(name, {})}
        for name, stage in old.stages.items()
    }
    added = [
        {"name": name, "source": old.source, "contents": {"source": ""}} | part
        for name, part in zip(names, others, strict=True)
    ]
    history = History.of(reader).written(path, f"0-{old.id[:6]}", live_trained_rows(reader))
    new = replace(old, stages=stages, added=added, removed=[], history=history, rewrites=old.content_version)
    return new.with_summary(vacuumed_index(reader, reader.index, path)) if reader.index else new


@dataclass(frozen=True)
class _Cast:
    column: Column
    dtype: np.dtype
    seekable = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.column.shape

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        return (piece.astype(self.dtype) for piece in self.column.pieces(start, stop))


def _narrowed(vectors: Column, dtype: np.dtype) -> Column:
    """The vectors in that type, if it takes no more room and changes no value; else as they are."""
    if vectors.dtype == dtype or vectors.dtype.itemsize < dtype.itemsize:
        return vectors
    return _Cast(vectors, dtype) if fits_exactly(vectors, dtype) else vectors


def _merged(
    reader: RunReader, vectors: Sequence[Column], parts: Sequence[int], path: Location, is_first: bool
) -> dict[str, Any]:
    """Store these parts as one, and return its entry for the record.

    Ids are written out, since they no longer follow from the positions. The first part counts all source
    rows, so that later additions are numbered on from there.
    """

    def joined(columns: Sequence[Column | None]) -> Joined:
        return Joined(tuple(filter(None, (columns[part] for part in parts))))

    original = reader.datasets[0]
    columns: dict[str, Column] = {"vectors": joined(vectors), "ids": joined(reader.ids)}
    columns |= {"labels": joined(reader.labels)} if reader.labels[parts[0]] else {}
    columns |= metadata_arrays(reader.metadata_in(parts))
    columns |= {name: original.arrays[name] for name in _QUERY_ARRAYS if is_first and name in original.arrays}
    size = original.vectors.shard_rows
    arrays = {}
    if not reader.record.keeps_vectors:  # the record still gives their shape
        dropped = columns.pop("vectors")
        arrays["vectors"] = StoredArray(path / DATA / "vectors", dropped.shape, dropped.dtype, size)
    arrays |= {name: store_column(column, path / DATA / name, size) for name, column in columns.items()}
    write_group(path / DATA)
    source_rows = sum(dataset.source_rows for dataset in reader.datasets) if is_first else 0
    own_ids = (original if is_first else reader.datasets[parts[0]]).own_ids
    dataset = Dataset(arrays, source_rows, own_ids, original.column_names, original.metadata_names)
    return {"data": dataset.entry(), "codes": store_column(joined(reader.codes), path / CODES, size).entry()}
