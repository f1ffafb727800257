"""Building the index: in training, again after damage, and for a run without vectors."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from hch_core import InputError
from hch_core.numerics.threads import on_threads
from hch_pipeline import add, index, remove, search, train, vacuum
from hch_storage import open_run
from hch_storage.folder.build import Build
from hch_storage.folder.finding import open_reader
from hch_storage.folder.verifying import verify
from hch_storage.objects.location import Location
from tests.pipeline.index.conftest import COUNT, EVERY_LIST, QUERIES, ROWS, recall
from tests.processes import hch_here
from tests.run_files import index_of


def index_files(folder):
    part = index_of(folder)
    return {str(path.relative_to(part)): path.read_bytes() for path in part.rglob("*") if path.is_file()}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)


def cut(path):
    path.write_bytes(path.read_bytes()[:-300])


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        *((name, harm) for name in ("blocks-0.bin", "directory.bin") for harm in (flip, cut, Path.unlink)),
        ("centres.bin", flip),
        ("lists.zarr/c.0.0", flip),
        ("..", shutil.rmtree),
    ],
)
def test_damage_is_named_and_hch_index_mends_it(copied, name, harm):
    way = {"nprobe": EVERY_LIST, "label": range(0, 1000, 2)}
    expected, whole = open_run(folder := copied()).search(QUERIES[:9], **way), index_files(folder)
    harm((index_of(folder) / name).resolve())
    run = open_run(folder)
    with pytest.raises(InputError, match=f"index is damaged: build it again with `hch index {folder}`"):
        run.search(QUERIES[:9], **way)
    assert "hch index" in hch_here("verify", folder, status=2).stderr
    assert index(folder).built
    assert index_files(folder) == whole
    np.testing.assert_array_equal(run.search(QUERIES[:9], **way), expected)


def test_hch_index_leaves_a_sound_index_and_remembers_its_options(copied):
    folder = copied()
    assert "up to date" in hch_here("index", folder).stdout
    assert "in 40 lists" in hch_here("index", folder, "--lists", 40, "--no-spill").stdout
    add(folder, QUERIES[:5])
    assert index(folder) == (True, 40, COUNT + 5)
    assert "40, each row in one" in hch_here("info", folder).stdout


@pytest.mark.parametrize("checkpoints", [1, 2, 3])
def test_a_training_that_stops_within_the_index_resumes_to_the_same_files(tmp_path, monkeypatch, checkpoints):
    options, commit, seen = {"preset": "compact", "bits": 16}, Build.commit, []

    def commit_and_stop(build):
        commit(build)
        seen.extend(build.record.checkpoint.keys() & {"stage"})
        if len(seen) == checkpoints:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Build, "commit", commit_and_stop)
        train(ROWS[:1000], tmp_path / "run", **options)
    monkeypatch.setattr("hch_storage.folder.index_building.fit_centres", None)
    resumed = train(ROWS[:1000], tmp_path / "run", **options)
    monkeypatch.undo()
    assert index_files(resumed.path) == index_files(train(ROWS[:1000], tmp_path / "whole", **options).path)


def test_a_shuffle_through_many_tasks_and_files_gives_the_same_hits(copied, monkeypatch):
    expected = open_run(folder := copied()).search(QUERIES, nprobe=4)
    monkeypatch.setattr("hch_storage.folder.shuffling._TASK_BYTES", 200_000)
    monkeypatch.setattr("hch_storage.folder.list_files._FILE_BYTES", 50_000)
    shutil.rmtree(index_of(folder))
    index(folder)
    assert len(index_files(folder)) > 15
    np.testing.assert_array_equal(open_run(folder).search(QUERIES, nprobe=4), expected)


def test_the_summary_counts_the_bytes_that_are_on_the_disk(indexed):
    facts = json.loads(hch_here("info", folder := indexed(), "--json").stdout)["bytes_per_row"]
    assert (facts["codes"], facts["vectors"]) == (4, 64)
    assert facts["index"] == pytest.approx(sum(map(len, index_files(folder).values())) / COUNT, rel=0.1)


@pytest.mark.parametrize("preset", ["compact", "neighbors"])
def test_a_run_without_vectors_is_searched_and_changed_like_one_with_them(indexed, copied, tmp_path, preset):
    options = {} if preset == "compact" else {"preset": preset}
    bare, full = copied(**options, no_vectors=True), shutil.copytree(indexed(**options), tmp_path / "full")
    for change in (lambda run: add(run, QUERIES[:50]), lambda run: remove(run, range(99)), vacuum):
        change(bare)
        change(full)
        assert not list(bare.rglob("vectors"))
        np.testing.assert_array_equal(open_run(bare).search(QUERIES), open_run(full).search(QUERIES))
        assert verify(open_reader(Location.of(bare)), on_threads(1))
    assert "no vectors are kept" in hch_here("info", bare).stdout


def test_whatever_needs_the_vectors_says_so(indexed, tmp_path):
    run = open_run(folder := indexed(no_vectors=True))
    for attempt in (
        lambda: run.search(QUERIES, rescore="exact"),
        lambda: run.search(like=3),
        lambda: search(folder, self=True, out=tmp_path / "hits.csv"),
        lambda: train(folder, tmp_path / "next"),
    ):
        with pytest.raises(InputError, match="trained with --no-vectors"):
            attempt()
    assert "--no-vectors" in hch_here("evaluate", folder, status=2).stderr


def test_without_vectors_the_index_is_built_again_from_the_codes(copied):
    expected = recall(open_run(folder := copied(no_vectors=True)).search(QUERIES).ids)
    shutil.rmtree(index_of(folder))
    index(folder)
    assert recall(open_run(folder).search(QUERIES).ids) == pytest.approx(expected, abs=0.01)


def test_a_run_that_was_emptied_takes_rows_again(tmp_path):
    folder = train(ROWS[:300], tmp_path / "run", preset="compact", bits=16).path
    remove(folder, range(300))
    assert open_run(folder).search(QUERIES[:2], recall=0.9).ids.shape == (2, 0)
    vacuum(folder)
    assert open_run(folder).search(QUERIES[:2]).ids.shape == (2, 0)
    add(folder, QUERIES[:3])
    assert open_run(folder).search(QUERIES[:3], 1, recall=0.9).ids.tolist() == [[300], [301], [302]]
