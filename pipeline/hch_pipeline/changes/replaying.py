"""What users have changed since an earlier version, and doing that again to another."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Vector
from hch_pipeline.changes.applying import without_ids
from hch_pipeline.changes.carrying import in_words
from hch_pipeline.changes.matching import why_ids_differ, why_vectors_differ, with_ids_kept_unused
from hch_pipeline.changes.moving import with_moved_rows
from hch_pipeline.changes.updating import updated_rows, with_updates_of
from hch_pipeline.progress import log
from hch_storage.folder.edits import NOT_SEEN, edit_id_type, net_edits, with_edits
from hch_storage.folder.loading import loaded
from hch_storage.folder.manifest import Manifest, read_manifest, version_numbers
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.folder.updates import Updated
from hch_storage.objects.location import Location
from hch_storage.tables.columns import Joined, read_rows


class LaterChanges(NamedTuple):
    """What some consecutive versions have changed, as the last of them holds it."""

    reader: RunReader
    rows: Vector  # that were added, and are still live
    replacing: Array  # the ids of those that are to be the only ones with theirs
    removed: Array  # ids
    versions: list[int]

    @classmethod
    def of(cls, root: Location, manifests: list[Manifest]) -> "LaterChanges":
        reader = loaded(root, manifests[-1])
        id_type = edit_id_type(reader)
        added = [np.arange(each.stored_rows - each.step.added, each.stored_rows) for each in manifests]
        replaces = np.repeat([each.step.replaces for each in manifests], [len(rows) for rows in added])
        are_live = reader.are_live(rows := np.concatenate(added))
        ids = read_rows(Joined(tuple(each.ids for each in reader.fragments)), rows[are_live]).astype(id_type)
        replacing = ids[replaces[are_live]]

        edits = np.concatenate(
            [np.arange(each.edit_count - each.step.edited, each.edit_count) for each in manifests]
        )
        hidden = reader.edits.column("ids")[edits[reader.edits.column("hides")[edits] != 0]].astype(id_type)
        replaced = set(replacing.tolist())
        removed = [key for key in dict.fromkeys(hidden.tolist()) if key not in replaced]
        return cls(
            reader,
            rows[are_live],
            replacing,
            np.array(removed, id_type),
            [each.version for each in manifests],
        )

    def are_own(self, updated: Updated) -> Vector:
        return np.isin(updated.versions, self.versions)


def changes_since(root: Location, version: int) -> Iterator[LaterChanges]:
    """Oldest first, and without those that a rollback has undone."""
    numbers = [number for number in version_numbers(root) if number > version]
    manifests = {number: manifest for number in numbers if (manifest := read_manifest(root, number))}
    changing = [
        each
        for each in _in_force(manifests, version, max(numbers, default=0))
        if each.step.added or each.step.edited or each.step.updated
    ]
    for _, group in groupby(changing, lambda manifest: manifest.numbering):
        yield LaterChanges.of(root, list(group))


def _in_force(manifests: dict[int, Manifest], after: int, last: int) -> list[Manifest]:
    """The versions after one, whose changes version `last` has."""
    newest_first: list[Manifest] = []
    for number in sorted((number for number in manifests if after < number <= last), reverse=True):
        step = manifests[number].step
        if step.restores:
            replayed = [] if step.undoes else _in_force(manifests, max(after, step.restores), number - 1)
            return [*_in_force(manifests, after, step.restores), *replayed, *reversed(newest_first)]
        newest_first.append(manifests[number])
    return newest_first[::-1]


def replayed(change: Change, reader: RunReader, since: int) -> RunReader:
    """With all that users have changed after version `since`."""
    for changes in changes_since(change.root, since):
        later, rows, replacing, removed, _ = changes
        if cause := why_ids_differ(later, reader):
            _warn_of_dropped(later, in_words(len(rows), len(removed), updated_rows(later)), cause)
            continue
        reader = with_ids_kept_unused(without_ids(reader, removed)[0], later)
        reader = with_edits(
            reader, _not_hidden(reader, removed), True, NOT_SEEN
        )  # the next source may have them
        if len(rows) and (cause := why_vectors_differ(later, reader)):
            _warn_of_dropped(later, in_words(len(rows), 0), cause)
        else:
            reader = with_moved_rows(change, without_ids(reader, replacing)[0], later, rows)
        reader = with_updates_of(reader, later, changes.are_own, until_changed=False)
    return reader


def _not_hidden(reader: RunReader, ids: Array) -> Array:
    hidden = {str(key) for key, edit in net_edits(reader, edit_id_type(reader)).items() if edit.hides}
    return ids[[str(key) not in hidden for key in ids.tolist()]]


def _warn_of_dropped(later: RunReader, counts: str, cause: str) -> None:
    if counts:
        log.warning(
            f"{later.root}: {counts} up to version {later.manifest.version} are dropped, since {cause}."
        )
