"""Seeded sequences of changes, syncs, trainings, rollbacks and kills, against plain dicts."""

import json
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import pytest
import zarr

from hch_core import InputError
from hch_pipeline import add, remove, rollback, sync, update, vacuum
from hch_storage import open_run
from tests.kills import Killed, killed_at
from tests.pipeline.changes.conftest import Lake, contents, frame, new_rows, train_in_series
from tests.processes import hch_here
from tests.run_files import holds

ANY = "any vector"


@dataclass
class Version:
    """What one should hold. A row is (vector, note)."""

    source: dict
    removed: set = field(default_factory=set)
    erased: set = field(default_factory=set)  # removed ids whose source vector is no longer known
    added: dict = field(default_factory=dict)  # for each id, its row and the source's vector at the time
    log: list = field(default_factory=list)  # the changes in force, each with the version that it made
    notes: dict = field(default_factory=dict)  # of the ids that were updated
    files: dict = field(default_factory=dict)  # of the source
    vacuumed: set = field(default_factory=set)  # ids whose row of the source is hidden, and no longer stored

    @property
    def rows(self):
        own = {key: row for key, row in self.source.items() if key not in self.removed}
        own |= {key: row for key, (row, _) in self.added.items()}
        return own | {key: (own[key][0], note) for key, note in self.notes.items()}

    def change(self, rows):
        """A row that is None is removed, and one that is text is a new note."""
        for key, row in rows.items():
            if isinstance(row, str):
                self.notes |= {key: row} if key in self.rows else {}
                continue
            self.notes.pop(key, None)
            if row is None:
                self.removed.add(key)
                self.added.pop(key, None)
                continue
            before = self.added[key][1] if key in self.added else self.source.get(key, (None,))[0]
            self.added[key] = row, ANY if key in self.erased else before
            self.removed.discard(key)

    def vacuum(self):
        self.erased |= self.removed & self.source.keys()
        self.vacuumed |= (self.removed | self.added.keys()) & self.source.keys()

    def follow(self, files, is_sync):
        """A sync cannot tell that the source has dropped a row that was erased."""
        source, were_added = (
            {key: row for rows in files.values() for key, row in rows.items()},
            set(self.added),
        )
        read = {key for name, rows in files.items() if rows != self.files.get(name) for key in rows}
        unread = (self.erased | self.vacuumed) - read if is_sync else set()
        newer = {key for key, row in self.source.items() if source.get(key, row)[1] != row[1]} - self.vacuumed
        self.source, self.files = source, deepcopy(files)
        self.erased, self.vacuumed = self.erased & unread, self.vacuumed & unread
        self.removed &= source.keys() | unread
        for key, ((vector, note), then) in list(self.added.items()):
            now = then if key in unread else source.get(key, (None,))[0]
            self.added[key] = (vector, source[key][1] if key in newer else note), now
            if now is not None and then not in (now, ANY):
                del self.added[key]
        self.notes = {
            key: note
            for key, note in self.notes.items()
            if key not in newer and key in (self.added if key in were_added else source)
        }


def vacuum_unless_training(out):
    try:
        vacuum(out)
    except InputError as error:
        assert "unfinished training" in str(error)
        raise Killed from None


def kept_versions(out):
    return [each["version"] for each in json.loads(hch_here("versions", out, "--json").stdout)]


class Trial:
    def __init__(self, folder, seed, spell, in_series, options):
        self.rng, self.lake = np.random.default_rng(seed), Lake(folder)
        self.out, self.names = self.lake.out, (f"f{number}" for number in count())
        for first in range(3):
            self.lake.write(**{next(self.names): new_rows(self.rng, map(spell, range(first, 60, 3)))})
        self.busy = [spell(number) for number in (*range(8), *range(100, 106))]
        if in_series:
            self.train = lambda: train_in_series(self.lake.path, self.out, overwrite=True, keep=3, **options)
        else:
            self.train = lambda: self.lake.train(keep=3, **options)
        self.train()
        self.versions, self.number = {1: Version({})}, 1
        self.versions[1].follow(self.lake.files, is_sync=False)

    def change_source(self):
        """Rows go, come, change and move, and now and then two files are compacted into one."""
        rng, lake = self.rng, self.lake
        gone, fresh = (
            self.some(lake.rows)[: rng.integers(3)],
            new_rows(rng, self.some(self.busy)[: rng.integers(3)]),
        )
        for key in self.some(lake.rows.keys() - set(gone))[: rng.integers(2)]:
            fresh[key] = lake.rows[key][0], f"only the note {rng.integers(99)}"
        for name, rows in list(lake.files.items()):
            if rows.keys() & {*gone, *fresh}:
                lake.write(**{name: {key: row for key, row in rows.items() if key not in {*gone, *fresh}}})
        lake.write(**{next(self.names): fresh})
        if rng.random() < 0.3 and len(filled := [name for name, rows in lake.files.items() if rows]) > 1:
            one, other = map(str, rng.choice(filled, 2, replace=False))
            lake.write(**{next(self.names): lake.files[other] | lake.files[one], one: {}, other: {}})

    def some(self, among):
        among = [key for key in self.busy if key in among]
        return [among[i] for i in self.rng.permutation(len(among))[:3]]

    def planned(self, step):
        """What to call, and the version that it is to make."""
        new, out, rng = deepcopy(self.versions[self.number]), self.out, self.rng
        if step in ("add", "remove"):
            rows = (
                new_rows(rng, self.some(self.busy)) if step == "add" else dict.fromkeys(self.some(new.rows))
            )
            replace = bool(rows.keys() & new.rows.keys() or rng.integers(2))
            new.change(rows)
            new.log.append((self.number + 1, rows))
            if step == "add":
                return lambda: add(out, frame(rows), replace=replace), new
            return lambda: remove(out, list(rows)), new
        if step in ("update", "remove where"):
            notes = {key: f"set {rng.integers(99)}" for key in self.some(new.rows)}
            wanted = [new.rows[key][1] for key in notes]
            rows = (
                notes
                if step == "update"
                else {key: None for key, row in new.rows.items() if row[1] in wanted}
            )
            new.change(rows)
            new.log.append((self.number + 1, rows))
            if step == "update":
                return lambda: update(out, {"id": list(notes), "note": list(notes.values())}), new
            return lambda: remove(out, where="note in :notes", params={"notes": wanted}), new
        if step == "vacuum":
            new.vacuum()
            return lambda: vacuum_unless_training(out), new
        if step in ("train", "sync"):
            self.change_source()
            new.follow(self.lake.files, is_sync=step == "sync")
            return self.train if step == "train" else lambda: sync(out), new
        to = int(rng.choice(kept_versions(out)))
        later, new = [entry for entry in new.log if entry[0] > to], deepcopy(self.versions[to])
        for entry in later if step == "rollback" else ():
            new.change(entry[1])
            new.log.append(entry)
        return lambda: rollback(out, to=to, undo_changes=step == "undo"), new

    def take(self, step):
        (act, new), before = self.planned(step), self.number
        is_fatal = self.rng.random() < 0.3
        with killed_at(self.rng.integers(60 if step == "train" else 12) if is_fatal else 10**9) as kill:
            act()
        number = open_run(self.out).version
        assert number in (self.number, self.number + 1)
        assert number > self.number or kill.struck or new.rows == self.versions[self.number].rows
        if number > self.number:
            self.versions[number], self.number = new, number
        return kill.struck or number == before


COMPACT = {"preset": "compact", "iterations": None, "landmarks": None}
STEPS = {"add": 4, "remove": 2, "remove where": 1, "update": 4, "vacuum": 1, "train": 3, "sync": 5}
STEPS |= {"rollback": 3, "undo": 1}


@pytest.mark.parametrize(
    ("seed", "spell", "in_series", "options"),
    [(0, str, True, {}), (1, int, False, {}), (2, str, False, COMPACT), (3, int, True, COMPACT)],
)
def test_every_kept_version_holds_what_plain_dicts_hold(tmp_path, seed, spell, in_series, options):
    trial = Trial(tmp_path, seed, spell, in_series, options)
    out, following = trial.out, open_run(trial.out)
    for step in trial.rng.choice(np.repeat(list(STEPS), list(STEPS.values())), 60):
        was_killed = trial.take(step)
        following.refresh()
        expected = trial.versions[trial.number].rows
        assert contents(out) == contents(following) == expected, step
        earlier = int(trial.rng.choice(kept_versions(out)))
        assert contents(open_run(out, version=earlier)) == trial.versions[earlier].rows
        if step == "vacuum" and not was_killed:
            np.testing.assert_array_equal(zarr.open_array(f"{following.path}/codes.zarr")[:], following.codes)
            live = [vector for vector, _ in expected.values()]
            changes = [rows for _, rows in trial.versions[trial.number].log]
            for vector, _ in (row for rows in changes for row in rows.values() if isinstance(row, tuple)):
                assert (
                    vector in live
                    or vector in [each for each, _ in trial.versions[trial.number].source.values()]
                    or not holds(out, np.float64(vector).tobytes())
                )
    assert hch_here("verify", out).returncode == 0
