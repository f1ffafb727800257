"""A power cut keeps only what was synced. So when a manifest is created, all that it names must have been."""

import os
import shutil
import stat
from pathlib import Path

from hch_pipeline import add, train
from hch_storage.folder.manifest import Manifest
from hch_storage.objects.location import Location

ROWS = Path(__file__).parents[2] / "released/rows.csv"


class Disk:
    """What a power cut would leave: each file's size and each folder's entries, as they were last synced."""

    def __init__(self):
        self.synced = {}

    def note(self, descriptor):
        facts = os.fstat(descriptor)
        is_folder = stat.S_ISDIR(facts.st_mode)
        self.synced[facts.st_ino] = (
            {entry.name: entry.stat().st_ino for entry in os.scandir(descriptor)}
            if is_folder
            else (facts.st_size, facts.st_mtime_ns)
        )

    def keeps(self, path):
        facts, names = path.stat(), self.synced.get(path.parent.stat().st_ino, {})
        whole = path.is_dir() or self.synced.get(facts.st_ino) == (facts.st_size, facts.st_mtime_ns)
        return whole and names.get(path.name) == facts.st_ino


def test_all_that_a_version_names_is_on_the_disk_before_it_and_the_manifest_before_the_next_step(
    tmp_path, monkeypatch
):
    disk, create, versions = Disk(), Manifest.create, []

    def at_risk():
        paths = (
            path for path in tmp_path.rglob("*") if not {"scratch", ".claim", ".training"} & set(path.parts)
        )
        return [path for path in paths if not disk.keeps(path) and (path.is_file() or any(path.iterdir()))]

    def checked_create(manifest, root):
        assert at_risk() == []
        create(manifest, root)
        assert at_risk() == []
        versions.append(manifest.version)

    monkeypatch.setattr(os, "fsync", disk.note)
    monkeypatch.setattr(Manifest, "create", checked_create)
    out = tmp_path / "runs/first"
    train(ROWS, out, preset="neighbors", bits=8)
    add(Location.of(out), str(ROWS))
    train(ROWS, out, preset="neighbors", bits=12, overwrite=True)
    assert versions == [1, 2, 3]
    shutil.copy(ROWS, out)
    assert at_risk() == [out / ROWS.name]
