"""Ingest: stream the source into Zarr shards, checking every row."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector, rows_before_removal, spans
from hch_core.checks import invalid_rows
from hch_core.errors import DamageError
from hch_core.numerics.threads import Map
from hch_core.training.job import shard_rows
from hch_pipeline.inputs.holdout import held_out_rows
from hch_pipeline.inputs.invalid import invalid_in, refuse_invalid, report_skipped
from hch_pipeline.inputs.opening import Inputs
from hch_pipeline.inputs.repeats import warn_of_repeats
from hch_pipeline.progress import log
from hch_storage.folder.dataset import Dataset, RangeIds, metadata_arrays, write_group
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.summaries import IngestSummary
from hch_storage.folder.trainings import read_trainings
from hch_storage.folder.verifying import fragment_checks, run_checks
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import InMemoryColumn, numbered_pieces, read_all, windows
from hch_storage.tables.metadata import traits_of
from hch_storage.tables.table import Column, Table

_SHARDS_PER_TASK = 4
_NONE = np.empty(0, np.int64)
_ROW_NAMES, _QUERY_NAMES = ("vectors", "labels", "ids"), ("queries", "query_labels", "query_ids")


def ingest(
    inputs: Inputs, location: Location, run: Map, seed: int, first_id: int = 0
) -> tuple[Dataset, dict[str, Any]]:
    """Store the rows and the queries; also returns how many rows were left out, and why."""
    source, table = inputs.source, inputs.source.rows
    if table.ids and inputs.numbered_rows is None:
        warn_of_repeats(table.name, table.ids)
    skipped = _skipped_rows(table, run) if inputs.skip_invalid else _NONE
    held = held_out_rows(inputs, skipped, seed)
    not_stored = np.union1d(np.union1d(skipped, held), inputs.left_out)
    arrays, taken = _store(table, _ROW_NAMES, location, run, not_stored, held, first_id)
    queries = Table(table.name, *(taken.get(name) for name in _ROW_NAMES)) if len(held) else source.queries  # type: ignore[arg-type]
    if queries:
        left_out = _skipped_rows(queries, run) if inputs.skip_invalid else _NONE
        arrays |= _store(replace(queries, metadata={}), _QUERY_NAMES, location, run, left_out, _NONE, 0)[0]
        if source.neighbors and not len(skipped):  # else it counts rows that are gone
            truth = np.delete(read_all(source.neighbors), left_out, axis=0)
            target = StoredArray(location / "neighbors", truth.shape, truth.dtype, shard_rows(truth.shape[1]))
            arrays["neighbors"] = target.written(truth)
    write_group(location)
    own_ids = table.ids is not None and inputs.numbered_rows is None
    source_rows = inputs.numbered_rows or table.vectors.shape[0]
    names = table.column_names, tuple(table.metadata), traits_of(table.metadata)
    dataset = Dataset(dict(arrays), source_rows, own_ids, *names)
    edges = np.cumsum([0, *(rows for _, rows in source.shards)])
    stored_counts = np.diff(edges - np.searchsorted(not_stored, edges)).tolist()
    return dataset, {"skipped": len(skipped), "held_out": len(held), "shard_rows": stored_counts}


def shared_rows(root: Location, data: str, run: Map) -> IngestSummary | None:
    """Of the rows that an earlier training has stored at that path; None unless they are still whole."""
    records = [each.record for each in read_trainings(root) if each.record.data == data]
    summary = next(filter(None, (record.summaries.get(IngestSummary) for record in records)), None)
    if summary and (root / data / "zarr.json").exists():
        fragment = Fragment(Dataset.of(root / data, summary.data), root / data, id_index=summary.id_index)
        with suppress(DamageError):
            run_checks(fragment_checks(fragment), run)
            log.info("The source is unchanged, so its rows are not stored again")
            return summary
    return None


def _skipped_rows(table: Table, run: Map) -> Vector:
    count, columns = table.vectors.shape
    size = _SHARDS_PER_TASK * shard_rows(columns) if table.vectors.seekable else count
    stretches = list(spans(count, size))
    skipped = np.concatenate(
        list(run(_invalid, zip(windows(table.vectors, stretches), stretches, strict=True)))
    )
    report_skipped(table, skipped)
    return skipped


def _invalid(task: tuple[Column, slice]) -> Vector:
    return invalid_in(*task)


@dataclass(frozen=True)
class _Copy:
    """One task: source rows `span`, less `left_out`, are the target's `shards`."""

    column: Column
    target: StoredArray
    shards: range
    span: slice
    left_out: Vector
    held: Vector  # of the rows left out, those to hand back


def _store(
    table: Table,
    names: tuple[str, ...],
    location: Location,
    run: Map,
    left_out: Vector,
    held: Vector,
    first_id: int,
) -> tuple[dict[str, StoredArray], dict[str, InMemoryColumn]]:
    """The stored arrays of a table, and their `held` rows."""
    count, size = table.vectors.shape[0], shard_rows(table.vectors.shape[1])
    ids = table.ids or (RangeIds(first_id, count) if len(left_out) else None)
    arrays, taken = {}, {}
    columns = dict(zip(names, (table.vectors, table.labels, ids), strict=True))
    for name, column in (columns | metadata_arrays(table.metadata)).items():
        if column is None:
            continue
        target = StoredArray(location / name, (count - len(left_out), *column.shape[1:]), column.dtype, size)
        copies, digests, rows = _copies(column, target, left_out, held), [], []
        for copy, result in zip(copies, run(_copy, copies), strict=True):
            if result is None:
                raise refuse_invalid(table.name, column, copy.span.start)
            digests += result[0]
            rows.append(result[1])
        arrays[name], taken[name] = target.completed(digests), InMemoryColumn(np.concatenate(rows))
    return arrays, taken


def _copies(column: Column, target: StoredArray, left_out: Vector, held: Vector) -> list[_Copy]:
    together = _SHARDS_PER_TASK if len(column.shape) > 1 else 8 * _SHARDS_PER_TASK
    parts = list(spans(len(target.shards), together if column.seekable else len(target.shards)))
    kept = np.array([part.start * target.shard_rows for part in parts[1:]], np.int64)
    edges = [0, *rows_before_removal(kept, left_out).tolist(), column.shape[0]]
    stretches = [slice(start, stop) for start, stop in pairwise(edges)][: len(parts)]
    return [
        _Copy(window, target, target.shards[part], span, _within(left_out, span), _within(held, span))
        for part, span, window in zip(parts, stretches, windows(column, stretches), strict=True)
    ]


def _within(rows: Vector, span: slice) -> Vector:
    return _between(rows, span.start, span.stop)


def _between(rows: Vector, start: int, stop: int) -> Vector:
    return rows[np.searchsorted(rows, start) : np.searchsorted(rows, stop)]


def _copy(copy: _Copy) -> tuple[list[int], Array] | None:
    """The shards' digests and the held rows; None on meeting a row that is not finite."""
    target, shards = copy.target, iter(copy.shards)
    digests, taken, waiting = [], [], list[Array]()
    for first, piece in numbered_pieces(copy.column, copy.span):
        taken.append(piece[_between(copy.held, first, first + len(piece)) - first])
        dropped = _between(copy.left_out, first, first + len(piece)) - first
        waiting.append(np.delete(piece, dropped, axis=0) if len(dropped) else piece)
        if len(piece.shape) > 1 and (len(invalid_rows(waiting[-1])) or len(invalid_rows(taken[-1]))):
            return None
        while sum(map(len, waiting)) >= target.shard_rows:
            rows = np.concatenate(waiting) if len(waiting) > 1 else waiting[0]
            digests.append(target.write_shard(next(shards), rows[: target.shard_rows]))
            waiting = [rows[target.shard_rows :]] if len(rows) > target.shard_rows else []
    digests += [target.write_shard(shard, np.concatenate(waiting)) for shard in shards]
    return digests, np.concatenate(taken)
