"""A real Prefect server and a real Dask cluster, on loopback, and a small file in the Place layout."""

import os
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import httpx
import numpy as np
import scipy.io

from tests.processes import BIN, free_port, listening, running, wait_until

PLACE_FILE = "Places205_AlexNet_fc7_PCA128.mat"


def prefect_settings(home):
    """Prefect keeps to `home`, reports to nobody, and looks for work every second."""
    return {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        "PREFECT_WORKER_QUERY_SECONDS": "1",
    }


@dataclass
class Api:
    url: str
    env: dict  # what a process needs to use it

    def request(self, method, path, body=None):
        """Tries again on 503, as Prefect's own client does: its SQLite database is locked for a moment."""

        def answered():
            response = httpx.request(method, f"{self.url}/{path}", json=body, timeout=60)
            return response.status_code != 503 and response

        return wait_until(answered).raise_for_status()

    def get(self, path):
        return self.request("GET", path).json()

    def post(self, path, **body):
        return self.request("POST", path, body).json()

    def newest_run(self):
        started = {"start_time": {"is_null_": False}}
        return self.post("flow_runs/filter", flow_runs=started, sort="START_TIME_DESC", limit=1)[0]

    def of_run(self, kind, run):
        """A flow run's `logs`, `artifacts` or `task_runs`."""
        return self.post(f"{kind}/filter", **{kind: {"flow_run_id": {"any_": [str(run)]}}})

    def prefect(self, *arguments, status=0, cwd=None):
        """Run Prefect's own command, from a shell in `cwd`."""
        env = os.environ | self.env | {"PWD": str(cwd)}
        done = subprocess.run(
            [BIN / "prefect", *arguments], capture_output=True, text=True, env=env, cwd=cwd, timeout=600
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr


@contextmanager
def prefect_server(home, port=None):
    port = port or free_port()
    url = f"http://127.0.0.1:{port}/api"
    env = prefect_settings(home) | {"PREFECT_API_URL": url}
    with running("prefect", "server", "start", "--host", "127.0.0.1", "--port", port, env=env):
        wait_until(lambda: listening(port))
        yield Api(url, env)


@contextmanager
def dask_cluster(port, workers=1, env=None):
    address, loopback = f"tcp://127.0.0.1:{port}", ("--host=127.0.0.1", "--dashboard-address=127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", f"--port={port}", *loopback))
        for _ in range(workers):
            stack.enter_context(
                running("dask", "worker", address, "--nthreads=1", "--no-nanny", *loopback, env=env)
            )
        wait_until(lambda: listening(port))
        yield address


def write_place(path):
    """Synthetic: 5 classes of 120 rows, so 100 queries are held out."""
    random, labels = np.random.default_rng(0), np.arange(600) % 5
    rows = random.normal(size=(5, 128))[labels] + random.normal(size=(600, 128))
    path.parent.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(path, {"pca_feats": rows.astype(np.float32), "labels": labels[:, None] + 1})
    return path
