import gzip
import os
import struct
import subprocess
import sys
from urllib.error import URLError

import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.io
import sklearn.datasets
import zarr

from hch_core.errors import InputError, ResourceError
from hch_storage.sources.description import describe
from hch_storage.sources.fingerprints import fingerprint
from hch_storage.sources.opening import open_source
from hch_storage.tables.columns import read_all


@pytest.fixture
def shards(tmp_path, rows):
    for number, part in zip((1, 2, 10), np.split(rows, 3), strict=True):
        np.save(tmp_path / f"emb_{number}.npy", part)
    return tmp_path


@pytest.fixture
def bucket(tmp_path):
    """Copies the test's files to a remote file system, and gives their URL."""
    memory = fsspec.filesystem("memory")

    def upload():
        memory.put(str(tmp_path), "/sources", recursive=True)
        return "memory://sources"

    yield upload
    memory.rm("/sources", recursive=True)


def test_shards_join_in_natural_order_and_strays_are_reported(shards, assert_holds, rows):
    for stray in ("README.txt", "meta.csv", "emb_11.npy.part", ".DS_Store", "_SUCCESS"):
        (shards / stray).write_text("x")
    source = open_source(shards)
    assert_holds(source.rows.vectors, rows)
    assert describe(source).endswith("3 shards; ignored: emb_11.npy.part, meta.csv, README.txt")


def test_a_relative_glob_is_read_from_another_process_and_folder(shards, monkeypatch, rows):
    monkeypatch.chdir(shards)
    script = (
        "import os, sys; from hch_storage.sources.opening import open_source;"
        "from hch_storage.tables.columns import read_all;"
        "vectors = open_source('emb_?.npy').rows.vectors; os.chdir('/'); print(read_all(vectors).sum());"
        "print(*{'h5py', 'pyarrow', 'scipy', 'sklearn', 'zarr'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.split() == [str(rows[:20].sum())]


def test_labels_and_ids_may_lie_beside_the_shards(shards, assert_holds, classes):
    np.save(shards / "labels.npy", classes)
    (shards / "ids.txt").write_text("".join(f"photo {row}.png\n" for row in range(30)))
    table = open_source(shards).rows
    assert_holds(table.labels, classes)
    assert_holds(table.ids, [f"photo {row}.png" for row in range(30)])


def test_shards_of_unequal_width_are_named(shards, refusal):
    np.save(shards / "emb_3.npy", np.ones((2, 4)))
    assert "emb_3.npy: its vectors have shape (2, 4)" in refusal(shards)


def test_shards_in_two_formats_are_refused(shards, refusal):
    (shards / "emb_3.csv").write_text("1,2,3,4,5\n")
    assert "several formats" in refusal(shards)


def test_shards_must_all_have_labels_or_none(tmp_path, refusal, rows, classes):
    np.savez(tmp_path / "1.npz", X=rows, y=classes)
    np.savez(tmp_path / "2.npz", X=rows)
    assert "2.npz[X]: has no labels" in refusal(tmp_path)


def test_a_folder_or_glob_without_data_says_so(tmp_path, refusal):
    assert "holds no file" in refusal(tmp_path)
    assert "holds no file" in refusal(tmp_path / "*.npy")


def test_a_texmex_folder_is_a_set_with_a_split(tmp_path, assert_holds):
    parts = {"base": np.arange(12), "query": np.arange(4), "learn": np.ones(8), "groundtruth": [5, 0, 1, 2]}
    for name, values in parts.items():
        np.insert(np.reshape(values, (-1, 2)), 0, 2, axis=1).astype("<i4").tofile(
            tmp_path / f"sift_{name}.ivecs"
        )
    source = open_source(tmp_path)
    assert_holds(source.rows.vectors, np.arange(12).reshape(6, 2))
    assert_holds(source.queries.vectors, [[0, 1], [2, 3]])
    assert_holds(source.neighbors, [[5, 0], [1, 2]])
    assert source.notes == ("ignored: sift_learn.ivecs",)


def test_the_four_mnist_files_are_a_set_with_a_split(tmp_path, assert_holds):
    for split, count in (("train", 5), ("t10k", 2)):
        images = struct.pack(">4I", 0x803, count, 2, 2) + bytes(range(4 * count))
        (tmp_path / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        (tmp_path / f"{split}-images-idx3-ubyte").write_bytes(images)
        (tmp_path / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 0x801, count) + bytes(count))
    source = open_source(tmp_path)
    assert_holds(source.rows.vectors, np.arange(20).reshape(5, 4))
    assert_holds(source.queries.labels, [0, 0])


@pytest.mark.parametrize("name", ["emb_*.npy", "f.npy", "a.mat", "a.zarr", "a.parquet", "a.csv"])
def test_a_url_reads_as_a_path_does(shards, bucket, assert_holds, rows, name):
    np.save(shards / "f.npy", np.asfortranarray(rows))
    scipy.io.savemat(shards / "a.mat", {"X": rows}, do_compression=True)
    zarr.save(shards / "a.zarr", rows)
    pd.DataFrame(rows).add_prefix("f").to_parquet(shards / "a.parquet")
    pd.DataFrame(rows).to_csv(shards / "a.csv")
    source = open_source(f"{bucket()}/{name}")
    assert_holds(source.rows.vectors, rows)
    assert fingerprint(source.files) == fingerprint(open_source(shards / name).files)


def test_messages_hide_credentials():
    with pytest.raises(InputError) as caught:
        open_source("memory://user:secret@sources/a.npy")
    assert "secret" not in str(caught.value)


def test_a_fingerprint_follows_content_and_not_time(shards, rows):
    files = open_source(shards).files
    before = fingerprint(files)
    os.utime(shards / "emb_2.npy", (0, 0))
    assert fingerprint(files) == before
    np.save(shards / "emb_2.npy", rows[:10])
    assert fingerprint(files) != before


def test_digits_come_from_scikit_learn_unless_a_file_has_the_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert describe(open_source("digits")) == "digits: 1,797 rows x 64 columns, float64, numeric labels"
    (tmp_path / "digits").write_text("1,2\n3,5\n")
    assert open_source("digits").rows.vectors.shape == (2, 2)


def test_mnist_has_its_usual_split(monkeypatch):
    fetched = np.ones((70_000, 2)), np.full(70_000, "7", object)
    monkeypatch.setattr(sklearn.datasets, "fetch_openml", lambda **_: fetched)
    assert describe(open_source("mnist")).endswith(
        "60,000 rows x 2 columns, uint8, numeric labels, 10,000 queries"
    )


def test_a_named_set_without_a_network_gives_the_way_round(tmp_path, monkeypatch):
    def offline(**_):
        raise URLError("no route")

    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path))
    monkeypatch.setattr(sklearn.datasets, "fetch_openml", offline)
    with pytest.raises(ResourceError, match="four IDX files"):
        open_source("fashion-mnist")


@pytest.mark.parametrize("names", [("1.csv", "2.csv"), ("train.csv", "test.csv")])
def test_columns_in_another_order_are_matched_by_name(tmp_path, names):
    (tmp_path / names[0]).write_text("a,b\n1,2\n")
    (tmp_path / names[1]).write_text("b,a\n2,1\n")
    source = open_source(tmp_path)
    assert read_all((source.queries or source.rows).vectors)[-1].tolist() == [1, 2]
