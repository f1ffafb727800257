"""h5py's manual warns of a deadlock: its lock is held while it reads, and is needed to free its objects."""

import gc
import io

import h5py
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFile

from hch_storage.objects.location import Location
from hch_storage.sources.formats.hdf5 import read_hdf5
from hch_storage.tables.columns import read_all

ROWS = np.arange(240, dtype=np.float32).reshape(60, 4)


@pytest.fixture
def remote(tmp_path):
    content, location = io.BytesIO(), Location(f"memory://{tmp_path.name}/rows.h5")
    with h5py.File(content, "w") as file:
        file["vectors"], file["ids"] = ROWS, [f"row {number}" for number in range(60)]
    location.write(content.getvalue())
    yield location
    location.remove_file()


def test_no_garbage_is_collected_while_h5py_reads_a_remote_file_but_between_its_reads(remote, monkeypatch):
    could_collect = []

    def readinto(file, room):
        could_collect.append(gc.isenabled())
        return io.BytesIO.readinto(file, room)

    monkeypatch.setattr(MemoryFile, "readinto", readinto)
    arrays = read_hdf5(remote).arrays
    assert read_all(arrays["ids"])[7] == "row 7"
    pieces = [piece for piece in arrays["vectors"].pieces(0, 60) if gc.isenabled()]
    np.testing.assert_array_equal(np.vstack(pieces), ROWS)
    assert set(could_collect) == {False}
