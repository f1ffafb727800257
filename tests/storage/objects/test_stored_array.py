import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from hch_core.errors import DamageError
from hch_storage.objects.location import Location
from hch_storage.objects.row_reader import take_rows
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_all

TEXT = np.dtypes.StringDType()


def stored(folder, values, shard_rows):
    return StoredArray(Location(str(folder)), values.shape, values.dtype, shard_rows).written(values)


@given(
    st.integers(1, 300),
    st.sampled_from([(), (1,), (7,), (5000,)]),
    st.sampled_from(["?", "u1", "i8", "f2", "f4", "f8"]),
    st.sampled_from([16, 64, 1024]),
)
def test_zarr_reads_what_was_written_and_so_do_we(tmp_path_factory, count, width, dtype, shard_rows):
    rng, folder = np.random.default_rng(count), tmp_path_factory.mktemp("array")
    values = rng.integers(0, 3, (count, *width)).astype(dtype)
    array, some = stored(folder, values, shard_rows), rng.integers(0, count, 3)
    np.testing.assert_array_equal(zarr.open_array(folder)[:], values, strict=True)
    np.testing.assert_array_equal(read_all(array), values, strict=True)
    np.testing.assert_array_equal(take_rows(array, some), values[some])
    np.testing.assert_array_equal(np.concatenate(list(array.pieces(count // 3, count))), values[count // 3 :])


@given(st.lists(st.text(), min_size=1, max_size=20))
def test_text_comes_back_unchanged(tmp_path_factory, texts):
    folder = tmp_path_factory.mktemp("text")
    assert read_all(stored(folder, np.array(texts, TEXT), 8)).tolist() == texts
    assert zarr.open_array(folder)[:].tolist() == texts


@pytest.mark.parametrize("dtype", [np.uint8, TEXT])
def test_a_flip_of_any_byte_and_a_cut_at_any_length_are_found(tmp_path, dtype):
    array, chunk = stored(tmp_path, np.arange(12).astype(dtype), 8), tmp_path / "c.1"
    whole = chunk.read_bytes()
    for place in range(len(whole)):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
            chunk.write_bytes(content)
            with pytest.raises(DamageError, match=r"c\.1"):
                read_all(array)


def test_a_sound_chunk_in_the_wrong_place_is_found(tmp_path):
    array = stored(tmp_path, np.arange(16), 8)
    (tmp_path / "c.1").write_bytes((tmp_path / "c.0").read_bytes())
    with pytest.raises(DamageError, match="not the chunk that was written"):
        read_all(array)


def test_the_digests_of_many_shards_stand_in_a_file_and_still_tell_a_swap(tmp_path):
    rows = np.arange(400, dtype=np.int32).reshape(200, 2)
    array = StoredArray(Location.of(tmp_path), rows.shape, rows.dtype, 2).written(rows)
    assert isinstance(array.entry()["digests"], int)
    np.testing.assert_array_equal(zarr.open_array(tmp_path)[:], rows)
    array.object_of(3).write(array.object_of(4).read())
    with pytest.raises(DamageError, match="is not the chunk that was written"):
        array.shard(3)
    (tmp_path / "digests.bin").unlink()
    with pytest.raises(DamageError, match=r"digests\.bin: is missing"):
        array.check_metadata()
