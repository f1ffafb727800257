import pickle
import struct
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from safetensors.numpy import save_file

from hch_core.errors import InputError
from hch_storage.sources.opening import open_source
from hch_storage.sources.read_options import ReadOptions
from hch_storage.tables.columns import read_all


@pytest.fixture(scope="module")
def good(scratch, rows):
    """The bytes of a sound file in each binary format."""
    np.save(scratch / "good.npy", rows)
    np.savez(scratch / "good.npz", rows)
    scipy.io.savemat(scratch / "good.mat", {"X": rows})
    scipy.io.savemat(scratch / "good.z.mat", {"X": rows}, do_compression=True)
    save_file({"X": rows}, scratch / "good.safetensors")
    pd.DataFrame({"e": list(rows)}).to_parquet(scratch / "good.parquet")
    with h5py.File(scratch / "good.h5", "w") as file:
        file["X"] = rows
    (scratch / "good.fbin").write_bytes(struct.pack("<II", 30, 5) + rows.astype("<f4").tobytes())
    (scratch / "good.idx").write_bytes(
        struct.pack(">4B2I", 0, 0, 14, 2, 30, 5) + rows.astype(">f8").tobytes()
    )
    return {path.name.removeprefix("good"): path.read_bytes() for path in scratch.glob("good.*")}


@given(st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_refused_at_open(scratch, good, share):
    for suffix, content in good.items():
        (scratch / f"cut{suffix}").write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=f"cut{suffix}"):
            open_source(scratch / f"cut{suffix}")


@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 200), st.integers(1, 255))
def test_a_damaged_header_raises_nothing_but_input_errors(scratch, good, position, flip):
    for suffix in (".npy", ".npz", ".mat", ".z.mat", ".safetensors", ".fbin", ".idx"):
        content = bytearray(good[suffix])
        content[position] ^= flip
        (scratch / f"bad{suffix}").write_bytes(content)
        with suppress(InputError):
            assert read_all(open_source(scratch / f"bad{suffix}").rows.vectors).shape == (30, 5)


@pytest.mark.parametrize("suffix", [".npz", ".z.mat"])
def test_a_checksum_catches_a_flipped_value(tmp_path, good, refusal, suffix):
    content = bytearray(good[suffix])
    content[900] ^= 1
    (tmp_path / f"a{suffix}").write_bytes(content)
    assert "damaged" in refusal(tmp_path / f"a{suffix}")


def test_a_file_that_shrinks_after_opening_is_named(tmp_path, good):
    (tmp_path / "a.npy").write_bytes(good[".npy"])
    vectors = open_source(tmp_path / "a.npy").rows.vectors
    (tmp_path / "a.npy").write_bytes(good[".npy"][:-8])
    with pytest.raises(InputError, match=r"a\.npy.*truncated"):
        read_all(vectors)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.pkl", pickle.dumps([1.0]), "is a pickle"),
        ("a.npy", pickle.dumps(np.ones(2), protocol=2), "is a pickle"),
        ("a.fvecs", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ("a.csv", b"<!DOCTYPE html><html>", "web page"),
        ("a.npy", b"1,2,3\n", "does not start as a .npy file"),
        ("a.bin", bytes(range(64)), "is binary"),
        ("a.fbin", struct.pack("<II", 2**31, 128), "header promises"),
        ("a.u8bin", struct.pack("<II", 1, 2) + bytes(8), "accounts for only"),
        ("a.fvecs", struct.pack("<i", 2**30), "claims 1,073,741,824 columns"),
        ("a.ivecs", struct.pack("<5i", 2, 0, 0, 2, 0), "truncated"),
        ("a.ivecs", struct.pack("<6i", 2, 0, 0, 1, 0, 0), "row 1 has 1 values"),
    ],
)
def test_other_things_are_refused_by_name(tmp_path, refusal, name, content, message):
    (tmp_path / name).write_bytes(content)
    assert message in refusal(tmp_path / name)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((0, 3)), "is empty"),
        (np.ones((3, 0)), "holds no vectors"),
        (np.float64(1), "holds no vectors"),
        (np.ones((2, 2), complex), "complex"),
        (np.ones((2, 2), object), "pickle"),
        (np.ones((2, 2), str), "holds text"),
        (np.ones(2, "f4,f4"), "records"),
        (np.ones((1, 65_537), "u1"), "the limit is 65,536"),
    ],
)
def test_arrays_that_are_not_vectors_are_refused(tmp_path, refusal, array, message):
    np.save(tmp_path / "a.npy", array)
    assert message in refusal(tmp_path / "a.npy")


@pytest.mark.parametrize(("member", "message"), [("a/data.pkl", "pickle"), ("[Content_Types].xml", "as CSV")])
def test_other_zip_files_are_told_apart(tmp_path, refusal, member, message):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(member, "")
    assert message in refusal(tmp_path / "a.zip")


def test_a_missing_file_is_named(tmp_path, refusal):
    assert "a.npy: no such file" in refusal(tmp_path / "a.npy")


@pytest.mark.parametrize("option", ["samples_in", "header", "delimiter", "decimal", "encoding"])
def test_a_misspelt_choice_names_its_option(option):
    with pytest.raises(InputError, match="--" + option.replace("_", "-")):
        ReadOptions(**{option: "perhaps"})
