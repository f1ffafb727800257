"""Listing versions, going back to one, and what is kept."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import zarr

from hch_core import InputError
from hch_core.errors import ResourceError
from hch_pipeline import add, remove, rollback, train, vacuum
from hch_pipeline.training import Training
from hch_storage import open_run
from hch_storage.folder import publishing
from hch_storage.folder.manifest import Step
from hch_storage.objects.claim import claim
from hch_storage.objects.location import Location
from tests.kills import killed_at
from tests.pipeline.changes.conftest import QUICK, contents, frame, new_rows
from tests.processes import hch_here
from tests.run_files import all_files, data_of, holds

RNG = np.random.default_rng(2)


@pytest.fixture
def out(rows, tmp_path):
    train(frame(rows), tmp_path / "run", **QUICK)
    return tmp_path / "run"


def retrain(rows, out, **options):
    return train(frame(rows), out, **QUICK | {"overwrite": True, "keep_changes": True} | options)


def listed(out, key="version"):
    return [each[key] for each in json.loads(hch_here("versions", out, "--json").stdout)]


def without(rows, *keys):
    return {key: row for key, row in rows.items() if key not in keys}


def test_each_operation_is_listed_with_its_rows_and_its_trainings_scores(out, rows):
    add(out, frame(new_rows(RNG, ["new"])))
    remove(out, ["s0", "s1"])
    second = retrain(rows, out, bits=2)
    rollback(out, to=1)
    assert listed(out) == [1, 2, 3, 4, 5]
    assert listed(out, "operation") == ["train", "add", "remove", "train", "rollback"]
    assert listed(out, "rows") == [40, 41, 39, 39, 39]
    first = open_run(out, version=1)
    assert listed(out, "scores") == [first.scores] * 3 + [second.scores, first.scores]
    assert (first.version, second.version, open_run(out).version) == (1, 4, 5)
    assert "rollback to 1" in hch_here("versions", out).stdout.splitlines()[-1]
    with pytest.raises(InputError, match=r"has no version 9\. It keeps 1 to 5"):
        open_run(out, version=9)


def test_a_row_stays_out_though_the_bad_version_had_forgotten_its_removal(out, rows):
    remove(out, ["s0"])
    retrain(dict(list(rows.items())[20:]), out)
    add(out, frame(late := new_rows(RNG, ["s1", "late"])))
    assert rollback(out, to=1) == (5, 0, 40)
    assert contents(out) == without(rows, "s0") | late
    np.testing.assert_array_equal(zarr.open_array(out / "codes.zarr")[:], open_run(out, version=1).codes)


def test_undoing_restores_a_version_exactly_and_counts_the_rows_that_come_back(out, rows):
    add(out, frame(new_rows(RNG, ["s0", "brief"])), replace=True)
    remove(out, ["s1", "s2", "brief"])
    assert "2 removed row(s) came back" in hch_here("rollback", out, "--to", 1, "--undo-changes").stdout
    assert list(contents(out).items()) == list(rows.items())
    retrain(rows, out)
    assert contents(out) == rows


def test_without_vectors_a_rollback_keeps_the_rows_added_under_the_same_model(rows, tmp_path):
    train(frame(rows), out := tmp_path / "run", preset="compact", bits=8, no_vectors=True)
    add(out, frame(new_rows(RNG, ["a", "b"])))
    remove(out, ["a", "s0"])
    before = open_run(out)
    rollback(out, to=1)
    assert open_run(out).ids.tolist() == before.ids.tolist()
    np.testing.assert_array_equal(open_run(out).codes, before.codes)


def test_a_damaged_latest_version_can_be_rolled_back(out, rows):
    retrain(rows, out, seed=1)
    (out / "versions/2.json").write_text("{")
    with pytest.raises(InputError, match=r"versions/2\.json"):
        open_run(out)
    assert rollback(out, to=1, undo_changes=True).version == 3
    assert contents(out) == rows


def test_two_trainings_stay_by_default_with_all_their_versions(out, rows):
    remove(out, ["s0"])
    retrain(rows, out, seed=1)
    remove(out, ["s1"])
    assert listed(out) == [1, 2, 3, 4]
    retrain(rows, out, seed=2)
    assert listed(out) == [3, 4, 5]
    rollback(out, to=3)
    retrain(rows, out, seed=3)
    assert listed(out) == [6, 7]  # the training that was rolled back goes first
    retrain(rows, out, keep=1)
    assert listed(out) == [8]
    assert len(list(out.glob("0*"))) == 1


def test_info_counts_the_bytes_that_go_with_the_older_versions(out, rows):
    def size():
        return sum({file.stat().st_ino: file.stat().st_size for file in all_files(out)}.values())

    other = new_rows(RNG, rows)
    retrain(other, out)
    facts, before = json.loads(hch_here("info", out, "--json").stdout), size()
    assert "1 older version(s) take" in hch_here("info", out).stdout
    train(frame(other), out, keep=1, **QUICK)
    assert (facts["version"], facts["older_versions"]) == (2, 1)
    assert facts["older_bytes"] == pytest.approx(before - size(), rel=0.1)


def test_a_training_on_the_same_source_shares_its_rows_unless_they_are_damaged(out, rows):
    first = data_of(out)
    for seed in range(3):
        retrain(rows, out, seed=seed)
    assert list(out.rglob("vectors")) == [first / "vectors"]
    (first / "vectors/c.0.0").write_bytes(b"")
    retrain(rows, out)
    assert data_of(out) != first
    assert contents(out) == rows


def test_a_vacuum_erases_a_row_from_every_version_and_training(schedule, rows):
    rows["s0"] = rows["s0"][0], "a secret"
    schedule.train(rows)
    schedule.train(rows | new_rows(RNG, ["more"]))
    add(schedule.out, frame(added := {"late": (new_rows(RNG, [0])[0][0], "another secret")}))
    remove(schedule.out, ["s0", "late"])
    schedule.train(rows, holdout=30, seed=3)
    traces = [b"secret", *(np.float64(each[0]).tobytes() for each in (rows["s0"], added["late"]))]
    assert all(holds(schedule.out, trace) for trace in traces)
    vacuum(schedule.out)
    assert not any(holds(schedule.out, trace) for trace in traces)
    assert len(listed(schedule.out)) == 1


def test_a_vacuum_with_nothing_to_erase_keeps_the_history(out, rows):
    add(out, frame(new_rows(RNG, ["new"])))
    vacuum(out)
    assert listed(out, "operation") == ["train", "add", "vacuum"]


def test_an_edited_pointer_is_told_of_and_brings_no_row_back(schedule, rows, caplog):
    schedule.train(rows)
    old_pointer = (schedule.out / "latest").read_bytes()
    schedule.train(rows, overwrite=True)
    remove(schedule.out, ["s0"])
    run = open_run(schedule.out)
    assert "by hand" not in caplog.text
    (schedule.out / "latest").write_bytes(old_pointer)
    for act in (run.refresh, lambda: open_run(schedule.out), lambda: remove(schedule.out, ["s1"])):
        caplog.clear()
        act()
        assert f"hch rollback {schedule.out} --to 1" in caplog.text
    rollback(schedule.out, to=1)
    assert (schedule.out / "latest").read_bytes() == old_pointer
    assert contents(schedule.out) == without(rows, "s0", "s1")


def test_changes_outlive_a_training_in_place_and_those_made_during_it(out, rows, monkeypatch):
    add(out, frame(added := new_rows(RNG, ["new", "s1"])), replace=True)
    remove(out, ["s0"])
    finish = Training.finish
    with monkeypatch.context() as patch:
        patch.setattr(Training, "finish", lambda self: (remove(out, ["s2"]), finish(self)))
        train(out, out, overwrite=True, **QUICK)
    expected = without(rows, "s0", "s2") | added
    assert contents(out) == expected
    assert json.loads(hch_here("info", out, "--json").stdout)["drift"] is None
    retrain(rows, out)
    assert contents(out) == expected


def test_a_row_number_is_never_used_again_after_a_training_or_a_rollback(rows, tmp_path):
    numbered, out = frame(rows).drop(columns="id"), tmp_path / "run"
    train(numbered, out, **QUICK)
    add(out, numbered[:2])
    remove(out, [40, 41])
    train(numbered, out, overwrite=True, keep_changes=True, **QUICK)
    add(out, numbered[:1])
    assert open_run(out).ids[-1] == 42
    rollback(out, to=1, undo_changes=True)
    add(out, numbered[:1])
    assert open_run(out).ids[-2:].tolist() == [39, 43]


@pytest.mark.parametrize("place", ["disk", "store"])
def test_threads_take_turns(rows, tmp_path, place):
    out = tmp_path / "run" if place == "disk" else f"memory://{tmp_path.name}"
    train(frame(rows), out, **QUICK)
    more = new_rows(RNG, [f"t{number}" for number in range(12)])
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda key: add(out, frame({key: more[key]})), more))
    assert (contents(out), open_run(out).version) == (rows | more, 13)


def test_a_writer_waits_for_its_turn_and_gives_up_in_the_end(out, monkeypatch):
    with ThreadPoolExecutor(1) as threads:
        with claim(Location.of(out)):
            waiting = threads.submit(remove, out, ["s0"])
            threading.Event().wait(0.2)
            assert not waiting.done()
        assert waiting.result().removed == 1
    monkeypatch.setattr(publishing, "PATIENCE", 0.05)
    with claim(Location.of(out)), pytest.raises(InputError, match="another process is writing"):
        remove(out, ["s1"])


def test_a_writer_that_lost_its_claim_cannot_replace_a_version(out, rows, tmp_path):
    remove(rival := shutil.copytree(out, tmp_path / "rival"), ["s0"])
    with pytest.raises(ResourceError, match="made version 2"), publishing.changing(Location.of(out)) as turn:
        shutil.copytree(rival, out, dirs_exist_ok=True)
        turn[0].publish(turn[1].without_rows(np.array([5])), Step("remove"))
    assert contents(out) == without(rows, "s0")


@pytest.mark.parametrize("operation", ["train", "rollback", "vacuum"])
@pytest.mark.slow
def test_a_kill_at_any_write_leaves_one_version_and_the_next_writer_tidies_up(
    schedule, rows, tmp_path, operation, caplog
):
    out, edited = schedule.out, rows | new_rows(RNG, ["later"])
    schedule.train(edited)
    schedule.train(rows)
    add(out, frame(added := new_rows(RNG, ["new", "s1"])), replace=True)
    remove(out, ["s2"])
    old = without(rows, "s2") | added
    new = old if operation == "vacuum" else old | {"later": edited["later"]}
    act = {
        "train": lambda: schedule.train(edited, keep=1),
        "rollback": lambda: rollback(out, to=1),
        "vacuum": lambda: vacuum(out),
    }[operation]
    start = shutil.copytree(out, tmp_path / "start")
    for step in count(0, 2):
        shutil.rmtree(out)
        shutil.copytree(start, out)
        with killed_at(step) as kill:
            act()
        assert contents(out) in (old, new)
        act()
        run = open_run(out)
        assert contents(run) == new
        assert json.loads((out / "latest").read_text())["run"] == Path(run.path).name
        stored = zarr.open_array(f"{run.path}/codes.zarr")[:]
        np.testing.assert_array_equal(stored[0], run.codes[0])
        assert operation != "vacuum" or not holds(out, np.float64(rows["s2"][0]).tobytes())
        if not kill.struck:
            break
    assert step > 10
    assert "by hand" not in caplog.text
