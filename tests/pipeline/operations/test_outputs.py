"""No output replaces an input, however either is spelt."""

import shutil

import numpy as np
import pytest
import zarr

from hch_core import InputError
from hch_pipeline import search
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.operations.encode import encode_file
from hch_pipeline.progress import Progress
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from hch_storage.sources.read_options import ReadOptions
from tests.released.conftest import RELEASED


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.random.default_rng(0).random((20, 6))
    for name in ("paper", "series", "store"):
        shutil.copytree(RELEASED / "v1" / name, name)
    shutil.copy("paper/model.npz", "model.npz")
    (tmp_path / "parts").mkdir()
    (tmp_path / "link").symlink_to("parts")
    for name in ("parts/emb_0.npy", "parts/emb_1.npy", "codes.npy.ids.npy"):
        np.save(name, rows)
    np.savez("split.npz", train=rows, test=rows)
    zarr.save_array("rows.zarr", rows)
    (tmp_path / "exp").mkdir()
    shutil.copy(RELEASED / "rows.csv", "exp/results.csv")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    yield
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("run", "source", "out"),
    [
        ("paper", "parts", "parts/emb_1.npy"),
        ("paper", "parts/emb_*.npy", "./parts/../parts/emb_1.npy"),
        ("paper", "link", "parts/emb_0.npy"),
        ("paper", "parts", "link/emb_0.npy"),
        ("paper", "codes.npy.ids.npy", "codes.npy"),
        ("paper", "rows.zarr", "rows.zarr/zarr.json"),
        ("model.npz", "parts", "model.npz"),
        ("paper", "parts", "paper/model.npz"),
        ("paper", "store", "store/data.zarr/vectors/c.0.0"),
        ("series", "parts", "series/latest"),
        ("series", "parts", "series/RUN/model.npz"),
    ],
)
def test_encoding_replaces_nothing_that_it_reads(run, source, out):
    out = out.replace("RUN", open_reader(Location("series")).folder.name)
    with pytest.raises(InputError, match="would overwrite"):
        encode_file(run, source, out, "npy", "little", ReadOptions())


@pytest.mark.parametrize(
    "out", ["parts/codes.npy", "paper/codes.npy", "parts/emb_1.npy.npy", "new/model.npz"]
)
def test_a_new_file_may_stand_beside_the_inputs(out):
    assert len(encode_file("paper", "parts", out, None, "little", ReadOptions()).codes.ids) == 40


def test_hits_and_tables_replace_no_input_either():
    with pytest.raises(InputError, match="would overwrite"):
        search("paper", "spl*.npz", out="split.npz")
    with pytest.raises(InputError, match="would overwrite"):
        search("paper", "split.npz", only="exp/results.csv", out="exp/results.csv")
    with pytest.raises(InputError, match="would overwrite"):
        Comparison.of("exp/results.csv", "exp", overwrite=True).run(Progress())
