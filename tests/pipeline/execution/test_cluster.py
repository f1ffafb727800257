"""A cluster of the user's own, started with Dask's commands."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client
from distributed.security import Security

import hch_core
from hch_pipeline import train
from hch_pipeline.execution.cluster import open_cluster
from hch_pipeline.execution.remote import StorageProbe
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress
from hch_storage import open_run
from hch_storage.folder.finding import open_reader
from hch_storage.objects.location import Location
from tests.processes import free_port, hch, listening, running, wait_until

pytestmark = pytest.mark.slow


@contextmanager
def scheduler(protocol="tcp", env=None):
    port = free_port()
    where = ("--host", "127.0.0.1", "--port", port, "--protocol", protocol)
    with running(
        "dask", "scheduler", *where, "--no-dashboard", "--dashboard-address", "127.0.0.1:0", env=env
    ) as process:
        wait_until(lambda: listening(port))
        yield f"{protocol}://127.0.0.1:{port}", process


def worker(address, env=None):
    where = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    return running("dask", "worker", address, *where, "--nthreads", 2, "--no-nanny", env=env)


def training(shards, out, env):
    return running("hch", "train", shards.path, "--out", out, *shards.flags, env=env, stderr=subprocess.PIPE)


def until(line, process):
    assert any(line in printed for printed in process.stderr)


def test_it_waits_for_workers_that_come_and_go_and_leaves_the_cluster_running(shards, tmp_path):
    with (
        scheduler() as (address, _),
        training(shards, tmp_path / "run", {"DASK_SCHEDULER_ADDRESS": address}) as process,
    ):
        until("Waiting for workers", process)
        with worker(address):
            until("features: started", process)
        with worker(address):
            assert process.wait() == 0
            with Client(address, set_as_default=False) as client:
                assert client.submit(abs, -1).result() == 1
    np.testing.assert_array_equal(open_run(tmp_path / "run").codes, shards.codes)


def test_several_waiting_workers_all_pass_the_check(digits_file, digits_run, tmp_path):
    with scheduler() as (address, _), worker(address), worker(address):
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2)
        run = train(digits_file, tmp_path / "run", scheduler=address)
    np.testing.assert_array_equal(run.codes, open_run(digits_run).codes)


def test_a_scheduler_that_dies_ends_the_run_with_one_message(shards, tmp_path):
    with scheduler() as (address, scheduling), worker(address):
        with training(shards, tmp_path / "run", {"DASK_SCHEDULER_ADDRESS": address}) as process:
            until("partition: started", process)
            scheduling.kill()
            printed = process.stderr.read()
            assert process.wait() == 1
    assert printed.splitlines() == [
        f"Error: {address}: lost the scheduler. Once it is back, run the same command again."
    ]


def test_a_cluster_that_stays_empty_is_given_up(tmp_path):
    with scheduler() as (address, _):
        done = hch(
            "train",
            "digits",
            "--out",
            tmp_path,
            "--scheduler",
            address,
            env={"HCH_WORKER_WAIT": "1"},
            status=1,
        )
    assert "had no workers for 1 s" in done.stderr


def test_dasks_tls_settings_are_honoured(tmp_path):
    keys = Security.temporary()
    (tmp_path / "all.pem").write_text(keys.tls_client_key + keys.tls_client_cert)
    prefix = "DASK_DISTRIBUTED__COMM__"
    names = ("CA_FILE", "CLIENT__CERT", "SCHEDULER__CERT", "WORKER__CERT")
    env = {f"{prefix}TLS__{name}": str(tmp_path / "all.pem") for name in names}
    env[f"{prefix}REQUIRE_ENCRYPTION"] = "True"
    with scheduler("tls", env) as (address, _), worker(address, env):
        command = ("train", "digits", "--out", tmp_path / "run", "--scheduler", address)
        assert "TLS settings" in hch(*command, status=2).stderr
        assert "mAP" in hch(*command, env=env).stdout


def without_the_package(folder):
    (folder / "hch_pipeline.py").write_text("raise ModuleNotFoundError(\"No module named 'hch_pipeline'\")")
    return {"PYTHONPATH": str(folder)}


def with_other_code(folder):
    copy = shutil.copytree(Path(hch_core.__file__).parent, folder / "hch_core")
    (copy / "newer.py").write_text("RELEASE = 2")
    return {"PYTHONPATH": str(folder)}


def on_another_python(folder):
    """Only its version number is another."""
    (folder / "pretend.py").write_text("import sys; sys.version_info = (3, 99, 0, 'final', 0)")
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(folder / "pretend.py")])}


@pytest.mark.parametrize(
    ("unfit", "message"),
    [
        (without_the_package, "a worker cannot import hch"),
        (with_other_code, "a worker has hch"),
        (on_another_python, "a worker runs Python 3.99"),
    ],
)
def test_one_unfit_worker_is_named_before_work_starts(tmp_path, unfit, message):
    with scheduler() as (address, _), worker(address), worker(address, unfit(tmp_path)):
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2)
        done = hch("train", "digits", "--out", tmp_path / "run", "--scheduler", address, status=2)
    assert message in done.stderr.splitlines()[-1]
    assert "started" not in done.stderr


def test_a_worker_that_cannot_see_the_run_folder_is_named():
    with scheduler() as (address, _), worker(address):
        done = hch("train", "digits", "--out", "memory://run", "--scheduler", address, status=2)
    assert "a worker cannot see this folder" in done.stderr
    assert "started" not in done.stderr


def test_very_many_items_share_tasks_and_come_back_in_order(digits_run):
    reader = open_reader(Location.of(digits_run))
    probe = StorageProbe.of(reader)
    with open_cluster(Compute(workers=1), probe, Progress(), 1) as cluster:
        assert list(cluster(abs, range(-3001, 0))) == list(range(3001, 0, -1))


def test_a_local_worker_that_is_slow_to_restart_is_not_given_up(digits_run, monkeypatch):
    monkeypatch.setenv("HCH_WORKER_WAIT", "20")
    reader = open_reader(Location.of(digits_run))
    probe = StorageProbe.of(reader)

    def own_id(_):
        return os.getpid()

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        open_cluster(Compute(workers=1), probe, Progress(), 1) as cluster,
    ):
        (first,) = cluster(own_id, [0])
        os.kill(first, signal.SIGKILL)
        (second,) = cluster(own_id, [0])
    assert second != first
