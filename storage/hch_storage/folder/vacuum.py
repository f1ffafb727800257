"""Rewriting a run without its removed rows, and with its parts merged."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from hch_storage.folder.build import rewrite_run
from hch_storage.folder.change import changing
from hch_storage.folder.dataset import Dataset, write_group
from hch_storage.folder.live_rows import LiveRows
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import ADDED, CODES, DATA, MODEL, Record
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, even_pieces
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
    """Parts merge unless only one has labels, or ids of text: an array cannot hold both."""
    old, kinds = (
        reader.record,
        [(bool(labels), ids.dtype.kind) for labels, ids in zip(reader.labels, reader.ids, strict=True)],
    )
    filled = [number for number, part in enumerate(reader.vectors) if part.shape[0]] or [0]
    groups = [list(group) for _, group in groupby(filled, kinds.__getitem__)]
    names = [f"{number}-{old.id[:6]}" for number in range(1, len(groups))]
    paths = [path, *(path / ADDED / name for name in names)]
    first, *others = (
        _merged(reader, group, each, each == path) for group, each in zip(groups, paths, strict=True)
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
    return replace(old, stages=stages, added=added, removed=[], rewrites=old.content_version)


def _merged(reader: RunReader, parts: Sequence[int], path: Location, is_first: bool) -> dict[str, Any]:
    """Store these parts as one, and return its entry for the record.

    Ids are written out, since they no longer follow from the positions. The first part counts all source
    rows, so that later additions are numbered on from there.
    """

    def joined(columns: Sequence[LiveRows | None]) -> Joined:
        return Joined(tuple(filter(None, (columns[part] for part in parts))))

    original = reader.datasets[0]
    columns: dict[str, Column] = {"vectors": joined(reader.vectors), "ids": joined(reader.ids)}
    columns |= {"labels": joined(reader.labels)} if reader.labels[parts[0]] else {}
    columns |= {name: original.arrays[name] for name in _QUERY_ARRAYS if is_first and name in original.arrays}
    size = original.vectors.shard_rows
    arrays = {name: _stored(column, path / DATA / name, size) for name, column in columns.items()}
    write_group(path / DATA)
    source_rows = sum(dataset.source_rows for dataset in reader.datasets) if is_first else 0
    own_ids = (original if is_first else reader.datasets[parts[0]]).own_ids
    dataset = Dataset(arrays, source_rows, own_ids, original.column_names)
    return {"data": dataset.entry(), "codes": _stored(joined(reader.codes), path / CODES, size).entry()}


def _stored(column: Column, location: Location, shard_rows: int) -> StoredArray:
    target = StoredArray(location, column.shape, column.dtype, shard_rows)
    return target.completed(
        [target.write_shard(*shard) for shard in enumerate(even_pieces(column, shard_rows))]
    )
