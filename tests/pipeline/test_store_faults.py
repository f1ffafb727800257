"""S3 fails here, through a proxy in front of the server."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

from hch_core.errors import DamageError, InputError, ResourceError
from hch_pipeline import add, rollback, train
from hch_pipeline.execution.remote import StorageProbe
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_storage import open_run
from hch_storage.objects import claim as claims
from hch_storage.objects import stores
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location
from hch_storage.objects.processes import this_process
from hch_storage.objects.row_reader import RowReader
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_all
from tests.processes import hch
from tests.proxy import HANG_UP, REFUSED_KEYS

pytestmark = pytest.mark.slow

ROWS = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
WRITERS = {
    "npy": lambda path: np.save(path, ROWS),
    "npz": lambda path: np.savez(path, vectors=ROWS),
    "parquet": lambda path: pd.DataFrame({"embedding": list(ROWS)}).to_parquet(path),
    "csv": lambda path: np.savetxt(path, ROWS, delimiter=","),
    "h5": lambda path: write_hdf5(path),
}


def write_hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        file["vectors"] = ROWS


@pytest.fixture
def run(bucket, proxy):
    return Location(f"{bucket.url}/run")


def leave_lease(run, proxy):
    with claims.claim(run):
        proxy.fail(500)
    proxy.recover()
    assert run.names() == [".claim"]


def test_a_lease_that_an_outage_left_behind_does_not_lock_its_own_process_out(run, proxy):
    leave_lease(run, proxy)
    with claims.claim(run) as check:
        with pytest.raises(InputError, match="another process"), claims.claim(run):
            pass
        check()
    assert run.names() == []


def test_a_lease_that_a_living_process_no_longer_renews_lapses(run, monkeypatch):
    monkeypatch.setattr(claims, "_BEAT_SECONDS", 0.05)
    other = {"pid": os.getppid(), "started": psutil.Process().parent().create_time(), "token": "left"}
    (run / ".claim").write(json.dumps(this_process() | other).encode())
    with claims.claim(run) as check:
        check()
    assert run.names() == []


@pytest.mark.parametrize("status", [500, HANG_UP])
def test_a_claim_whose_answer_was_lost_is_still_ours(run, proxy, status):
    proxy.fail(status, "PUT", "If-None-Match", times=1, applied=True)
    with claims.claim(run) as check:
        check()
    assert (proxy.struck, run.names()) == (1, [])


def test_a_claim_that_cannot_be_written_is_an_outage_and_not_a_rival(run, proxy):
    proxy.fail(500, "PUT")
    with (
        pytest.raises(ResourceError, match="Once the storage answers"),
        storage_faults(run),
        claims.claim(run),
    ):
        pass


def test_without_the_right_to_delete_the_rights_are_named_and_nothing_is_claimed(run, proxy):
    proxy.fail(403, "DELETE")
    with pytest.raises(InputError, match="s3:DeleteObject"), storage_faults(run), claims.claim(run):
        pass
    assert run.names() == []


def test_a_bulk_delete_that_was_refused_key_by_key_is_noticed(run, proxy):
    (run / "scratch/file").write(b"x")
    proxy.fail(REFUSED_KEYS, "POST", "delete")
    proxy.fail(403, "DELETE")
    with pytest.raises(InputError, match="s3:DeleteObject"), storage_faults(run):
        run.remove()


@pytest.mark.parametrize(
    ("suffix", "status"), [("npy", 500), ("npz", 503), ("parquet", 500), ("csv", 503), ("h5", 500)]
)
def test_a_source_that_fails_at_any_request_is_never_called_damaged(
    bucket, proxy, tmp_path, monkeypatch, suffix, status
):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    WRITERS[suffix](path := tmp_path / f"rows.{suffix}")
    bucket.files.put(str(path), url := f"{bucket.url}/{path.name}")
    for passing in range(100):
        proxy.fail(status, after=passing)
        try:
            rows = read_all(CheckedRequest(Request.of(url, "unused")).inputs.source.rows.vectors)
            break
        except ResourceError as error:
            assert path.name in str(error) and "damaged" not in str(error)
        proxy.recover()
    assert passing > 2
    np.testing.assert_allclose(rows, ROWS)


def test_a_source_that_is_missing_or_cut_short_is_still_bad_input(bucket, proxy, tmp_path):
    WRITERS["npz"](tmp_path / "rows.npz")
    bucket.files.pipe(f"{bucket.url}/short.npz", (tmp_path / "rows.npz").read_bytes()[:500])
    for name, fault in (("absent.npz", "no such file"), ("short.npz", "truncated")):
        with pytest.raises(InputError, match=fault):
            CheckedRequest(Request.of(f"{bucket.url}/{name}", "unused"))


@pytest.mark.parametrize("kept", [0, 100])
def test_an_object_that_ends_before_the_wanted_rows_is_called_damaged(run, kept):
    rows = np.ones((4096, 8), np.float32)
    array = StoredArray(run, rows.shape, rows.dtype, shard_rows=4096).written(rows)
    array.object_of(0).write(array.object_of(0).read()[:kept])
    with pytest.raises(DamageError, match=r"run/c\.0\.0: is empty or cut short"), storage_faults(run):
        list(RowReader(array).locate(np.array([4000])))


def test_a_worker_that_meets_an_outage_is_not_called_blind(run, proxy):
    proxy.fail(503)
    with pytest.raises(ResourceError, match="no answer"):
        StorageProbe(run / "run.json", "id", run).check()


def test_a_store_that_cannot_copy_still_gets_the_copy_of_the_codes(run, bucket, proxy):
    proxy.fail(501, "PUT", "x-amz-copy-source")
    trained = train(ROWS, run.url, preset="neighbors", bits=8)
    assert proxy.struck
    assert (run / "codes.zarr/c.0.0").read()[: len(ROWS)] == trained.codes.tobytes()


@pytest.mark.parametrize("status", [500, HANG_UP])
def test_a_commit_whose_answer_was_lost_is_made_once(run, proxy, status):
    train(ROWS, run.url, preset="neighbors", bits=8)
    proxy.fail(status, "PUT", "versions/2.json", times=1, applied=True)
    add(run.url, ROWS[:1])
    assert (proxy.struck, open_run(run.url).version, len(open_run(run.url))) == (1, 2, 61)


def test_on_a_store_threads_take_turns_and_a_rollback_keeps_their_rows(run):
    train(ROWS, run.url, preset="compact", bits=8)
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda row: add(run.url, ROWS[row : row + 1] + 1), range(6)))
    train(ROWS, run.url, preset="compact", bits=16, overwrite=True, keep_changes=True)
    assert rollback(run.url, to=1) == (9, 0, 66)
    assert open_run(run.url).search(ROWS[:6] + 1, 1, rescore="exact").distances.max() == 0


def test_a_claim_outlasts_a_passing_denial_to_read_it_and_reports_a_lasting_one(run, monkeypatch):
    read, denials = Location.read, [PermissionError("Access denied")] * 2

    def denying(location, *arguments):
        if denials:
            raise denials.pop()
        return read(location, *arguments)

    monkeypatch.setattr(Location, "read", denying)
    with claims.claim(run) as check:
        check()
    assert not denials
    denials += [PermissionError("Access denied")] * 100
    with pytest.raises(PermissionError), claims.claim(run):
        pass


def test_an_export_to_a_mistyped_bucket_creates_none(bucket, digits_run):
    out = "s3://typo/codes.npy"
    said = hch("export", digits_run, "--out", out, env=bucket.env, status=2).stderr
    assert out in said and "bucket does not exist" in said
    assert not bucket.files.exists("s3://typo")


def test_a_writer_whose_claim_was_taken_over_replaces_and_deletes_nothing(run, bucket, monkeypatch):
    monkeypatch.setattr(claims._Lease, "is_fresh", lambda lease: False)  # as after a long silence
    with claims.claim(run):
        (run / "file").write(b"first")
        (run / "file").write(b"second")
        bucket.files.pipe(f"{run}/.claim", json.dumps({"token": "successor"}).encode())
        for harm in (lambda: (run / "file").write(b"late"), (run / "file").remove_file, (run / "a").remove):
            with pytest.raises(ResourceError, match="took the folder over"):
                harm()
    assert (run / "file").read() == b"second"
    assert json.loads((run / ".claim").read()) == {"token": "successor"}


@pytest.mark.parametrize("size", [4, 100 << 20], ids=["small", "large enough for parts"])
def test_a_request_that_arrives_after_another_writers_changes_nothing(run, size):
    (run / "file").write(b"old")
    filesystem, path = (run / "file").filesystem()
    version = stores.version_of(filesystem, path)
    assert stores.put_if(filesystem, path, b"successor's", version)
    assert not stores.put_if(filesystem, path, bytes(size), version)
    assert (run / "file").read() == b"successor's"
