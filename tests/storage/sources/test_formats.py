import gzip
import json
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from safetensors.numpy import save_file

from hch_storage.sources.description import describe
from hch_storage.sources.formats import numpy_files
from hch_storage.sources.opening import open_neighbors, open_source

TYPES = ["f2", "f4", "f8", "u1", "i1", "i2", "u2", "i4", "i8", "u8"]
SHAPES = npst.array_shapes(min_dims=2, max_dims=3, max_side=12)


def flat(array):
    return array.reshape(len(array), -1)


@given(npst.arrays(st.sampled_from([*TYPES, ">f4", ">i2", "?"]), SHAPES), st.sampled_from("CF"))
def test_numpy_files_give_back_any_array(scratch, assert_holds, array, order):
    array = np.asarray(array, order=order)
    np.save(scratch / "a.npy", array)
    np.savez(scratch / "stored.npz", array)
    np.savez_compressed(scratch / "deflated.npz", array)
    (scratch / "a.npy.gz").write_bytes(gzip.compress((scratch / "a.npy").read_bytes()))
    for name in ("a.npy", "stored.npz", "deflated.npz", "a.npy.gz"):
        vectors = open_source(scratch / name).rows.vectors
        assert_holds(vectors, flat(array))
        assert vectors.dtype == (np.uint8 if array.dtype == bool else array.dtype.newbyteorder("="))


@given(npst.arrays(st.sampled_from(TYPES[1:]), SHAPES), st.booleans(), st.sampled_from(["X", "long_name"]))
def test_matlab_files_give_back_what_scipy_wrote(scratch, assert_holds, array, compress, name):
    variables = {"about": "some text", "options": {"k": 3}, name: array}
    scipy.io.savemat(scratch / "a.mat", variables, do_compression=compress)
    assert_holds(open_source(scratch / "a.mat").rows.vectors, flat(array))


@given(npst.arrays(st.sampled_from(TYPES), SHAPES))
def test_safetensors_give_back_what_the_library_wrote(scratch, assert_holds, array):
    save_file({"embeddings": array, "ids": np.arange(len(array))}, scratch / "a.safetensors", {"by": "us"})
    assert_holds(open_source(scratch / "a.safetensors").rows.vectors, flat(array))


@given(npst.arrays("u1", npst.array_shapes(min_dims=2, max_dims=2, max_side=40)))
def test_formats_with_a_header_of_integers_give_back_their_rows(scratch, assert_holds, array):
    count, width = array.shape
    files = {
        "a-idx2-ubyte.gz": gzip.compress(struct.pack(">4B2I", 0, 0, 8, 2, count, width) + array.tobytes())
    }
    for name, dtype in (("a.fvecs", "<f4"), ("a.ivecs", "<i4"), ("a.bvecs", "u1")):
        files[name] = b"".join(struct.pack("<i", width) + row.astype(dtype).tobytes() for row in array)
    for name, dtype in (("a.fbin", "<f4"), ("a.u8bin", "u1")):
        files[name] = struct.pack("<II", count, width) + array.astype(dtype).tobytes()
    for name, content in files.items():
        (scratch / name).write_bytes(content)
        assert_holds(open_source(scratch / name).rows.vectors, array)


def test_a_large_stored_member_is_read_in_place(tmp_path, monkeypatch, assert_holds, rows):
    monkeypatch.setattr(numpy_files, "PIECE_BYTES", 0)
    np.savez(tmp_path / "a.npz", other=np.arange(3), train=rows)
    vectors = open_source(tmp_path / "a.npz").rows.vectors
    assert vectors.seekable
    assert_holds(vectors, rows)


def test_one_vector_is_one_row(tmp_path, assert_holds, rows):
    np.save(tmp_path / "a.npy", rows[0])
    assert_holds(open_source(tmp_path / "a.npy").rows.vectors, rows[:1])


def test_bfloat16_becomes_float32(tmp_path, assert_holds):
    header = json.dumps({"w": {"dtype": "BF16", "shape": [2, 2], "data_offsets": [0, 8]}}).encode()
    values = struct.pack("<4H", 0x3F80, 0xC000, 0x4049, 0x7F80)
    (tmp_path / "a.safetensors").write_bytes(struct.pack("<Q", len(header)) + header + values)
    assert_holds(open_source(tmp_path / "a.safetensors").rows.vectors, [[1, -2], [3.140625, np.inf]])


def test_sparse_matrices_are_made_dense(tmp_path, assert_holds, rows, classes):
    dense = np.maximum(rows, 0)
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(dense))
    scipy.io.savemat(tmp_path / "a.mat", {"fea": scipy.sparse.csc_array(dense.T), "gnd": classes})
    for name in ("a.npz", "a.mat"):
        assert_holds(open_source(tmp_path / name).rows.vectors, dense)


@pytest.mark.parametrize("kind", [object, str])
def test_matlab_cells_and_character_matrices_are_text(tmp_path, assert_holds, rows, classes, kind):
    names = np.array(["cat", "heron", "ox"], kind)[classes]
    scipy.io.savemat(tmp_path / "a.mat", {"X": rows, "Y": names})
    assert_holds(open_source(tmp_path / "a.mat").rows.labels, names)


def test_matlab_v73_reverses_its_axes(tmp_path, assert_holds, rows, classes):
    sparse = scipy.sparse.csc_array(np.maximum(rows[:4], 0))
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, array in (("traindata", rows), ("traingnd", classes[:, None] + 1.0)):
            dataset = file.create_dataset(name, data=array.T, chunks=(1, 7), compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
        group = file.create_group("testdata")
        group.attrs["MATLAB_sparse"] = 4
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
        file["ids"] = np.array([list(f"r{row:<2}".encode()) for row in range(30)], "u2").T
        file["ids"].attrs["MATLAB_class"] = np.bytes_("char")
    source = open_source(tmp_path / "a.mat")
    assert_holds(source.rows.vectors, rows)
    assert_holds(source.rows.labels, classes + 1)
    assert_holds(source.rows.ids, [f"r{row}" for row in range(30)])
    assert_holds(source.queries.vectors, sparse.toarray())


def test_ann_benchmarks_files_bring_queries_truth_and_metric(tmp_path, assert_holds, rows):
    truth, ids = np.arange(12).reshape(4, 3), [f"é{row}" for row in range(30)]
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(train=rows.astype(">f8"), test=rows[:4], neighbors=truth, distances=truth / 2, ids=ids)
        file.attrs["distance"] = "angular"
    source = open_source(tmp_path / "a.hdf5")
    assert source.metric == "cosine"
    assert_holds(source.rows.vectors, rows)
    assert_holds(source.rows.ids, ids)
    assert_holds(source.neighbors, truth)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_groups_and_their_arrays_are_read(tmp_path, assert_holds, rows, classes, version):
    group = zarr.open_group(tmp_path / "set", mode="w", zarr_format=version)
    group.create_array("train", data=rows, chunks=(4, 2))
    group.create_array("train_labels", data=classes)
    assert_holds(open_source(tmp_path / "set").rows.labels, classes)
    assert_holds(open_source(tmp_path / "set" / "train").rows.vectors, rows)


def test_an_absent_zarr_chunk_is_reported(tmp_path, rows):
    zarr.create_array(tmp_path / "a.zarr", data=rows, chunks=(10, 5))
    (tmp_path / "a.zarr" / "c" / "1" / "0").unlink()
    assert "lacks 1 of its chunks" in describe(open_source(tmp_path / "a.zarr"))


def test_ground_truth_may_carry_its_distances(tmp_path, assert_holds):
    truth = np.arange(6, dtype="<i4").reshape(2, 3)
    (tmp_path / "gt.ibin").write_bytes(struct.pack("<II", 2, 3) + truth.tobytes() + bytes(24))
    assert_holds(open_neighbors(tmp_path / "gt.ibin"), truth)
