"""Rights that end at a folder of a bucket, played by a proxy in front of the server."""

import numpy as np
import pandas as pd
import pytest
import zarr

from hch_core.errors import InputError, ResourceError
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_storage import open_run
from hch_storage.folder.build import building
from hch_storage.folder.names import OLDER_DATA
from hch_storage.folder.record import Record
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.outputs.targets import output_file
from hch_storage.tables.columns import read_all

pytestmark = pytest.mark.slow

ROWS = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
WRITERS = {
    "npy": lambda folder: np.save(folder / "rows.npy", ROWS),
    "parquet": lambda folder: pd.DataFrame({"embedding": list(ROWS)}).to_parquet(folder / "rows.parquet"),
    "zarr": lambda folder: zarr.save_array(str(folder), ROWS),
}


# Runs and tables keep folders of these names, so HCH looks beside them.
@pytest.mark.parametrize(
    ("form", "source"),
    [
        ("npy", "data"),
        ("npy", "data/*.npy"),
        ("parquet", "data"),
        ("parquet", "data/rows.parquet"),
        ("zarr", OLDER_DATA),
    ],
)
def test_a_source_needs_no_rights_above_its_folder(bucket, proxy, tmp_path, form, source):
    WRITERS[form](tmp_path)
    folder = source.partition("/")[0]
    bucket.files.put(f"{tmp_path}/", f"{bucket.url}/{folder}", recursive=True)
    proxy.allow_only(folder)
    checked = CheckedRequest(Request.of(f"{bucket.url}/{source}", "unused"))
    np.testing.assert_array_equal(read_all(checked.inputs.source.rows.vectors), ROWS)


@pytest.mark.parametrize("folder", [OLDER_DATA, "latest"])
def test_an_output_needs_no_rights_above_its_folder(bucket, proxy, folder):
    proxy.allow_only(folder)
    output_file(f"{bucket.url}/{folder}/codes.npy").write(b"codes")
    assert bucket.files.cat(f"{bucket.url}/{folder}/codes.npy") == b"codes"


def test_a_run_needs_no_rights_above_its_folder(bucket, proxy, digits_run):
    proxy.allow_only("run")
    out = Location(f"{bucket.url}/run")
    with building(out, Record("source", {"options": {}}, ""), overwrite=False):
        pass
    bucket.files.put(f"{digits_run}/", out.url, recursive=True)
    np.testing.assert_array_equal(open_run(out.url).codes, open_run(digits_run).codes)


@pytest.mark.parametrize("source", ["other", "other/rows.npy", "other/*.npy"])
def test_a_source_beyond_the_rights_is_called_denied_and_not_missing(bucket, proxy, source):
    bucket.files.pipe(f"{bucket.url}/other/rows.npy", b"rows")
    proxy.allow_only("data")
    with pytest.raises(InputError, match=r"permission denied|s3:ListBucket"):
        CheckedRequest(Request.of(f"{bucket.url}/{source}", "unused"))


def test_an_outage_is_not_taken_for_the_end_of_the_rights(bucket, proxy, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    proxy.fail(503)
    with pytest.raises(ResourceError), storage_faults(bucket.url):
        Location(f"{bucket.url}/run.json").is_visible()
