"""All that a sync will do, known before anything is written; and the version that it comes to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Vector
from hch_core.numerics.threads import Map
from hch_pipeline.changes.applying import appended
from hch_pipeline.changes.newer_metadata import with_newer_metadata
from hch_pipeline.changes.updating import with_updates_of
from hch_pipeline.guards import Comparison
from hch_pipeline.progress import log
from hch_pipeline.syncing.comparing import Differences, compared
from hch_pipeline.syncing.settling import Settled, settled
from hch_pipeline.syncing.survey import Survey
from hch_storage.folder.edits import with_edits, without_edits
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.manifest import new_id
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.sources.refusals import shown


class Synced(NamedTuple):
    added: int
    changed: int
    removed: int
    rows: int  # that the run holds afterwards


@dataclass(frozen=True)
class Plan:
    old: RunReader
    survey: Survey
    found: Differences
    users: Settled

    @classmethod
    def of(cls, old: RunReader, survey: Survey) -> "Plan":
        found = compared(old, survey)
        return cls(old, survey, found, settled(old, survey.table, found))

    @property
    def leaving(self) -> Vector:
        """The live rows that go."""
        rows = np.union1d(self.found.outdated, self.users.overridden)
        return rows[self.old.are_live(rows)]

    @property
    def counts(self) -> Synced:
        """As a search would notice them: rows that users' changes hide are not counted."""
        shown_lines = ~self.users.hidden
        had_row = (self.found.earlier[self.found.fresh] >= 0) | self.users.overriding
        added, changed = int((shown_lines & ~had_row).sum()), int((shown_lines & had_row).sum())
        removed = int(self.old.are_live(self.found.gone).sum())
        return Synced(added, changed, removed, self.old.rows + added + changed - len(self.leaving))

    @property
    def has_other_vectors(self) -> bool:
        """Under most of the ids that stay."""
        return 2 * int(self.found.have_moved.sum()) > self.old.manifest.source_rows - len(self.found.gone)

    def comparison(self, embedding: str | None) -> Comparison:
        old = self.old
        return Comparison(
            old.rows, self.counts.rows, self.has_other_vectors, old.manifest.embedding, embedding
        )

    def warn(self) -> None:
        if doubled := self.users.doubled:
            log.warning(
                f"{self.survey.place}: ids repeat: {len(doubled):,} row(s) of other files have an id of the"
                f" new rows, such as {shown(str(doubled[0]))}. A search can return both rows."
            )
        if count := len(self.users.overridden):
            log.warning(
                f"{self.old.folder}: {count:,} added or replaced row(s) are dropped, since the source now has"
                " its own or newer vectors for their ids."
            )

    def applied(self, change: Change, old: RunReader, fragment: Fragment | None, run: Map) -> RunReader:
        """`old` is the planned version, ready for a change. The `fragment` has the fresh lines."""
        users, fresh_rows = self.users, old.stored_rows + np.arange(len(self.found.fresh))
        new = old.without_rows(self.leaving)
        if fragment:
            new = appended(change, new, fragment, run).without_rows(fresh_rows[users.hidden])
        new = self._with_files(new, fresh_rows)
        new = with_edits(new, np.array(list(users.noted), users.id_type), False, list(users.noted.values()))
        if users.forgotten or len(users.overridden):  # a rollback must read the earlier edits as they were
            new = without_edits(new, users.forgotten, users.id_type).with_facts(numbering=new_id())
        new = with_updates_of(new, old, lambda updated: np.isin(updated.rows, self.found.outdated))
        return with_newer_metadata(new, old, users.standing, old.take("ids", users.standing))

    def _with_files(self, reader: RunReader, fresh_rows: Vector) -> RunReader:
        survey, found, rows = self.survey, self.found, self.found.earlier.copy()
        rows[found.fresh] = fresh_rows
        numbers = {name: number for number, name in enumerate(survey.files)}
        owners = np.repeat(
            [numbers[name] for name in survey.read], [survey.files[name].rows for name in survey.read]
        )
        files = self.old.source_files.after(
            survey.place, survey.files, set(survey.read), rows[found.counted], owners[found.counted]
        )
        reader = reader.with_source_files(files).with_facts(is_synced=True, source_contents=survey.contents)
        if reader.datasets[0].own_ids:
            return reader
        next_id = max(reader.manifest.next_id, sum(file.rows for file in survey.files.values()))
        return reader.with_facts(next_id=next_id, numbered_source=survey.contents)
