"""What users have done to the source's rows, by id. A training replays it on the source as it is then.

A removal or a replacement `hides` the source's rows with that id. When a row is added under an id that the
source has too, the edit notes a digest of the source's vector: the added row stands until that changes.
"""

import hashlib
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.training.job import shard_rows
from hch_storage.folder.id_index import scan_for_ids
from hch_storage.folder.live_rows import take_stored
from hch_storage.folder.logs import Log
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import IngestSummary
from hch_storage.objects.row_reader import take_rows
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, read_rows

NOT_SEEN = 0  # in the place of a digest: no row of the source was stored under that id
UNKNOWN = 1  # the source had a row, and its vector was not noted or has been erased


class Edit(NamedTuple):
    hides: bool = False
    source_vector: int = NOT_SEEN


def with_edits(reader: RunReader, ids: Array, hides: Any, source_vectors: Any) -> RunReader:
    """`hides` and `source_vectors` are each one value, or one for each id."""
    hides, digests = np.full(len(ids), hides, bool), np.full(len(ids), source_vectors, np.int64)
    edits = reader.edits.appended(reader.root, ids=ids, hides=hides, source_vectors=digests)
    return replace(reader, edits=edits)


def net_edits(reader: RunReader, id_type: np.dtype) -> dict[Any, Edit]:
    """For each id, what all its edits come to."""
    edits, net = reader.edits, dict[Any, Edit]()
    columns = edits.column("ids").astype(id_type), edits.column("hides"), edits.column("source_vectors")
    for key, hides, source_vector in zip(*(column.tolist() for column in columns), strict=True):
        before = net.get(key, Edit())
        net[key] = Edit(before.hides or hides, source_vector or before.source_vector)
    return net


def edit_id_type(*readers: RunReader) -> np.dtype:
    """One in which the ids of these versions' rows and edits compare."""
    types = [reader.id_type for reader in readers]
    types += [piece.columns["ids"].dtype for reader in readers for piece in reader.edits.pieces]
    return next((dtype for dtype in types if dtype.kind == "T"), np.dtype(np.int64))


def with_edits_of(reader: RunReader, old: RunReader) -> RunReader:
    """With those edits for its own, for the same live rows. Of a removed row, only the id is left."""
    id_type = edit_id_type(old)
    net, added = net_edits(old, id_type), set(added_ids(old).astype(id_type).tolist())
    digests = [
        edit.source_vector if key in added else min(edit.source_vector, UNKNOWN) for key, edit in net.items()
    ]
    hides = [edit.hides for edit in net.values()]
    return with_edits(replace(reader, edits=Log()), np.array(list(net), id_type), hides, digests)


def without_edits(reader: RunReader, ids: Collection[Any], id_type: np.dtype) -> RunReader:
    """As if users had never touched these ids."""
    net = {key: edit for key, edit in net_edits(reader, id_type).items() if key not in ids}
    hides, digests = [edit.hides for edit in net.values()], [edit.source_vector for edit in net.values()]
    return with_edits(replace(reader, edits=Log()), np.array(list(net), id_type), hides, digests)


def added_ids(reader: RunReader) -> Array:
    """Of the live rows that did not come from the source."""
    return read_rows(Joined(tuple(fragment.ids for fragment in reader.fragments)), reader.added_rows)


def held_out(reader: RunReader) -> tuple[StoredArray, StoredArray] | None:
    """The ids and vectors of the source's rows that became queries."""
    arrays: dict[str, Any] = reader.datasets[0].arrays
    if reader.record.summaries[IngestSummary].held_out and "queries" in arrays:
        return arrays["query_ids"], arrays["queries"]
    return None


def source_digests(reader: RunReader, wanted: Array) -> dict[Any, int]:
    """Of the source's vector for each of these ids, where it is stored: live, removed or held out."""
    rows, ids = reader.rows_with(wanted)
    from_source = reader.are_from_source(rows)
    digests = dict(zip(ids[from_source].tolist(), stored_digests(reader, rows[from_source]), strict=True))
    if held := held_out(reader):
        rows, ids = scan_for_ids(held[0], wanted.astype(ids.dtype))
        digests.update(zip(ids.tolist(), vector_digests(take_rows(held[1], rows)), strict=True))
    return digests


def stored_digests(reader: RunReader, rows: Vector) -> list[int]:
    if not reader.record.keeps_vectors:
        return [UNKNOWN] * len(rows)
    vectors, digests = [dataset.vectors for dataset in reader.datasets], []
    for span in spans(len(rows), shard_rows(vectors[0].shape[1])):
        digests += vector_digests(take_stored(vectors, rows[span]))
    return digests


def vector_digests(vectors: Matrix) -> list[int]:
    """A number for each, which its values decide, whatever their type."""
    values = vectors.astype(np.float64) + 0.0  # -0 becomes 0
    return [int.from_bytes(hashlib.sha256(row.tobytes()).digest()[:7]) + UNKNOWN + 1 for row in values]
