"""Whatever a command clears away, a user's files stay, even under names that look like HCH's."""

import shutil
from pathlib import Path

import pytest

from hch_core import InputError
from hch_pipeline import add
from hch_pipeline.experiments.folder import Manifest, claimed
from hch_pipeline.experiments.session import open_session
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.series import _remove
from hch_storage.folder.build import building
from hch_storage.folder.record import Record
from hch_storage.objects.location import Location

RELEASED = Path(__file__).parents[2] / "released"
USERS = {
    "film.mp4.partial",
    "film.20240101.partial",
    "scratch/notes.txt",
    "scratch/202401011200/weights.bin",
    "added/1-march/rows.npy",
    "data.zarr/README",
    "codes.zarr/film.mp4.partial",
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


def finish(out, like, overwrite=False):
    stored = Record.read(Location.of(like))
    with building(out, Record("source", stored.request, stored.code), overwrite) as build:
        build.finish()


def test_finishing_removes_what_killed_processes_left_and_nothing_else(tmp_path):
    out = released("paper", tmp_path)
    before = files(tmp_path)
    shutil.copytree(RELEASED / "v1/unfinished/scratch", tmp_path / "scratch", dirs_exist_ok=True)
    put(tmp_path, [f"{name}.0a1b2c3d.partial" for name in ("run.json", "model.npz", "data.zarr/ids/c.0")])
    finish(out, tmp_path)
    assert files(tmp_path) == before


@pytest.mark.parametrize("old", ["added", "unfinished"])
def test_replacing_a_run_removes_all_of_it_and_nothing_else(tmp_path, old):
    out, new = released(old, tmp_path), RELEASED / "v1/paper"
    shutil.copytree(new, tmp_path / ".next", dirs_exist_ok=True)
    finish(out, new, overwrite=True)
    assert files(tmp_path) == USERS | files(new)


@pytest.mark.parametrize("name", ["added", "unfinished"])
def test_a_series_prunes_all_of_a_run_and_nothing_else(tmp_path, name):
    _remove(RunReader.find(released(name, tmp_path)))
    assert files(tmp_path) == USERS


def test_a_link_in_a_run_is_not_followed(tmp_path):
    shutil.copytree(RELEASED / "v1/paper", tmp_path / "run")
    (tmp_path / "run/data.zarr").rename(tmp_path / "shared")
    (tmp_path / "run/data.zarr").symlink_to(tmp_path / "shared")
    _remove(RunReader.find(Location.of(tmp_path / "run")))
    assert files(tmp_path / "shared") == files(RELEASED / "v1/paper/data.zarr")
    assert not (tmp_path / "run").exists()


def test_adding_rows_removes_a_killed_addition_and_nothing_else(tmp_path):
    out = released("paper", tmp_path)
    killed = shutil.copytree(RELEASED / "v1/added/added/1-673022", tmp_path / "added/1-673022")
    add(out, str(RELEASED / "rows.csv"))
    assert files(tmp_path) >= USERS and not killed.exists()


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
        ("run.json", lambda out: building(out, Record("source", {}, ""), False)),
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
