"""Writing the manifests of an older run or series, before its first change. Its rows stay where they lie."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from hch_core.errors import DamageError
from hch_storage.folder.edits import NOT_SEEN, UNKNOWN, stored_digests, with_edits, with_edits_of
from hch_storage.folder.loading import saved
from hch_storage.folder.manifest import manifest_file, new_id, timestamp, version_numbers
from hch_storage.folder.names import (
    CODES,
    MODEL,
    OLDER_HISTORY,
    RECORD,
    TRAINING_NAME,
    TRUTH,
    part_name,
    training_name,
)
from hch_storage.folder.older import older_versions
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import mark_as_versioned
from hch_storage.folder.trained import Trained
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, read_all, read_rows


def upgrade(root: Location, check_claim: Callable[[], None]) -> RunReader:
    """Returns the latest version. The folder is as it was until its mark is written."""
    for version in version_numbers(root):  # of a try that was cut off
        manifest_file(root, version).remove_file()
    *earlier, latest = older_versions(root)
    upgraded = []
    for reader in earlier:
        with suppress(DamageError):  # which must not hold up the latest
            upgraded.append(_published(reader))
    upgraded.append(_published(latest))
    check_claim()
    mark_as_versioned(root)
    for reader in upgraded:  # an earlier release that follows `latest` is refused too
        reader.record.write(reader.training.path / RECORD)
    return upgraded[-1]


def older_time(reader: RunReader) -> float:
    """In a series, when the training began. For a single run, when it last changed."""
    if match := TRAINING_NAME.fullmatch(reader.manifest.training):
        return datetime.strptime(match[2], "%Y%m%dT%H%M%SZ").replace(tzinfo=UTC).timestamp()
    filesystem, path = (reader.root / RECORD).filesystem()
    return filesystem.modified(path).timestamp()


def with_older_edits(reader: RunReader) -> RunReader:
    """Those releases kept no edits. They follow from the removed rows, and from the history of a vacuum."""
    if not (older := reader.record.older):
        return reader
    history, edited = older["history"], reader
    if older["rewrites"] and not history:
        logging.getLogger("hch").warning(
            f"{reader.folder}: an earlier release vacuumed it, and kept no account of the changes before."
        )
    if "ids" in history:
        path = reader.training.path / OLDER_HISTORY / history["name"]
        ids, digests = (read_all(StoredArray.of(path / name, history[name])) for name in ("ids", "digests"))
        edited = with_edits(edited, ids, True, digests)
    all_ids, boundary = (
        Joined(tuple(fragment.ids for fragment in reader.fragments)),
        reader.manifest.source_rows,
    )
    digests = np.where(reader.removed < boundary, UNKNOWN, NOT_SEEN)
    edited = with_edits(edited, read_rows(all_ids, reader.removed), True, digests)

    added = read_rows(all_ids, np.arange(boundary, reader.stored_rows))
    if len(added) and reader.record.keeps_vectors:
        rows, ids = reader.rows_with(added)
        from_source = rows < boundary
        edited = with_edits(edited, ids[from_source], False, stored_digests(reader, rows[from_source]))
    return with_edits_of(reader, edited)


def _published(older: RunReader) -> RunReader:
    root, version = older.root, older.manifest.version
    reader = with_older_edits(older)
    step = reader.manifest.step
    if not step.restores:  # all its changes count as made by this version
        added = reader.stored_rows - reader.manifest.source_rows
        step = replace(step, added=added, replaces=True, edited=len(reader.edits))
    reader = _in_own_folder(reader).with_facts(id=new_id(), time=timestamp(older_time(older)), step=step)
    reader = saved(reader, lambda folder, suffix: root / folder / f"{part_name(version)}{suffix}")
    reader.manifest.create(root)
    return reader


def _in_own_folder(reader: RunReader) -> RunReader:
    """The model and the first codes get second names, since the old ones are to be copies that change."""
    root, old, first = reader.root, reader.training, reader.fragments[0]
    name = reader.manifest.training or training_name(0, older_time(reader))
    assert first.path
    training = Trained(root, name, replace(old.record, older=None, data=first.path.path_from(root)))
    if name != old.name:
        for file in (MODEL, TRUTH):
            (old.path / file).copy_to(training.path / file)
    if isinstance(first.codes, StoredArray):
        first = replace(first, codes=first.codes.copied(training.path / CODES / training.record.part_name))
    moved = replace(reader, training=training, fragments=(first, *reader.fragments[1:]))
    return moved.with_facts(training=name)
