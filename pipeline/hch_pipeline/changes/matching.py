"""Whether the ids and the vectors of one version mean the same in another."""

import numpy as np

from hch_core.training.reserved import scored_rows
from hch_storage.folder.live_rows import take_live, take_stored
from hch_storage.folder.reader import RunReader
from hch_storage.tables.columns import Joined, read_rows

_SAME_VECTOR = 0.01  # within this share of the data's width, the same model may have embedded it again
_DECODING_LEEWAY = 1.5  # times the usual error


def same_vector_limit(*readers: RunReader) -> float:
    """How far apart their normalized vectors may lie, and yet count as one."""
    errors = [each.training.fine.error for each in readers if each.training.fine and each.decodes_vectors]
    return _SAME_VECTOR + _DECODING_LEEWAY * sum(errors) ** 0.5


def why_ids_differ(old: RunReader, new: RunReader) -> str | None:
    """Why an id of one may name another item in the other."""
    own_ids = [run.datasets[0].own_ids for run in (old, new)]
    have_same_numbers = (
        old.manifest.numbered_source == new.manifest.numbered_source or old.record.id == new.record.id
    )
    if all(own_ids) or (not any(own_ids) and have_same_numbers):
        return None
    if any(own_ids):
        return "only one of the two trainings had ids of the source's own"
    return "the source has changed, and has no ids of its own"


def why_vectors_differ(old: RunReader, new: RunReader) -> str | None:
    """Why the rows that were added to one cannot stand among those of the other."""
    if old.record.id == new.record.id:
        return None
    if not (old.has_vectors and new.has_vectors):
        return "--no-vectors keeps none to carry, or to compare with"
    return "the source was embedded anew" if have_other_vectors(old, new) else None


def have_other_vectors(old: RunReader, new: RunReader) -> bool | None:
    """Under most of the ids that their sources share. None if one of them has no vectors to tell by."""
    if old.vectors[0].shape[1] != new.vectors[0].shape[1]:
        return True
    return _mostly_differ(old, new) if old.has_vectors and new.has_vectors else None


def with_ids_kept_unused(new: RunReader, old: RunReader) -> RunReader:
    """A number that an added row once had is never used again, while the numbers mean the same."""
    if why_ids_differ(old, new):
        return new
    return new.with_facts(next_id=max(old.manifest.next_id, new.manifest.next_id))


def _mostly_differ(old: RunReader, new: RunReader) -> bool:
    """Judged by a sample of the ids that both sources have. Of rows that share an id, the nearest counts."""
    if old.fragments[0].path == new.fragments[0].path and old.source_contents == new.source_contents:
        return False
    positions = np.delete(np.arange(old.rows), old.positions_of(old.added_rows))
    positions = positions[scored_rows(len(positions))]
    ids = read_rows(Joined(tuple(old.ids)), positions)
    new_rows, common = new.rows_with(ids)
    from_source = new.are_from_source(new_rows)
    if not from_source.any():
        return False
    position_of = dict(zip(ids.astype(common.dtype).tolist(), positions.tolist(), strict=True))
    old_positions = np.array([position_of[key] for key in common[from_source].tolist()])
    before = take_live(old.vectors, old_positions)
    now = take_stored([part.stored for part in new.vectors], new_rows[from_source])
    moves = np.linalg.norm(new.model.normalizer(before) - new.model.normalizer(now), axis=1)
    return 2 * len(np.unique(old_positions[moves <= same_vector_limit(old, new)])) < len(
        np.unique(old_positions)
    )
