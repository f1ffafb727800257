"""Replacing a run, interrupted after each single step."""

import shutil
from contextlib import suppress
from itertools import count

import numpy as np
import pytest

from hch_pipeline import train
from hch_storage import open_run
from hch_storage.folder.build import building
from hch_storage.folder.record import Record
from hch_storage.objects.location import Location


class Crash(BaseException):
    pass


@pytest.fixture(scope="module")
def newer(digits_file, tmp_path_factory):
    return train(digits_file, tmp_path_factory.mktemp("newer") / "run", bits=16, workers=1)


def crash_at(monkeypatch, step):
    steps = count()

    def counted(method, *arguments, **options):
        if next(steps) == step:
            raise Crash
        return method(*arguments, **options)

    for name in ("write", "remove", "remove_file", "copy_to"):
        method = getattr(Location, name)
        monkeypatch.setattr(
            Location, name, lambda *given, method=method, **named: counted(method, *given, **named)
        )


@pytest.mark.slow
def test_a_folder_always_holds_the_old_run_or_the_new_one_whole(digits_run, newer, tmp_path, monkeypatch):
    stored, seen = Record.read(Location(newer.path)), set()

    def replace(out):
        with building(
            Location(str(out)), Record("source", stored.request, stored.code), overwrite=True
        ) as build:
            build.finish()

    for step in count():
        out = shutil.copytree(digits_run, tmp_path / str(step))
        shutil.copytree(newer.path, out / ".next")
        (out / "notes.txt").write_text("mine")
        undisturbed = False
        with monkeypatch.context() as patch, suppress(Crash):
            crash_at(patch, step)
            replace(out)
            undisturbed = True
        run = open_run(out)
        seen.add(run.model.bits)
        np.testing.assert_array_equal(
            run.codes, (newer if run.model.bits == 16 else open_run(digits_run)).codes
        )
        with building(
            Location(str(out)), Record("source", stored.request, stored.code), overwrite=run.model.bits != 16
        ) as build:
            build.finish()
        np.testing.assert_array_equal(open_run(out).codes, newer.codes)
        kept = {"codes.zarr", "data.zarr", "model.npz", "notes.txt", "run.json", "truth.zarr"}
        assert {path.name for path in out.iterdir()} == kept
        if undisturbed:
            break
    assert seen == {16, 64}
