import itertools
import shutil
import threading

import numpy as np
import pytest

from hch_core import InputError
from hch_pipeline import add, remove, train, vacuum
from hch_pipeline.training import Training
from hch_storage import open_run
from hch_storage.folder import change as changes
from hch_storage.objects.location import Location
from tests.pipeline.changes.conftest import QUICK, contents, frame, new_rows
from tests.processes import hch_here

RNG = np.random.default_rng(1)


class PlainDicts:
    """What a series should hold."""

    def __init__(self, source):
        self.source, self.trained, self.erased = dict(source), dict(source), set()
        self.removed, self.added = set(), {}  # for each added id, its row and the source's vector at the time

    @property
    def rows(self):
        own = {key: row for key, row in self.trained.items() if key not in self.removed}
        return own | {key: row for key, (row, _) in self.added.items()}

    def add(self, rows):
        for key, row in rows.items():
            before = self.added[key][1] if key in self.added else self.trained.get(key, (None,))[0]
            self.added[key] = row, "unknown" if key in self.erased and key in self.trained else before
            self.removed.discard(key)

    def remove(self, keys):
        self.removed |= set(keys)
        self.added = {key: entry for key, entry in self.added.items() if key not in keys}

    def vacuum(self):
        self.erased |= self.removed

    def retrain(self):
        self.trained, self.erased = dict(self.source), set()
        self.removed &= self.source.keys()
        now = {key: self.source.get(key, (None,))[0] for key in self.added}
        stand = {
            key for key, (_, then) in self.added.items() if now[key] is None or then in (now[key], "unknown")
        }
        self.added = {key: (self.added[key][0], now[key]) for key in stand}


@pytest.mark.parametrize(
    ("seed", "spell", "options"),
    [
        (0, str, {}),
        (1, int, {}),
        (2, str, {}),
        (3, int, {"preset": "compact", "iterations": None, "landmarks": None}),
    ],
)
def test_a_series_holds_what_plain_dicts_hold(schedule, seed, spell, options):
    rng = np.random.default_rng(seed)
    source = new_rows(rng, map(spell, range(60)))
    model, busy = PlainDicts(source), [spell(number) for number in (*range(8), *range(100, 106))]

    def some(among):
        among = [key for key in busy if key in among]
        return [among[i] for i in rng.permutation(len(among))[:3]]

    schedule.train(source, **options)
    for step in rng.choice(["add", "remove", "vacuum", "edit", "train"], 40, p=[0.25, 0.2, 0.1, 0.2, 0.25]):
        if step == "add":
            new = new_rows(rng, some(busy))
            add(schedule.out, frame(new), replace=bool(new.keys() & model.rows.keys() or rng.integers(2)))
            model.add(new)
        elif step == "remove" and (keys := some(model.rows)):
            remove(schedule.out, keys)
            model.remove(keys)
        elif step == "vacuum":
            vacuum(schedule.out)
            model.vacuum()
        elif step == "edit":
            gone = some(model.source)[:2]
            model.source = {key: row for key, row in model.source.items() if key not in gone}
            model.source |= new_rows(rng, some(busy))
        elif step == "train":
            schedule.train(model.source, overwrite=True, keep=2, **options)
            model.retrain()
        assert contents(schedule.out) == model.rows, step
    assert hch_here("verify", schedule.out).returncode == 0


def changed(path, rows):
    """Adds, replaces and removes a row, and returns what the run then holds."""
    new = new_rows(RNG, ["new", "s1"])
    add(path, frame(new), replace=True)
    remove(path, ["s2"])
    return {key: row for key, row in (rows | new).items() if key != "s2"}


def test_a_change_during_a_training_is_carried(schedule, rows):
    schedule.train(rows)
    expected = {}
    carried = schedule.train(
        rows, overwrite=True, meanwhile=lambda: expected.update(changed(schedule.out, rows))
    )
    assert carried == (2, 1, 0)
    assert contents(schedule.out) == expected


def test_publishing_waits_for_a_change_under_way(schedule, rows):
    schedule.train(rows)
    claimed = threading.Event()

    def slow_removal():
        with changes.changing(Location.of(schedule.out)) as change:
            claimed.set()
            threading.Event().wait(0.4)
            change.commit(change.applied(np.array([0])))

    thread = threading.Thread(target=slow_removal)
    schedule.train(rows, overwrite=True, meanwhile=lambda: (thread.start(), claimed.wait()))
    thread.join()
    assert contents(schedule.out).keys() == rows.keys() - {"s0"}


def test_a_change_that_found_the_old_version_goes_to_the_new(schedule, rows, monkeypatch):
    schedule.train(rows)
    claim = changes.claim

    def late(folder):
        monkeypatch.setattr(changes, "claim", claim)
        schedule.train(rows, overwrite=True)
        return claim(folder)

    monkeypatch.setattr(changes, "claim", late)
    remove(schedule.out, ["s0"])
    assert "s0" not in contents(schedule.out)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("in_series", [True, False])
def test_a_kill_at_any_write_leaves_one_version_and_the_next_try_finishes(
    schedule, rows, in_series, tmp_path
):
    out, edited = schedule.out, rows | new_rows(RNG, ["later"])

    def retrain(source, meanwhile=lambda: None):
        if in_series:
            return schedule.train(source, meanwhile=meanwhile)
        with pytest.MonkeyPatch.context() as patch:
            finish = Training.finish
            patch.setattr(Training, "finish", lambda self: (meanwhile(), finish(self))[1])
            return train(frame(source), out, overwrite=True, keep_changes=True, **QUICK)

    retrain(rows)
    old = changed(out, rows)
    new, write = old | {"later": edited["later"]}, Location.write
    shutil.copytree(out, tmp_path / "start")
    for fatal in itertools.count(0, 2):
        shutil.rmtree(out)
        shutil.copytree(tmp_path / "start", out)
        writes = itertools.count()

        def dying(*given, fatal=fatal, writes=writes, **more):
            if next(writes) >= fatal:
                raise Killed
            write(*given, **more)

        try:
            with pytest.MonkeyPatch.context() as patch:
                retrain(edited, lambda patch=patch, dying=dying: patch.setattr(Location, "write", dying))
        except Killed:
            assert contents(out) in (old, new)
            retrain(edited)
            assert contents(out) == new
        else:
            break
    assert fatal > 10
    assert contents(out) == new


def test_without_keep_changes_a_series_starts_clean_and_spares_the_old_version(schedule, rows, caplog):
    schedule.train(rows)
    expected, old = changed(schedule.out, rows), open_run(schedule.out).path
    schedule.train(rows)
    assert open_run(schedule.out).path == old
    schedule.train(rows, keep_changes=False)
    assert (contents(schedule.out), contents(old)) == (rows, expected)
    assert "2 added or replaced row(s) and 1 removal(s)" in caplog.text
    remove(old, ["s9"])
    assert "is not the latest of its series" in caplog.text


def test_a_source_that_returns_to_an_earlier_state_keeps_the_later_changes(schedule, rows):
    schedule.train(rows)
    schedule.train(rows | new_rows(RNG, ["brief"]))
    expected = changed(schedule.out, rows)
    schedule.train(rows)
    assert contents(schedule.out) == expected


@pytest.mark.parametrize("columns", [6, 7])
def test_added_vectors_are_dropped_once_the_source_is_embedded_anew(schedule, rows, columns, caplog):
    schedule.train(rows)
    changed(schedule.out, rows)
    again = new_rows(RNG, rows, columns)
    assert schedule.train(again) == (0, 1, 2)
    assert contents(schedule.out) == {key: row for key, row in again.items() if key != "s2"}
    assert "2 added or replaced row(s) are dropped, since the source was embedded anew" in caplog.text


def test_row_numbers_carry_only_while_the_source_is_unchanged(schedule, rows, caplog):
    numbered = frame(rows).drop(columns="id")
    schedule.train(numbered)
    add(schedule.out, numbered[:2])
    remove(schedule.out, [3, 40])
    schedule.train(numbered, overwrite=True)
    add(schedule.out, numbered[:1])
    assert open_run(schedule.out).ids.tolist() == [0, 1, 2, *range(4, 40), 41, 42]
    schedule.train(numbered[1:])
    assert open_run(schedule.out).ids.tolist() == list(range(39))
    assert "has no ids of its own: 2 added or replaced row(s) and 1 removal(s)" in caplog.text


def test_a_removal_outlasts_a_version_that_holds_its_row_out(schedule, rows):
    schedule.train(rows)
    remove(schedule.out, gone := list(rows)[:20])
    schedule.train(rows, holdout=25)
    schedule.train(rows)
    assert contents(schedule.out).keys() == rows.keys() - set(gone)


def test_without_vectors_only_removals_carry(schedule, rows, caplog):
    schedule.train(rows, no_vectors=True)
    changed(schedule.out, rows)
    schedule.train(rows, no_vectors=True, overwrite=True)
    assert set(open_run(schedule.out).ids.tolist()) == rows.keys() - {"s2"}
    assert "--no-vectors keeps none" in caplog.text


def test_damaged_changes_stop_the_series_until_they_are_given_up(schedule, rows):
    schedule.train(rows)
    changed(schedule.out, rows)
    next(schedule.out.glob("*/added/*/data.zarr/vectors/c.*")).write_bytes(b"")
    with pytest.raises(InputError, match="keep_changes=false"):
        schedule.train(rows, overwrite=True)
    schedule.train(rows, keep_changes=False)
    assert contents(schedule.out) == rows


def test_overwrite_warns_of_what_it_drops_and_keep_changes_carries_it(rows, tmp_path):
    frame(rows).to_parquet(source := tmp_path / "rows.parquet")
    train(source, out := tmp_path / "run", **QUICK)
    expected = changed(out, rows)
    vacuum(out)
    flags = "--out", out, "--overwrite", "--preset=neighbors", "--bits=8", "--metadata=note"
    assert "drops" not in hch_here("train", source, *flags, "--keep-changes").stderr
    assert contents(out) == expected
    warned = hch_here("train", source, *flags).stderr
    assert "2 added or replaced row(s) and 1 removal(s)" in warned
    assert "--keep-changes" in warned
    assert contents(out) == rows
