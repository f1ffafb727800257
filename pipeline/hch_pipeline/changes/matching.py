"""Which of a run's changes still apply to a new version, which was trained from the source as it is now."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.training.reserved import scored_rows
from hch_storage.folder.history import (
    NOT_IN_SOURCE,
    UNKNOWN,
    History,
    added_ids,
    live_trained_rows,
    vector_digests,
)
from hch_storage.folder.live_rows import LiveRows, take_live
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import IngestSummary
from hch_storage.search.ids import rows_with
from hch_storage.tables.columns import Joined, common_type, read_rows

_SAME_VECTOR = 0.01  # within this share of the data's width, the same model may have embedded it again


@dataclass(frozen=True)
class Changes:
    """With ids of one type, in which those of both versions compare."""

    added: Array  # the id of each row that was added or is a replacement
    displaced: dict[Any, int]  # as in a `History`

    @classmethod
    def of(cls, old: RunReader, new: RunReader) -> "Changes":
        history = History.of(old)
        dtype = common_type([*old.ids, *new.ids, history.ids])  # type: ignore[list-item]
        displaced = zip(history.ids.astype(dtype).tolist(), history.digests.tolist(), strict=True)
        return cls(added_ids(old).astype(dtype), dict(displaced))

    def displaced_but(self, ids: Array) -> Array:
        spared = set(ids.tolist())
        return np.array([each for each in self.displaced if each not in spared], self.added.dtype)

    def still_stand(self, old: RunReader, new: RunReader) -> Vector:
        """For each added row, whether the source has no vector for its id, or the one that it had before."""
        before = _source_digests(old, self.added)
        before |= {key: digest for key, digest in self.displaced.items() if digest != NOT_IN_SOURCE}
        now = _source_digests(new, self.added)
        stand = (key not in now or before.get(key) in (UNKNOWN, now[key]) for key in self.added.tolist())
        return np.fromiter(stand, bool, len(self.added))


def why_ids_differ(old: RunReader, new: RunReader) -> str | None:
    """Why an id of one may name another item in the other."""
    own_ids = [run.datasets[0].own_ids for run in (old, new)]
    sources = [run.record.request["contents"]["source"] for run in (old, new)]
    if all(own_ids) or (not any(own_ids) and sources[0] == sources[1]):
        return None
    if any(own_ids):
        return "only one of the two trainings had ids of the source's own"
    return "the source has changed, and has no ids of its own"


def why_vectors_differ(old: RunReader, new: RunReader) -> str | None:
    """Why the vectors that were added to one cannot stand among those of the other."""
    if not (old.record.keeps_vectors and new.record.keeps_vectors):
        return "--no-vectors keeps none to carry"
    if old.vectors[0].shape[1] != new.vectors[0].shape[1] or _mostly_differ(old, new):
        return "the source was embedded anew"
    return None


def unstored(new: RunReader, ids: Array) -> Array:
    """Of `ids`, those that the source may have, though the run has no row of theirs."""
    if new.record.summaries[IngestSummary].skipped:
        return ids
    held = _held_out(new)
    return rows_with([held[0]], ids)[1] if held else ids[:0]


def _held_out(run: RunReader) -> tuple[LiveRows, LiveRows] | None:
    """Their ids and vectors."""
    if not run.record.summaries[IngestSummary].held_out:
        return None
    arrays, none = run.datasets[0].arrays, np.empty(0, np.int64)
    return LiveRows(arrays["query_ids"], none), LiveRows(arrays["queries"], none)


def _source_digests(run: RunReader, wanted: Array) -> dict[Any, int]:
    rows, ids = rows_with(run.ids, wanted)
    own = rows < live_trained_rows(run)
    digests = dict(zip(ids[own].tolist(), vector_digests(run.vectors, rows[own]), strict=True))
    if held := _held_out(run):
        rows, ids = rows_with([held[0]], wanted)
        digests.update(zip(ids.tolist(), vector_digests([held[1]], rows), strict=True))
    return digests


def _mostly_differ(old: RunReader, new: RunReader) -> bool:
    """Judged by a sample of the ids that both sources have. Of rows that share an id, the nearest counts."""
    rows = scored_rows(live_trained_rows(old))
    ids = read_rows(Joined(tuple(old.ids)), rows).astype(common_type([*old.ids, *new.ids]))
    new_rows, common = rows_with(new.ids, ids)
    if not len(common):
        return False
    row_of = dict(zip(ids.tolist(), rows.tolist(), strict=True))
    old_rows, normalizer = np.array([row_of[key] for key in common.tolist()]), new.model().normalizer
    moves = normalizer(take_live(old.vectors, old_rows)) - normalizer(take_live(new.vectors, new_rows))
    unmoved = old_rows[np.linalg.norm(moves, axis=1) <= _SAME_VECTOR]
    return 2 * len(np.unique(unmoved)) < len(np.unique(old_rows))
