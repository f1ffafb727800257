"""Changing a finished run. What a change stores counts only once the record lists it: all or nothing."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from hch_core.arrays import Vector, rows_before_removal
from hch_core.lazy import cached
from hch_core.training.job import shard_rows
from hch_storage.folder.build import promote_staged_run
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import ADDED, REMOVED, Record
from hch_storage.folder.removal import remove_additions
from hch_storage.folder.series import latest
from hch_storage.folder.summaries import IndexSummary
from hch_storage.objects.claim import claim
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray


@dataclass
class Change:
    reader: RunReader
    check_claim: Callable[[], None]

    @cached
    def path(self) -> Location:
        """For all that the change stores."""
        number = len({each["name"] for each in (*self.reader.record.added, *self.reader.record.removed)}) + 1
        return self.reader.folder / ADDED / f"{number}-{uuid.uuid4().hex[:6]}"

    def applied(
        self, removed: Vector, added: dict[str, Any] | None = None, index: IndexSummary | None = None
    ) -> Record:
        """A record without the rows at these sorted positions, and with a part that is stored in `path`.

        The positions of that part's rows follow the run's. The `index` holds them too.
        """
        record, name = self.reader.record, {"name": self.path.name}
        if len(removed):
            rows = rows_before_removal(removed, self.reader.removed)
            target = StoredArray(self.path / REMOVED, rows.shape, rows.dtype, shard_rows(1))
            removal = name | {"places": target.written(rows).entry()}
            record = replace(record, removed=[*record.removed, removal])
        if added:
            record = replace(record, added=[*record.added, name | added])
        return record.with_summary(index) if index else record

    def commit(self, record: Record) -> None:
        if record is not self.reader.record:
            self.check_claim()
            record.write(self.reader.folder)

    def replace_record(self, record: Record) -> None:
        """Commit one that lists other parts, and remove the old."""
        self.check_claim()
        record.write(folder := self.reader.folder)
        remove_additions(folder, kept=_names(RunReader(folder, record)))


@contextmanager
def changing(run: Location) -> Iterator[Change]:
    """Claim the run. What a change that failed or was killed has left is removed."""
    with storage_faults(run), _claimed(run.absolute()) as (folder, check_claim):
        promote_staged_run(folder)
        remove_additions(folder, kept=_names(reader := RunReader.open(folder)))
        try:
            yield Change(reader, check_claim)
        except BaseException:
            check_claim()  # else what is unlisted may be another writer's
            remove_additions(folder, kept=_names(RunReader.open(folder)))  # the commit may have gone through
            raise


@contextmanager
def _claimed(run: Location) -> Iterator[tuple[Location, Callable[[], None]]]:
    """A series moves on only while it holds the claim on its latest run, so the one claimed here stays it."""
    while True:
        with claim(folder := RunReader.open(run).folder) as check_claim:
            if folder == run or folder == latest(run):
                yield folder, check_claim
                return


def _names(reader: RunReader) -> set[str]:
    parts = reader.index.summary.parts if reader.index else []
    history = [reader.record.history] if reader.record.history else []
    return {each["name"] for each in (*reader.record.added, *reader.record.removed, *parts, *history)}
