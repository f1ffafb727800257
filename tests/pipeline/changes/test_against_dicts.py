"""Seeded sequences of changes, trainings, rollbacks and kills, against plain dicts."""

import json
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
import pytest
import zarr

from hch_pipeline import add, remove, rollback, train, vacuum
from hch_storage import open_run
from tests.kills import killed_at
from tests.pipeline.changes.conftest import QUICK, contents, frame, new_rows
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

    @property
    def rows(self):
        own = {key: row for key, row in self.source.items() if key not in self.removed}
        return own | {key: row for key, (row, _) in self.added.items()}

    def change(self, rows):
        """A row that is None is removed."""
        for key, row in rows.items():
            if row is None:
                self.erased |= {key} - self.source.keys() if key in self.removed else set()
                self.removed.add(key)
                self.added.pop(key, None)
                continue
            before = self.added[key][1] if key in self.added else self.source.get(key, (None,))[0]
            self.added[key] = row, ANY if key in self.erased else before
            self.removed.discard(key)

    def vacuum(self):
        self.erased |= self.removed & self.source.keys()

    def retrain(self, source):
        self.source, self.erased = dict(source), set()
        self.removed &= source.keys()
        now = {key: source.get(key, (None,))[0] for key in self.added}
        stand = [key for key, (_, then) in self.added.items() if now[key] is None or then in (now[key], ANY)]
        self.added = {key: (self.added[key][0], now[key]) for key in stand}


def kept_versions(out):
    return [each["version"] for each in json.loads(hch_here("versions", out, "--json").stdout)]


class Trial:
    def __init__(self, schedule, seed, spell, in_series, options):
        self.rng, self.out = np.random.default_rng(seed), schedule.out
        self.source = new_rows(self.rng, map(spell, range(60)))
        self.busy = [spell(number) for number in (*range(8), *range(100, 106))]
        if in_series:
            self.train = lambda: schedule.train(self.source, overwrite=True, keep=3, **options)
        else:
            flags = QUICK | options | {"overwrite": True, "keep_changes": True, "keep": 3}
            self.train = lambda: train(frame(self.source), self.out, **flags)
        self.train()
        self.versions, self.number = {1: Version(dict(self.source))}, 1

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
        if step == "vacuum":
            new.vacuum()
            return lambda: vacuum(out), new
        if step == "train":
            gone = self.some(self.source)[: rng.integers(3)]
            self.source = {key: row for key, row in self.source.items() if key not in gone}
            self.source |= new_rows(rng, self.some(self.busy)[: rng.integers(3)])
            new.retrain(self.source)
            return self.train, new
        to = int(rng.choice(kept_versions(out)))
        later, new = [entry for entry in new.log if entry[0] > to], deepcopy(self.versions[to])
        for entry in later if step == "rollback" else ():
            new.change(entry[1])
            new.log.append(entry)
        return lambda: rollback(out, to=to, undo_changes=step == "undo"), new

    def take(self, step):
        act, new = self.planned(step)
        is_fatal = self.rng.random() < 0.3
        with killed_at(self.rng.integers(60 if step == "train" else 12) if is_fatal else 10**9) as kill:
            act()
        number = open_run(self.out).version
        assert number in (self.number, self.number + 1)
        assert number > self.number or kill.struck or step in ("vacuum", "remove")
        if number > self.number:
            self.versions[number], self.number = new, number
        return kill.struck


COMPACT = {"preset": "compact", "iterations": None, "landmarks": None}
STEPS = {"add": 0.28, "remove": 0.2, "vacuum": 0.07, "train": 0.2, "rollback": 0.17, "undo": 0.08}


@pytest.mark.parametrize(
    ("seed", "spell", "in_series", "options"),
    [(0, str, True, {}), (1, int, False, {}), (2, str, False, COMPACT), (3, int, True, COMPACT)],
)
def test_every_kept_version_holds_what_plain_dicts_hold(schedule, seed, spell, in_series, options):
    trial = Trial(schedule, seed, spell, in_series, options)
    out, following = trial.out, open_run(trial.out)
    for step in trial.rng.choice(list(STEPS), 60, p=list(STEPS.values())):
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
            for vector, _ in filter(None, (row for rows in changes for row in rows.values())):
                assert (
                    vector in live
                    or vector in [each for each, _ in trial.source.values()]
                    or not holds(out, np.float64(vector).tobytes())
                )
    assert hch_here("verify", out).returncode == 0
