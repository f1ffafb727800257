import json
import re
import signal
import subprocess

import numpy as np
import pytest

from hch_core import InputError
from hch_storage.objects import claim as claims
from hch_storage.objects import processes
from hch_storage.objects.location import Location
from tests.processes import hch, running

pytestmark = pytest.mark.slow


def test_a_run_lives_on_s3_in_few_requests_and_shows_no_credentials(shards, bucket, tmp_path):
    bucket.files.put(str(shards.path), f"{bucket.url}/blobs.npz")
    url = bucket.url_with_keys
    env = bucket.env | {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}
    before = len(bucket.log.read_text())
    done = hch("train", f"{url}/blobs.npz", "--out", f"{url}/run", *shards.flags, env=env, cwd=tmp_path)
    requests = re.findall(r"(GET|PUT|HEAD|POST) /", bucket.log.read_text()[before:])  # Ceph deletes singly
    assert len(requests) < 630 + 50 * 5  # a fixed part, and one for each shard
    assert not list(tmp_path.iterdir())
    assert not bucket.files.glob(f"{bucket.url}/run/*/scratch/**")

    shown = done.stdout + done.stderr + str(bucket.files.cat(f"{bucket.url}/run/**/*.json"))
    shown += hch("search", f"{url}/absent", "digits", "--debug", env=env, status=2).stderr
    assert not re.search("user(-|%2D)key", shown)
    assert "secret" not in shown

    hch("export", f"{bucket.url}/run", "--out", f"{bucket.url}/codes.npy", env=bucket.env)
    with bucket.files.open(f"{bucket.url}/codes.npy") as file:
        np.testing.assert_array_equal(np.load(file), shards.codes)


def test_on_s3_a_run_is_claimed_resumed_replaced_added_to_and_verified(bucket):
    run = f"{bucket.url}/run"
    command = ("train", "digits", "--out", run, "--workers", 1)
    with running("hch", *command, env=bucket.env, stderr=subprocess.PIPE) as process:
        assert any("reduce: started" in line for line in process.stderr)
        process.send_signal(signal.SIGSTOP)
        assert "another process" in hch(*command, env=bucket.env, status=2).stderr
    assert "Resuming" in hch(*command, env=bucket.env).stderr
    hch(*command, "--bits", 16, "--overwrite", env=bucket.env)
    hch("add", run, "digits", env=bucket.env)
    facts = json.loads(hch("info", run, "--json", env=bucket.env).stdout)
    assert (facts["rows"], facts["settings"]["bits"]) == (2 * 1797, 16)
    bucket.files.rm(f"{run}/codes.zarr/c.0.0")
    assert "codes.zarr/c.0.0: is missing" in hch("verify", run, env=bucket.env, status=2).stderr


def test_a_bucket_that_does_not_exist_is_bad_input(bucket):
    assert (
        "s3://absent/run"
        in hch("train", "digits", "--out", "s3://absent/run", env=bucket.env, status=2).stderr
    )


def test_another_machines_lease_holds_only_while_it_beats(monkeypatch):
    monkeypatch.setattr(claims, "_BEAT_SECONDS", 0.2)
    folder = Location("memory://leased")
    with claims.claim(folder), monkeypatch.context() as patch:
        patch.setattr(processes, "_machine", lambda: "elsewhere")
        with pytest.raises(InputError, match="another process"), claims.claim(folder):
            pass
    (folder / ".claim").write(json.dumps({"machine": "gone", "token": "old"}).encode())
    with claims.claim(folder) as check:
        check()
    assert folder.names() == []
