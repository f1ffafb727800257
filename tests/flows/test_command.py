"""`hch train --prefect`."""

import json
import os
import signal
import subprocess

import numpy as np
import psutil
import pytest

from hch_storage import open_run
from tests.flows.servers import prefect_settings
from tests.processes import free_port, hch, running, wait_until

pytestmark = pytest.mark.slow


def family_upon(process, words):
    """The command's child processes, once it has said `words`."""
    assert any(words in line for line in process.stderr)
    return psutil.Process(process.pid).children(recursive=True)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.long
def test_two_commands_get_a_server_each_and_a_killed_one_leaves_none_behind(source, tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    env = prefect_settings(tmp_path / "home") | {"TMPDIR": str(temporary)}
    train, pipes = (
        ("hch", "train", source, "--prefect"),
        {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE},
    )
    with (
        running(*train, "--out", tmp_path / "killed", env=env, **pipes) as killed,
        running(*train, "--out", tmp_path / "whole", env=env, **pipes) as whole,
    ):
        family = family_upon(killed, "ingest: started")
        assert any("hch_flows.server_process" in child.cmdline() for child in family)
        killed.kill()
        wait_until(lambda: all(map(gone, family)))
        summary, said = whole.communicate()
    assert whole.returncode == 0, said
    assert "mAP" in summary and "evaluate: done" in said and "Flow run" not in said
    assert not list(temporary.glob("hch-prefect-*"))


def test_ctrl_c_stops_the_flow_and_the_plain_command_resumes_it(api, source, out):
    train = ("train", source, "--out", out)
    with running("hch", *train, "--prefect", env=api.env, stderr=subprocess.PIPE) as process:
        family = family_upon(process, "reduce: started")
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
        assert process.wait() == 130
        wait_until(lambda: all(map(gone, family)))
    assert api.newest_run()["state_type"] == "CRASHED"
    assert "Resuming after" in hch(*train).stderr


def test_the_flow_writes_the_plain_command_s_run_and_stores_no_credentials(
    api, scheduler, source, bucket, out
):
    url, env = bucket.url_with_keys + "/rows.npz", api.env | bucket.env
    bucket.files.put(str(source), f"{bucket.url}/rows.npz")
    train = ("train", url, "--scheduler", scheduler, "--bits", 24, "--out")
    summary = hch(*train, out / "flow", "--prefect", env=env).stdout
    assert hch(*train, out / "flow", env=env).stdout == summary
    hch(*train, out / "plain", env=env)
    np.testing.assert_array_equal(open_run(out / "flow").codes, open_run(out / "plain").codes)
    run = api.newest_run()
    assert (run["parameters"]["source"], run["parameters"]["bits"]) == (f"{bucket.url}/rows.npz", 24)
    assert not bucket.is_secret_in(
        json.dumps([run, api.of_run("logs", run["id"]), api.of_run("artifacts", run["id"])])
    )


def test_bad_input_found_inside_the_flow_is_one_message_and_status_2(api, scheduler, tmp_path, out):
    np.save(source := tmp_path / "rows.npy", np.where(np.eye(50, 8, -9), np.nan, 1.0))
    done = hch("train", source, "--out", out, "--prefect", "--scheduler", scheduler, status=2, env=api.env)
    assert done.stderr.count("row 9") == 1
    assert not out.exists()


def test_a_folder_is_refused_before_any_server_starts(source, tmp_path):
    done = hch("train", source, "--out", tmp_path, "--prefect", status=2, env=prefect_settings(tmp_path))
    assert "holds other things" in done.stderr and "Prefect" not in done.stderr


def test_a_configured_server_that_does_not_answer_is_named(source, tmp_path, out):
    url = f"http://127.0.0.1:{free_port()}/api"
    env = prefect_settings(tmp_path) | {"PREFECT_API_URL": url}
    assert (
        f"{url}: no Prefect server"
        in hch("train", source, "--out", out, "--prefect", status=1, env=env).stderr
    )
