"""What users have changed in a run since its training: the rows added, and the ids removed."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_core.training.job import shard_rows
from hch_storage.folder.live_rows import LiveRows, take_live
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import HISTORY
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, common_type, read_all, read_rows, read_span

NOT_IN_SOURCE, UNKNOWN = 0, 1  # in the place of a digest


def trained_rows(reader: RunReader) -> int:
    """So many of the stored rows came from the source. They stand first, even after a vacuum."""
    return reader.record.history.get("trained_rows", reader.datasets[0].vectors.shape[0])


def live_trained_rows(reader: RunReader) -> int:
    return (count := trained_rows(reader)) - int(np.searchsorted(reader.removed, count))


def added_ids(reader: RunReader) -> Array:
    """Of the live rows that follow those."""
    return read_span(Joined(tuple(reader.ids)), slice(live_trained_rows(reader), reader.rows))


def vector_digests(parts: list[LiveRows], rows: Vector) -> list[int]:
    """A number for each of these rows, which its values decide, whatever their type."""
    digests = []
    for span in spans(len(rows), shard_rows(parts[0].shape[1])):
        for vector in take_live(parts, rows[span]).astype(np.float64) + 0.0:  # -0 becomes 0
            digests.append(int.from_bytes(hashlib.sha256(vector.tobytes()).digest()[:7]) + UNKNOWN + 1)
    return digests


@dataclass(frozen=True)
class History:
    """The ids whose rows were removed or replaced.

    While a replacement lives, a digest tells which vector the source had. A removed row leaves only its id.
    """

    ids: Array
    digests: Vector

    @classmethod
    def of(cls, reader: RunReader) -> Self:
        earlier, stored = reader.history, RunReader(reader.folder, replace(reader.record, removed=[]))
        dtype = common_type([*stored.ids, *([earlier["ids"]] if earlier else [])])
        found = {}
        if earlier:
            ids, digests = read_all(earlier["ids"]).astype(dtype), read_all(earlier["digests"])
            found = dict(zip(ids.tolist(), digests.tolist(), strict=True))
        replaced = set(added_ids(reader).astype(dtype).tolist())
        found = {key: digest if key in replaced else min(digest, UNKNOWN) for key, digest in found.items()}

        ids = read_rows(Joined(tuple(stored.ids)), reader.removed).astype(dtype).tolist()
        from_source = int(np.searchsorted(reader.removed, trained_rows(reader)))
        found |= dict.fromkeys(ids[:from_source], UNKNOWN)
        if reader.record.keeps_vectors:
            rows = {
                key: row
                for key, row in zip(ids[:from_source], reader.removed, strict=False)
                if key in replaced
            }
            positions = np.array(list(rows.values()), np.int64)
            found.update(zip(rows, vector_digests(stored.vectors, positions), strict=True))
        found = dict.fromkeys(ids[from_source:], NOT_IN_SOURCE) | found
        return cls(np.array(list(found), dtype), np.array(list(found.values()), np.int64))

    def written(self, path: Location, name: str, trained: int) -> dict[str, Any]:
        """Store it in the run at `path`, and return the record's entry."""
        entry: dict[str, Any] = {"name": name, "trained_rows": trained}
        for part, values in vars(self).items() if len(self.ids) else ():
            target = StoredArray(path / HISTORY / name / part, values.shape, values.dtype, shard_rows(1))
            entry[part] = target.written(values).entry()
        return entry
