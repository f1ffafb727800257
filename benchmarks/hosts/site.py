"""What runs on the hosts: Ceph, Dask, and `hch` on the drivers."""

import re
import sys
from pathlib import Path

from benchmarks import ceph
from benchmarks.hosts.network import Network
from benchmarks.hosts.processes import Process
from benchmarks.measuring import hch

WORKERS = ("worker-1", "worker-2", "worker-3", "worker-4")
HOSTS = ("store", "scheduler", "driver-1", "driver-2", *WORKERS, "worker-5")
BUCKET = f"s3://trial/{ceph.PREFIX}"
# For a process that is to outlast being cut off, and so can do harm when it returns.
PATIENT = {
    "AWS_RETRY_MODE": "standard",
    "AWS_MAX_ATTEMPTS": "50",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "900s",
}
_SCHEDULER = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "15s",  # Dask's own 5 minutes would only prolong the trial
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "900s",
}
_S3_PORT = 7480


class Site:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.address = f"tcp://{network.addresses['scheduler']}:8786"
        self.dask: dict[str, Process] = {}
        self._env = ceph.keys_of("user") | {
            "AWS_ENDPOINT_URL": f"http://{network.addresses['store']}:{_S3_PORT}",
            "AWS_EC2_METADATA_DISABLED": "true",
            "DO_NOT_TRACK": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONUNBUFFERED": "1",
        }

    def start_store(self) -> None:
        command = [sys.executable, ceph.__file__, self.network.folder / "ceph"]
        command += [self.network.addresses["store"], _S3_PORT, "trial"]
        self.network.start("store", command, self._env).wait_for("Serving")

    def upload(self, file: Path) -> None:
        """Through the first driver, whose folder must hold it."""
        script = "import fsspec, sys; fsspec.filesystem('s3').put_file(*sys.argv[1:])"
        command = [sys.executable, "-c", script, file.name, f"{BUCKET}/{file.name}"]
        self.network.start("driver-1", command, self._env).finish()

    def writes_from(self, host: str) -> int:
        """The PUT requests that the store has answered."""
        log = (self.network.folder / "store" / "ceph" / ceph.REQUEST_LOG).read_text(errors="replace")
        return len(re.findall(rf' {re.escape(self.network.addresses[host])} - .*"PUT ', log))

    def restore(self) -> None:
        """A whole network, a scheduler, and the usual workers."""
        for host in HOSTS:
            self.network.heal(host)
        self.dask = {host: process for host, process in self.dask.items() if process.is_running}
        if "scheduler" not in self.dask:
            for host in list(self.dask):
                self.stop(host)
            self._start("scheduler", ["scheduler"], _SCHEDULER).wait_for("Scheduler at")
        self.stop("worker-5")
        for worker in [self.start_worker(host) for host in WORKERS if host not in self.dask]:
            worker.wait_for("Registered to")

    def start_worker(self, host: str, env: dict[str, str] | None = None) -> Process:
        self.stop(host)
        return self._start(host, ["worker", self.address, "--nthreads=1", "--no-nanny"], env or {})

    def stop(self, host: str) -> None:
        if process := self.dask.pop(host, None):
            process.kill()

    def hch(self, *arguments: object, host: str = "driver-1", env: dict[str, str] | None = None) -> Process:
        return self.network.start(host, hch(*arguments), self._env | (env or {}))

    def _start(self, host: str, arguments: list[str], env: dict[str, str]) -> Process:
        address = self.network.addresses[host]
        command = [sys.executable, "-m", "dask", *arguments, f"--host={address}", "--no-dashboard"]
        self.dask[host] = self.network.start(host, command, self._env | env)
        return self.dask[host]
