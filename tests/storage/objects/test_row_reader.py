import uuid
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hch_core.errors import DamageError
from hch_core.method.metric import METRICS
from hch_core.method.normalizing import Normalizer
from hch_core.search.keys import split_keys
from hch_storage.objects import mapping, row_reader
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.location import Location
from hch_storage.objects.row_reader import RowReader, take_rows
from hch_storage.objects.stored_array import StoredArray
from hch_storage.search.rescorer import Rescorer

VALUES = np.random.default_rng(0).random((150, 4096), np.float32)  # two rows to a chunk


@pytest.fixture(params=["disk", "store", "large store"])
def place(request, tmp_path, monkeypatch):
    if request.param == "large store":
        monkeypatch.setattr(row_reader, "_KEPT_BYTES", 0)
    location = Location(str(tmp_path) if request.param == "disk" else f"memory://{uuid.uuid4().hex}")
    yield location
    location.remove()


@pytest.fixture(params=[True, False], ids=["format 2", "format 1"])
def array(request, place):
    return StoredArray(place, VALUES.shape, VALUES.dtype, 64, has_checksum_table=request.param).written(
        VALUES
    )


def read(reader, rows):
    found = np.empty((len(rows), *reader.array.shape[1:]), reader.array.dtype)
    for located in reader.locate(np.array(rows)):
        found[located.which] = located.rows(reader.array.shape[1:], reader.array.dtype)
    return found


def rewrite(location, change):
    location.write(change(location.read()))


def test_any_rows_come_back_in_the_order_asked(array):
    reader = RowReader(array)
    for rows in ([149, 0, 0, 65], [1, 64, 20, 40, 149], np.arange(150)[::-1]):
        np.testing.assert_array_equal(read(reader, rows), VALUES[rows])


def test_shards_beyond_what_a_process_may_map_are_mapped_only_while_they_are_read(tmp_path, monkeypatch):
    array = StoredArray(Location(str(tmp_path)), VALUES.shape, VALUES.dtype, 8).written(VALUES)
    monkeypatch.setattr(mapping, "_MOST_KEPT", len(array.shards) - 1)
    reader = RowReader(array)
    np.testing.assert_array_equal(read(reader, np.arange(150)), VALUES)
    assert str(tmp_path) not in Path("/proc/self/maps").read_text()


def test_a_damaged_chunk_is_named_when_it_is_first_needed_and_not_before(array):
    rewrite(array.location / "c.1.0", lambda data: data[:40_000] + b"\xff" + data[40_001:])
    reader = RowReader(array)
    np.testing.assert_array_equal(read(reader, [64, 70]), VALUES[[64, 70]])
    for _ in range(2):
        with pytest.raises(DamageError, match=r"c\.1\.0: does not match its checksum"):
            read(reader, [67])


@pytest.mark.parametrize("harm", ["replaced", "cut", "removed"])
def test_no_row_comes_from_another_object_than_was_recorded(array, harm):
    if harm == "replaced":
        array.write_shard(1, VALUES[:64])
    elif harm == "cut":
        rewrite(array.location / "c.1.0", lambda data: data[:50_000])
    else:
        (array.location / "c.1.0").remove()
    for taking in (lambda: read(RowReader(array), [64]), lambda: take_rows(array, np.array([64]))):
        with pytest.raises(DamageError, match=r"c\.1\.0"):
            taking()


def test_a_store_is_asked_only_for_the_chunks_that_are_wanted(monkeypatch):
    array = StoredArray(Location(f"memory://{uuid.uuid4().hex}"), VALUES.shape, VALUES.dtype, 64).written(
        VALUES
    )
    sizes, whole = [], Location.read
    monkeypatch.setattr(Location, "read", lambda *given: sizes.append(len(data := whole(*given))) or data)
    reader = RowReader(array)
    for _ in range(2):
        read(reader, [3, 50, 100])
    assert sum(sizes) == pytest.approx(3 * 2 * VALUES[0].nbytes, rel=0.01)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dtype", ["?", "u1", "f2", "f4", "f8"])
def test_exact_distances_are_scipys_for_every_type_and_across_parts(tmp_path, metric, dtype):
    rng = np.random.default_rng(0)
    rows, queries = (rng.integers(0, 3, (90, 37)) * 1.5).astype(dtype), rng.standard_normal((5, 37))
    parts = [rows[:70], np.float32(rows[70:80])]
    arrays = [
        StoredArray(Location.of(tmp_path / str(len(p))), p.shape, p.dtype, 16).written(p) for p in parts
    ]
    normalizer, shortlists = Normalizer.fit(rows, METRICS[metric]), rng.integers(0, 90, (5, 40))
    exact = Rescorer.exact([*map(RowReader, arrays), HeldArray(rows[80:])], normalizer)
    distances, found = split_keys(exact.rescored(queries, shortlists), normalizer)
    assert (found == shortlists).all()
    expected = np.take_along_axis(cdist(queries, np.float64(rows), metric), shortlists, axis=1)
    np.testing.assert_allclose(distances, expected, rtol=1e-5)
