"""Real processes die here; the codes must come out the same."""

import os
import resource
import signal
import subprocess
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from hch_core.settings import Settings
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request
from hch_pipeline.progress import Progress
from hch_pipeline.training import run_stages, stage_names
from hch_storage import open_run
from tests.processes import free_port, hch, running, wait_until

pytestmark = pytest.mark.slow


def workers_of(pid):
    return [
        child
        for child in psutil.Process(pid).children()
        if alive(child) and "spawn_main" in str(child.cmdline())
    ]


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def training_until(line, *arguments):
    """`hch train`, once it has printed `line`."""
    with running("hch", "train", *arguments, stderr=subprocess.PIPE) as process:
        assert any(line in printed for printed in process.stderr)
        yield process


class Killer(Progress):
    """Kills the busiest worker once in every stage, while tasks are under way."""

    def __init__(self):
        self.stage, self.struck = None, []

    def stage_started(self, stage):
        self.stage = stage

    def advanced(self, done, total):
        if self.stage not in self.struck:
            self.struck.append(self.stage)
            min(wait_until(lambda: workers_of(os.getpid())), key=psutil.Process.create_time).kill()


def test_a_worker_killed_in_every_stage_changes_nothing(shards, tmp_path):
    killer = Killer()
    run_stages(
        CheckedRequest(Request.of(shards.path, tmp_path / "run", workers=2, **shards.settings)), killer
    )
    assert killer.struck == stage_names(Settings.of())
    np.testing.assert_array_equal(open_run(tmp_path / "run").codes, shards.codes)


def test_a_driver_stopped_again_and_again_leaves_no_process_and_resumes(shards, tmp_path):
    out = tmp_path / "run"
    command = (shards.path, "--out", out, "--workers", 2, *shards.flags)
    for line, ending in (
        ("ingest: started", signal.SIGKILL),
        ("partition: started", signal.SIGINT),
        ("features: started", signal.SIGTERM),
        ("iteration 1", signal.SIGKILL),
    ):
        with training_until(line, *command) as process:
            children = psutil.Process(process.pid).children(recursive=True)
            assert len(children) >= 2
            (os.killpg if ending == signal.SIGINT else os.kill)(
                process.pid, ending
            )  # Ctrl-C reaches them all
            assert process.wait() == (-ending if ending == signal.SIGKILL else 130)
            wait_until(lambda children=children: not any(map(alive, children)))
            assert "Traceback" not in process.stderr.read()
    assert "unfinished" in hch("search", out, shards.path, status=2).stderr
    assert "Unfinished" in hch("info", out).stdout
    resumed = hch("train", *command).stderr
    assert "features: started" not in resumed
    assert "iteration 1" not in resumed
    np.testing.assert_array_equal(open_run(out).codes, shards.codes)


def test_a_second_training_is_refused_and_an_old_run_serves_until_the_new_is_whole(shards, own_run):
    old = open_run(own_run).codes
    command = (shards.path, "--out", own_run, "--overwrite", "--workers", 1, *shards.flags)
    with training_until("partition: started", *command) as process:
        process.send_signal(signal.SIGSTOP)
        assert "another process is writing there" in hch("train", *command, status=2).stderr
        workers = workers_of(process.pid)
        assert {c.laddr.ip for p in (psutil.Process(process.pid), *workers) for c in p.net_connections()} == {
            "127.0.0.1"
        }
    np.testing.assert_array_equal(open_run(own_run).codes, old)
    assert "Resuming" in hch("train", *command).stderr
    np.testing.assert_array_equal(open_run(own_run).codes, shards.codes)


def test_a_write_that_finds_no_room_stops_the_run_and_it_resumes(shards, tmp_path):
    command = (shards.path, "--out", tmp_path / "run", "--workers", 1, *shards.flags)

    def limit_files():  # the shards fit, and the graphs do not
        resource.setrlimit(resource.RLIMIT_FSIZE, (2 << 20, 2 << 20))

    with running("hch", "train", *command, stderr=subprocess.PIPE, preexec_fn=limit_files) as process:
        message = process.stderr.read().splitlines()[-1]
        assert process.wait() == 1
    assert str(tmp_path / "run") in message
    assert "free space" in message
    assert "Resuming" in hch("train", *command).stderr
    np.testing.assert_array_equal(open_run(tmp_path / "run").codes, shards.codes)


def test_damaged_scratch_data_is_named_and_overwrite_starts_afresh(shards, tmp_path):
    command = (shards.path, "--out", tmp_path / "run", "--workers", 1, *shards.flags)
    with training_until("features: started", *command):
        pass
    next((tmp_path / "run").glob("*/scratch/*/graphs/0.bin")).write_bytes(b"")
    assert "graphs/0.bin: is empty" in hch("train", *command, status=2).stderr
    hch("train", *command, "--overwrite")
    np.testing.assert_array_equal(open_run(tmp_path / "run").codes, shards.codes)


def test_an_unreachable_scheduler_is_named_and_blocks_nothing(tmp_path):
    address, command = f"tcp://127.0.0.1:{free_port()}", ("train", "digits", "--out", tmp_path / "run")
    assert f"{address}: no Dask scheduler answers" in hch(*command, "--scheduler", address, status=1).stderr
    assert "bits was 64, is now 8" in hch(*command, "--bits", 8, status=2).stderr
    assert "mAP" in hch(*command, "--workers", 1).stdout
