"""Metadata that the source has changed for a row since a user replaced that row."""

from typing import Any, TypeAlias

import numpy as np

from hch_core.arrays import Array, Vector
from hch_pipeline.progress import log
from hch_storage.folder.reader import RunReader
from hch_storage.search.metadata import RowMetadata
from hch_storage.sources.refusals import shown
from hch_storage.tables.metadata import kind_of

Newer: TypeAlias = dict[str, dict[int, Any]]  # for each column, new values by the number of the carried row


def newer_metadata(old: RunReader, new: RunReader, rows: Vector, ids: Array) -> Newer:
    """For these added `rows` of `old`: the source's values in `new`, where `old` had others from it.

    A column that is new has only the source's values. `new` is as it was trained.
    """
    now, before = _source_rows(new, ids), _source_rows(old, ids)
    numbers = np.flatnonzero(now >= 0)
    olds, news = (RowMetadata(each, slice(0, each.stored_rows)) for each in (old, new))
    newer: Newer = {}
    for name in news.types if len(numbers) else ():
        values = news.at(name, now[numbers]).tolist()
        if name not in olds.types:
            newer[name] = dict(zip(numbers.tolist(), values, strict=True))
        elif _are_comparable(old.metadata_types[name], new.metadata_types[name]):
            own, earlier = (olds.at(name, each[numbers]).tolist() for each in (rows, before))
            differing = {
                number: value
                for number, value, *others in zip(numbers.tolist(), values, own, earlier, strict=True)
                if value != others[0] and (value != others[1] or before[number] < 0)
            }
            newer[name] = {number: value for number, value in differing.items() if before[number] >= 0}
            _tell(old, name, ids, newer[name], [number for number in differing if before[number] < 0])
    return {name: values for name, values in newer.items() if values}


def _source_rows(reader: RunReader, wanted: Array) -> Vector:
    """For each id, the stored row that the source gave, live or removed; -1 if there is none."""
    rows, ids = reader.rows_with(wanted)
    from_source = rows < reader.manifest.source_rows
    found = dict(zip(ids[from_source].tolist(), rows[from_source].tolist(), strict=True))
    return np.array([found.get(key, -1) for key in wanted.tolist()], np.int64)


def _are_comparable(one: np.dtype | None, other: np.dtype | None) -> bool:
    return one is None or other is None or kind_of(one) == kind_of(other)


def _tell(old: RunReader, name: str, ids: Array, taken: dict[int, Any], doubtful: list[int]) -> None:
    if taken:
        log.info(f"{len(taken):,} replaced row(s) take the source's newer {shown(name)}")
    if doubtful:
        log.warning(
            f"{old.folder}: {len(doubtful):,} replaced row(s), such as {shown(str(ids[doubtful[0]]))!r}, keep"
            f" their own {shown(name)}, though the source has another. The source's earlier value was erased,"
            " so nothing tells which is newer. To take the source's, add those rows again with --replace."
        )
