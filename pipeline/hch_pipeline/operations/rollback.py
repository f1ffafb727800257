"""Going back to an earlier version, by making a new one from it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hch_core.arrays import TEXT
from hch_core.errors import DamageError, InputError
from hch_pipeline.changes.matching import why_ids_differ, with_ids_kept_unused
from hch_pipeline.changes.replaying import changes_since, replayed
from hch_pipeline.progress import log
from hch_storage.folder.finding import kept_versions, open_version, root_of
from hch_storage.folder.manifest import Step, new_id
from hch_storage.folder.publishing import Change, writing
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place

_MOST_REJECTED = 64


class RolledBack(NamedTuple):
    version: int  # the new one
    restored: int  # rows that users had removed, and that are back
    rows: int  # that the run now holds


def rollback(run: Place, to: int, *, undo_changes: bool = False) -> RolledBack:
    """Do what `hch rollback` does: make a new version from an earlier one's model and rows, all or nothing.

    What users have added, replaced, updated and removed since stays in force, so a removed row stays out.

    Args:
        run: The run's folder or URL.
        to: The number of a kept version, as `hch versions` lists them.
        undo_changes: Restore that version exactly, without the later changes.

    Returns:
        The number of the new `version`, and the counts of removed rows `restored` and of all `rows`.

    Example:
        >>> from hch import remove, train
        >>> run = train("digits", "run", preset="neighbors")
        >>> removed = remove("run", [3, 5])
        >>> rollback("run", to=1, undo_changes=True)
        RolledBack(version=3, restored=2, rows=1797)
    """
    with storage_faults(location := Location.of(run).absolute()):
        root = root_of(location)
        if not (earlier := open_version(root, to)).trained:
            raise InputError(f"{root}: version {to} holds ingested data, and no model. Choose a later one.")
    with writing(root) as change:
        latest = _latest_if_sound(change)
        earlier, restored = open_version(root, to), 0
        new = earlier.with_facts(numbering=new_id())
        new = with_ids_kept_unused(new, latest) if latest else new
        if undo_changes:
            with suppress(DamageError):  # which may be the reason for going back
                restored = _restored_rows(earlier, latest)
        else:
            new = replayed(change, new, earlier.manifest.version)
        new = new.with_facts(rejected=_rejected(earlier, latest))
        step = Step("rollback", restores=earlier.manifest.version, undoes=bool(undo_changes))
        published = change.publish(new, step)
    if restored:
        log.warning(f"{root}: {restored:,} removed row(s) come back with version {to}")
    return RolledBack(published.manifest.version, restored, published.rows)


def _rejected(earlier: RunReader, latest: RunReader | None) -> tuple[str, ...]:
    """The sources and trainings that a schedule is not to publish again."""
    later = [each for each in kept_versions(earlier.root) if each.version > earlier.manifest.version]
    left = [name for each in later for name in (each.source_contents, each.training)]
    left = [
        *(latest.manifest.rejected if latest else ()),
        *left,
        *([latest.source_contents] if latest else ()),
    ]
    own = "", earlier.source_contents, earlier.manifest.training
    return tuple(name for name in dict.fromkeys(left) if name not in own)[-_MOST_REJECTED:]


def _latest_if_sound(change: Change) -> RunReader | None:
    try:
        latest = change.latest()
    except DamageError:
        return None
    return change.base() if latest else None


def _restored_rows(earlier: RunReader, latest: RunReader | None) -> int:
    removed = set[str]()
    for changes in changes_since(earlier.root, earlier.manifest.version):
        if not why_ids_differ(changes.reader, earlier):
            removed.update(map(str, changes.removed.tolist()))
    if latest and not why_ids_differ(latest, earlier):
        removed.difference_update(latest.live_rows_with(np.array(list(removed), TEXT))[1].tolist())
    return len(earlier.live_rows_with(np.array(list(removed), TEXT))[0])
