"""Metadata that the source has changed for a row since a user replaced that row."""

from dataclasses import replace

import numpy as np

from hch_core.arrays import Array, Vector
from hch_pipeline.changes.updating import (
    source_rows_of,
    source_values,
    stored_values,
    value_digests,
    with_values,
)
from hch_pipeline.progress import log
from hch_storage.folder.edits import UNKNOWN
from hch_storage.folder.reader import RunReader
from hch_storage.sources.refusals import shown
from hch_storage.tables.metadata import in_memory, kind_of


def with_newer_metadata(new: RunReader, old: RunReader, rows: Vector, ids: Array) -> RunReader:
    """These added `rows` of `new` take the source's values, where `old` had others from it, or none."""
    if not (len(rows) and new.source_columns):
        return new
    now, before = source_rows_of(new, ids), source_rows_of(old, ids)
    rows, ids, before, now = (each[now >= 0] for each in (rows, ids, before, now))
    for name in new.source_columns:
        latest = source_values(new, name, now)
        are_newer = latest != value_digests(stored_values(new, name, rows))
        if name in old.metadata_names:
            if not _are_comparable(old.metadata_types[name], new.metadata_types[name]):
                continue
            earlier = source_values(old, name, before)
            _warn_of_doubtful(old, name, ids[are_newer & (earlier == UNKNOWN)])
            are_newer &= (earlier != UNKNOWN) & (earlier != latest)
        if are_newer.any():
            log.info(f"{are_newer.sum():,} replaced row(s) take the source's newer {shown(name)}")
            values, known = stored_values(new, name, now[are_newer])
            column = in_memory(values, np.ones(len(values), bool) if known is None else known)
            column = replace(column, trait=new.manifest.traits.get(name, ""))
            has_type = new.metadata_types[name] is not None
            new = with_values(new, name, rows[are_newer], column if has_type else None, 0)
    return new


def _are_comparable(one: np.dtype | None, other: np.dtype | None) -> bool:
    return one is None or other is None or kind_of(one) == kind_of(other)


def _warn_of_doubtful(old: RunReader, name: str, ids: Array) -> None:
    if len(ids):
        log.warning(
            f"{old.folder}: {len(ids):,} replaced row(s), such as {shown(str(ids[0]))!r}, keep their own"
            f" {shown(name)}, though the source has another. The source's earlier value was erased, so"
            " nothing tells which is newer. To take the source's, set it with `hch update`."
        )
