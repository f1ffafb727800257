"""Changing a finished run. What a change stores counts only once the record lists it: all or nothing."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hch_core.arrays import Vector, rows_before_removal
from hch_core.training.job import shard_rows
from hch_storage.folder.build import promote_staged_run
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import ADDED, REMOVED
from hch_storage.folder.removal import remove_additions
from hch_storage.objects.claim import claim
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray


@dataclass
class Change:
    reader: RunReader
    check_claim: Callable[[], None]

    @cached_property
    def path(self) -> Location:
        """For all that the change stores."""
        number = len(_names(self.reader)) + 1
        return self.reader.folder / ADDED / f"{number}-{uuid.uuid4().hex[:6]}"

    def commit(self, removed: Vector, added: dict[str, Any] | None = None) -> None:
        """Remove the rows at these sorted positions, and list a part that has been stored in `path`.

        The positions of that part's rows follow the run's.
        """
        record, name = self.reader.record, {"name": self.path.name}
        if len(removed):
            rows = rows_before_removal(removed, self.reader.removed)
            target = StoredArray(self.path / REMOVED, rows.shape, rows.dtype, shard_rows(1))
            removal = name | {"places": target.written(rows).entry()}
            record = replace(record, removed=[*record.removed, removal])
        if added:
            record = replace(record, added=[*record.added, name | added])
        if record is not self.reader.record:
            self.check_claim()
            record.write(self.reader.folder)


@contextmanager
def changing(run: Location) -> Iterator[Change]:
    """Claim the run. What a change that failed or was killed has left is removed."""
    with storage_faults(run), claim(folder := RunReader.open(run.absolute()).folder) as check_claim:
        promote_staged_run(folder)
        remove_additions(folder, kept=_names(reader := RunReader.open(folder)))
        try:
            yield Change(reader, check_claim)
        except BaseException:
            check_claim()  # else what is unlisted may be another writer's
            remove_additions(folder, kept=_names(RunReader.open(folder)))  # the commit may have gone through
            raise


def _names(reader: RunReader) -> set[str]:
    return {change["name"] for change in (*reader.record.added, *reader.record.removed)}
