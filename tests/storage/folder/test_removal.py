"""Whatever a command clears away, a user's files stay, even under names that look like HCH's."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from hch_core import InputError
from hch_pipeline import add, remove, train
from hch_pipeline.experiments.folder import Manifest, claimed
from hch_pipeline.experiments.session import open_session
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_storage.folder.build import building
from hch_storage.folder.record import Record
from hch_storage.objects.location import Location
from tests.kills import killed_at
from tests.run_files import reader_of

RELEASED = Path(__file__).parents[2] / "released"
USERS = {
    "film.mp4.partial",
    "film.20240101.partial",
    "scratch/notes.txt",
    "scratch/202401011200/weights.bin",
    "added/1-march/rows.npy",
    "data.zarr/README",
    "codes.zarr/film.mp4.partial",
    "fragments/1-march/rows.npy",
    "versions/notes.json",
    ".next/cache/page.js",
    "data/raw.csv",
    "data/202401011200/raw.csv",
    "cells/notes.json",
    "report-figures/mine.png",
}


def put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("what a user wrote")


def files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def released(name, folder):
    """With a user's files in it."""
    shutil.copytree(RELEASED / "v1" / name, folder, dirs_exist_ok=True)
    put(folder, USERS)
    return Location.of(folder)


def retrain(out):
    train(RELEASED / "rows.csv", out, preset="neighbors", bits=8, overwrite=True, keep=1)


def unnamed(folder):
    """The files that are neither a user's, nor of the latest version, nor kept for other programs."""
    manifest = reader_of(folder).manifest
    own = {"run.json", "model.npz", "codes.zarr/", f"versions/{manifest.version}.json", *manifest.paths}
    own.add(f"{manifest.training}/run.json")
    return {name for name in files(folder) - USERS if not name.startswith(tuple(own))}


@pytest.mark.parametrize("old", ["added", "unfinished"])
def test_replacing_a_run_removes_all_of_it_and_nothing_else(tmp_path, old):
    out = released(old, tmp_path)
    shutil.copytree(RELEASED / "v1/paper", tmp_path / ".next", dirs_exist_ok=True)
    put(tmp_path, [f"{name}.0a1b2c3d.partial" for name in ("run.json", "model.npz", "data.zarr/ids/c.0")])
    for _ in range(2):
        retrain(out)
        assert files(tmp_path) >= USERS
        assert unnamed(tmp_path) == set()


def test_a_link_in_a_run_is_not_followed(tmp_path):
    shutil.copytree(RELEASED / "v1/paper", tmp_path / "run")
    (tmp_path / "run/data.zarr").rename(tmp_path / "shared")
    (tmp_path / "run/data.zarr").symlink_to(tmp_path / "shared")
    retrain(tmp_path / "run")
    assert files(tmp_path / "shared") == files(RELEASED / "v1/paper/data.zarr")
    assert not (tmp_path / "run/data.zarr").exists()


def test_the_next_writer_removes_a_large_addition_that_was_killed_and_nothing_else(tmp_path):
    retrain(out := released("paper", tmp_path))
    before = files(tmp_path)
    with killed_at(4):
        add(out, np.ones((5000, 6)), ids=range(5000))
    assert any("vectors" in name for name in files(tmp_path) - before)
    remove(out, ["nobody"])
    assert files(tmp_path) == before


def test_replacing_an_experiment_removes_all_of_it_and_nothing_else(tmp_path):
    out = released("comparison", tmp_path)
    put(tmp_path, ["report.html", "results.csv", "report-figures/scores.svg"])
    (workspace,) = (RELEASED / "v1/unfinished/scratch").iterdir()
    shutil.copytree(workspace, tmp_path / "scratch" / ("ab" * 16))
    checked = CheckedRequest(Request.of(str(RELEASED / "rows.csv"), out.url, True))
    with open_session("sweep", checked, Progress()) as session:
        stored = f"data/{session.bench(None, None).place.name}/"
    assert {name for name in files(tmp_path) if not name.startswith(stored)} == USERS | {"experiment.json"}


@pytest.mark.parametrize(
    ("record", "opened"),
    [
        ("run.json", lambda out: building(out, Record("source", {"options": {}}, ""), False)),
        ("experiment.json", lambda out: claimed(out, Manifest("sweep", {}), False)),
    ],
)
def test_a_folder_is_empty_despite_our_half_written_record_but_not_despite_a_download(
    tmp_path, record, opened
):
    put(tmp_path / "ours", [f"{record}.0a1b2c3d.partial"])
    with opened(Location.of(tmp_path / "ours")):
        pass
    put(tmp_path / "theirs", ["film.mp4.partial"])
    with (
        pytest.raises(InputError, match=r"such as film\.mp4\.partial"),
        opened(Location.of(tmp_path / "theirs")),
    ):
        pass
    assert files(tmp_path / "theirs") == {"film.mp4.partial"}
