"""The commands and environments in the manifests, through a whole training."""

import json
import subprocess

import httpx
import pytest

from tests.flows.servers import PLACE_FILE, prefect_server, write_place
from tests.k8s.pods import Node, pods_of
from tests.processes import hch, wait_until

pytestmark = pytest.mark.slow


def held_out(run, env=None):
    return json.loads(hch("info", run, "--json", env=env).stdout)["scores"]["queries"]


def test_the_job_trains_place_on_a_volume(tmp_path):
    write_place(tmp_path / PLACE_FILE)
    node = Node.of("job-volume", tmp_path)
    (wait,) = pods_of(node.text)["driver"]["initContainers"]
    with node.start(wait) as waiting, node.start(node.container("scheduler")), node.start_worker():
        assert waiting.wait() == 0
        with node.start(node.container("driver"), stderr=subprocess.PIPE) as driver:
            said = driver.communicate()[1]
        assert driver.returncode == 0, said
        assert node.passes_probes("scheduler") and node.passes_probes("worker")
    assert held_out(tmp_path / "runs/place-once") == 100


def test_the_deployment_trains_place_on_s3_with_a_cluster_that_grows_from_nothing(tmp_path, bucket):
    bucket.files.put(str(write_place(tmp_path / PLACE_FILE)), f"{bucket.url}/{PLACE_FILE}")
    with prefect_server(tmp_path / "prefect") as api:
        edits = {"s3://your-bucket": bucket.url, "http://prefect-server.prefect:4200/api": api.url}
        node = Node.of("serve-s3", tmp_path, edits, {"hch-s3": bucket.env})
        wanted = f"http://127.0.0.1:{node.port('scheduler', 'http-dashboard')}/api/v1/adaptive_target"
        with node.start(node.container("scheduler")), node.start(node.container("driver")):
            wait_until(lambda: node.passes_probes("scheduler") and node.passes_probes("driver"))
            assert httpx.get(wanted).json() == {"workers": 0}
            api.prefect("deployment", "run", "hch/train-place")
            wait_until(lambda: httpx.get(wanted).json()["workers"])
            with node.start_worker():
                wait_until(lambda: api.newest_run()["end_time"], seconds=600)
        assert api.newest_run()["state_type"] == "COMPLETED"
    assert held_out(f"{bucket.url}/runs/place", bucket.env) == 100
