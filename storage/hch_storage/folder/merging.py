"""Merging the last fragments, so that many small adds leave few. Every row keeps its number."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from hch_core.training.job import shard_rows
from hch_storage.folder.dataset import RangeIds, metadata_arrays
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.index_building import merged_part
from hch_storage.folder.logs import merge_count
from hch_storage.folder.new_fragments import stored_rows, with_copied_codes
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.tables.columns import Joined
from hch_storage.tables.metadata import joined_metadata_columns
from hch_storage.tables.table import Column, Nullable


def merged_tail(change: Change, reader: RunReader) -> RunReader:
    """After a fragment was appended."""
    candidates = _mergeable(reader)
    count = merge_count([fragment.rows for fragment in candidates]) if candidates else 1
    if count == 1:
        return reader
    merged = _merged(change, reader, reader.fragments[-count:], reader.firsts[-count - 1])
    return replace(reader, fragments=(*reader.fragments[:-count], merged))


def _mergeable(reader: RunReader) -> Sequence[Fragment]:
    """The last fragments that fill no shard, have their own index parts, and agree in having labels."""
    fragments, has_labels = reader.fragments, "labels" in reader.fragments[-1].data.arrays
    most = shard_rows(fragments[0].data.vectors.shape[1])
    settled_rows = max(reader.training.indexed_rows, reader.manifest.trained_rows)
    first = len(fragments)
    while first > 1 and reader.firsts[first - 1] >= settled_rows:
        fragment = fragments[first - 1]
        if fragment.rows >= most or ("labels" in fragment.data.arrays) != has_labels:
            break
        first -= 1
    return fragments[first:]


def _merged(change: Change, reader: RunReader, fragments: Sequence[Fragment], first_row: int) -> Fragment:
    datasets = [fragment.data for fragment in fragments]
    columns: dict[str, Column] = {"vectors": Joined(tuple(data.vectors for data in datasets))}
    if not _ids_run_on(fragments):
        columns["ids"] = Joined(tuple(fragment.ids for fragment in fragments))
    if "labels" in datasets[0].arrays:
        columns["labels"] = Joined(tuple(data.arrays["labels"] for data in datasets))
    each = [[pair and Nullable(*pair) for pair in data.metadata] for data in datasets]
    counts = [fragment.rows for fragment in fragments]
    columns |= metadata_arrays(joined_metadata_columns(reader.metadata_names, each, counts))

    like = replace(
        datasets[0], own_ids=any(data.own_ids for data in datasets), metadata_names=reader.metadata_names
    )
    has_large = any(fragment.path for fragment in fragments)
    merged = stored_rows(change, like, columns, reader.record.keeps_vectors, as_zarr=has_large)
    merged = with_copied_codes(
        change,
        reader,
        merged,
        lambda name: Joined(tuple(filter(None, (each.column(name) for each in fragments)))),
    )
    contents = tuple(content for fragment in fragments for content in fragment.contents)
    merged = replace(merged, first_id=fragments[0].first_id, contents=contents)
    if not reader.index:
        return merged
    parts = [fragment.part for fragment in fragments if fragment.part]
    return replace(merged, part=merged_part(change, reader, merged, parts, first_row))


def _ids_run_on(fragments: Sequence[Fragment]) -> bool:
    are_numbered = all(isinstance(fragment.ids, RangeIds) for fragment in fragments)
    return are_numbered and all(
        one.first_id + one.rows == other.first_id for one, other in pairwise(fragments)
    )
