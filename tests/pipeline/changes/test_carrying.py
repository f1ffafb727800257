import threading
from pathlib import Path

import numpy as np
import pytest

from hch_core import InputError
from hch_core.arrays import TEXT
from hch_core.errors import DamageError
from hch_pipeline import add, remove, train, vacuum
from hch_pipeline.changes.applying import without_ids
from hch_storage import open_run
from hch_storage.folder import publishing
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import changing
from hch_storage.objects.location import Location
from tests.pipeline.changes.conftest import QUICK, contents, frame, new_rows
from tests.processes import hch_here

RNG = np.random.default_rng(1)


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
        with changing(Location.of(schedule.out)) as (change, reader):
            claimed.set()
            threading.Event().wait(0.4)
            change.publish(without_ids(reader, np.array(["s0"], TEXT))[0], Step("remove", edited=1))

    thread = threading.Thread(target=slow_removal)
    schedule.train(rows, overwrite=True, meanwhile=lambda: (thread.start(), claimed.wait()))
    thread.join()
    assert contents(schedule.out).keys() == rows.keys() - {"s0"}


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
    assert (contents(schedule.out), contents(old).keys()) == (rows, expected.keys() - {"s9"})
    schedule.train(rows, keep=1)
    assert not Path(old).exists()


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
    next(schedule.out.glob("fragments/2-*.bin")).write_bytes(b"")
    publishing._last_seen.clear()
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


@pytest.mark.parametrize("array", ["metadata_0", "metadata_0_known"])
def test_damaged_metadata_stops_the_carrying_and_is_not_taken_for_a_changed_type(schedule, rows, array):
    schedule.train(frame(rows).assign(note=0.5))
    before = set(schedule.out.glob("fragments/*/"))
    add(schedule.out, frame(new_rows(RNG, [f"new{number}" for number in range(5000)])).assign(note=1.5))
    (added,) = set(schedule.out.glob("fragments/*/")) - before
    (shard,) = (added / array).glob("c.*")
    shard.write_bytes(shard.read_bytes()[:-1])
    with pytest.raises(DamageError, match=array):
        schedule.train(frame(rows).assign(note=2))
    assert open_run(schedule.out).version == 2
