"""Replaying a version's edits and added rows on a new training."""

from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Vector
from hch_pipeline.changes.applying import without_ids
from hch_pipeline.changes.matching import why_ids_differ, why_vectors_differ, with_ids_kept_unused
from hch_pipeline.changes.moving import with_moved_rows
from hch_pipeline.changes.newer_metadata import with_newer_metadata
from hch_pipeline.changes.updating import updated_rows, with_updates_of, with_updates_trained_in
from hch_pipeline.progress import log
from hch_storage.folder.edits import (
    NOT_SEEN,
    UNKNOWN,
    Edit,
    added_ids,
    edit_id_type,
    held_out,
    net_edits,
    source_digests,
    with_edits,
    with_edits_of,
)
from hch_storage.folder.id_index import scan_for_ids
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.folder.source_files import WHOLE, SourceFile, SourceFiles, as_ranges
from hch_storage.folder.summaries import IngestSummary
from hch_storage.folder.upgrading import with_older_edits
from hch_storage.sources.refusals import shown


class Carried(NamedTuple):
    added: int = 0  # rows, with the replacements
    removed: int = 0  # ids of the source that stay out
    dropped: int = 0  # changes that could not be carried, or gave way to the source


class _Changes(NamedTuple):
    """A version's, with ids of a type in which they compare with another version's."""

    added: Array  # the id of each live row that was added
    edits: dict[Any, Edit]
    updated: int  # rows

    @classmethod
    def of(cls, old: RunReader, *others: RunReader) -> "_Changes":
        id_type = edit_id_type(old, *others)
        return cls(added_ids(old).astype(id_type), net_edits(old, id_type), updated_rows(old))

    @property
    def removed(self) -> Array:
        return self.hidden_but(self.added)

    def hidden_but(self, ids: Array) -> Array:
        spared = set(ids.tolist())
        hidden = [key for key, edit in self.edits.items() if edit.hides and key not in spared]
        return np.array(hidden, self.added.dtype)

    def __str__(self) -> str:
        return in_words(len(self.added), len(self.removed), self.updated)


def warn_of_dropped(old: RunReader, remedy: str) -> None:
    if counts := str(_Changes.of(with_older_edits(old))):
        log.warning(f"{old.folder}: the new training drops its changes: {counts}. To keep them, {remedy}.")


def carry(change: Change, old: RunReader, new: RunReader) -> tuple[RunReader, Carried]:
    """`new` is as it was trained. docs/operations.md has the rules."""
    new = with_ids_kept_unused(new, old)
    if not old.manifest.has_changes:
        return new, Carried()
    changes = _Changes.of(old, new)
    if cause := why_ids_differ(old, new):
        if counts := str(changes):
            log.warning(f"{old.folder}: its changes are dropped, since {cause}: {counts}.")
        return new, Carried(dropped=len(changes.added) + len(changes.removed))

    kept = _still_stand(changes, old, new)
    hidden = changes.hidden_but(changes.added[~kept])
    new, found = without_ids(new, hidden)
    new = with_edits(new, _unstored(new, hidden), True, UNKNOWN)
    first_moved, new = new.stored_rows, with_moved_rows(change, new, old, old.added_rows[kept])
    new = with_updates_of(new, old)
    new = with_newer_metadata(new, old, np.arange(first_moved, new.stored_rows), changes.added[kept])

    stay_out = set(changes.removed.tolist()).intersection(found.tolist())
    carried = Carried(int(kept.sum()), len(stay_out), int((~kept).sum()))
    log.info(f"Carried over from the version before: {in_words(carried.added, carried.removed) or 'nothing'}")
    return new, carried


def with_changes_trained_in(new: RunReader, old: RunReader) -> RunReader:
    """For a training on the live rows of `old`. Later ones must still tell users' changes from the source."""
    new = with_edits_of(new, old).with_facts(
        next_id=old.manifest.next_id,
        numbered_source=old.manifest.numbered_source,
        source_contents=old.manifest.source_contents,
        is_synced=True,
    )
    if new.stored_rows == old.rows:
        added = old.positions_of(old.added_rows)
    else:  # some were held out
        added = new.rows_with(added_ids(old))[0]
    rows = np.delete(np.arange(new.stored_rows), added)
    files = SourceFiles(old.source_files.place, {WHOLE: SourceFile()}, as_ranges(rows, np.zeros_like(rows)))
    return with_updates_trained_in(new.with_source_files(files), old)


def in_words(added: int, removed: int, updated: int = 0) -> str:
    counts = {"added or replaced row(s)": added, "removal(s)": removed, "updated row(s)": updated}
    return " and ".join(f"{count:,} {what}" for what, count in counts.items() if count)


def _still_stand(changes: _Changes, old: RunReader, new: RunReader) -> Vector:
    """For each added row, whether the source has no vector for its id, or the one that it had before."""
    count = len(changes.added)
    if count and (cause := why_vectors_differ(old, new)):
        log.warning(f"{old.folder}: {in_words(count, 0)} are dropped, since {cause}. Add them again.")
        return np.zeros(count, bool)
    now = source_digests(new, changes.added)
    stand = np.ones(count, bool)
    for number, key in enumerate(changes.added.tolist()):
        if key in now:
            before = changes.edits.get(key, Edit()).source_vector
            stand[number] = before != NOT_SEEN and (before == now[key] or UNKNOWN in (before, now[key]))
    if not stand.all():
        log.warning(
            f"{old.folder}: {in_words(count - stand.sum(), 0)} are dropped, since the source now has its own"
            f" or newer vectors for their ids, such as {shown(str(changes.added[~stand][0]))!r}."
        )
    return stand


def _unstored(new: RunReader, ids: Array) -> Array:
    """Of `ids`, those that the source may have, though the run has no row of theirs."""
    if new.record.summaries[IngestSummary].skipped:
        return ids
    held = held_out(new)
    return scan_for_ids(held[0], ids)[1] if held else ids[:0]
