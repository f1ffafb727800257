"""What a user has: a cluster, a store, a Prefect server, a copy of `k8s/` to edit, and the manual."""

import json
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import ceph, standin
from benchmarks.hosts.processes import TrialError, wait_until
from benchmarks.kubernetes.isolation import NODE
from benchmarks.kubernetes.node import Node
from benchmarks.kubernetes.supplies import IMAGES, ROOT

SOURCE = "place"  # a folder of synthetic rows, which stands for the Place file
FIRST_ROWS, LATER_ROWS = 12_000, 1000
_PLACE_FILE = "Places205_AlexNet_fc7_PCA128.mat"
_CHART = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator"
_S3_PORT, _PREFECT = 7480, f"http://{NODE}:4200/api"
_NOT_RUN = ("docker build", "benchmarks.kubernetes")  # buildah has built the same Dockerfile
_BLOCK_SECONDS = 900
_USER = 10001
_TELEMETRY_OFF = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_ENABLED": "false",
}


class Site:
    def __init__(self, node: Node) -> None:
        self.node, self.home = node, node.folder / "home"
        shutil.copytree(ROOT / "k8s", self.home / "k8s")
        page = (ROOT / "docs/kubernetes.md").read_text()
        self._blocks = re.findall(r"(?ms)^ *```sh\n(.*?)^ *```", page)
        self.unused = {block for block in self._blocks if not any(word in block for word in _NOT_RUN)}
        self._env = _TELEMETRY_OFF | {"PREFECT_API_URL": _PREFECT, "PREFECT_HOME": str(self.home / "prefect")}
        self._endpoint = f"http://{NODE}:{_S3_PORT}"
        self.bucket = ""

    def start(self) -> None:
        server = "server", "start", "--host", NODE
        prefect = self.node.run(Path(sys.executable).with_name("prefect"), *server, env=self._env)
        self.node.enter_context(ceph.gateway(self.node.folder / "ceph", NODE, _S3_PORT))
        self.bucket = ceph.new_bucket(self._endpoint, "trial")
        prefect.wait_for("View the API reference")
        self.write_rows("part-0.npy", FIRST_ROWS, 0)
        ceph.owners_files(self._endpoint).put(
            str(self.home / SOURCE), f"{self.bucket}/{SOURCE}", recursive=True
        )
        self._make_volume()
        self.edit("s3://your-bucket", self.bucket)
        self.edit(_PLACE_FILE, SOURCE)
        self.edit("http://prefect-server.prefect:4200/api", _PREFECT)
        self.edit('cpu: "1"', "cpu: 100m")  # all pods are to fit on two cores
        self.edit("maximum: 8", "maximum: 2")

    def write_rows(self, name: str, count: int, seed: int) -> Path:
        (file := self.home / SOURCE / name).parent.mkdir(exist_ok=True)
        np.save(file, np.concatenate([rows for rows, _ in standin.pieces(count, standin.COLUMNS, seed)]))
        return file

    def edit(self, old: str, new: str) -> None:
        """In the copy of the manifests."""
        files = [file for file in (self.home / "k8s").rglob("*.yaml") if old in file.read_text()]
        if not files:
            raise TrialError(f"no manifest has {old!r}")
        for file in files:
            file.write_text(file.read_text().replace(old, new))

    def paste(self, words: str, storage: str = "volume") -> str:
        """Run the manual's block of commands that has these words. Returns what it printed."""
        with self.pasted(words, storage) as shell:
            return finished(shell)

    def pasted(self, words: str, storage: str = "volume") -> subprocess.Popen[str]:
        """With a user's own values in the place of the manual's, and the chart of the operator's wheel."""
        (block,) = [each for each in self._blocks if words in each]
        self.unused.discard(block)
        chart = metadata.distribution("dask-kubernetes").locate_file(_CHART)
        image = "image.name={},image.tag={}".format(*IMAGES["operator"].split(":"))
        key, secret = ceph.keys_of("user").values()
        values = {
            "dask-kubernetes-operator --repo https://helm.dask.org": f"{chart} --set {image}",
            "KEY_ID=...": f"KEY_ID={key}",
            "ACCESS_KEY=...": f"ACCESS_KEY={secret} --from-literal=AWS_ENDPOINT_URL={self._endpoint}",
            _PLACE_FILE: SOURCE,
            "-volume": f"-{storage}",
        }
        for old, new in values.items():
            block = block.replace(old, new)
        path = f"{os.environ['PATH']}:{Path(sys.executable).parent}"
        env = self._env | {"PATH": path, "KUBECONFIG": str(self.node.config), "HOME": str(self.home)}
        command = ["timeout", str(_BLOCK_SECONDS), "bash", "-ec", block]
        return subprocess.Popen(
            command, cwd=self.home, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def listed(self, kinds: str, selector: str = "") -> list[dict[str, Any]]:
        """Oldest first."""
        found = json.loads(self.node.kubectl("get", kinds, f"--selector={selector}", "--output=json"))[
            "items"
        ]
        return sorted(found, key=lambda each: each["metadata"]["creationTimestamp"])

    def pods(self, cluster: str, component: str) -> list[str]:
        selector = f"dask.org/cluster-name={cluster},dask.org/component={component}"
        return [pod["metadata"]["name"] for pod in self.listed("pods", selector)]

    def wait_for_no_workers(self, cluster: str) -> None:
        wait_until(lambda: not self.pods(cluster, "worker"), f"the workers of {cluster} to go", pause=2)

    def in_image(self, script: str) -> str:
        """In the pod that holds the volume. The image's kernels may round otherwise than this machine's."""
        return self.node.kubectl("exec", "hch-files", "--", "sh", "-ec", script)

    def digest_of_codes(self, run: str) -> str:
        return self.in_image(
            f"hch verify {run} >&2; hch export {run} --out /tmp/codes.npy; sha256sum < /tmp/codes.npy"
        )

    def _make_volume(self) -> None:
        """What a storage class would do."""
        (folder := self.node.folder / "volume").mkdir()
        os.chown(folder, _USER, _USER)
        spec = {
            "capacity": {"storage": "30Gi"},
            "accessModes": ["ReadWriteMany"],
            "hostPath": {"path": str(folder)},
        }
        volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "data"}, "spec": spec}
        self.node.kubectl("create", "--filename=-", given=volume)


def finished(shell: subprocess.Popen[str]) -> str:
    printed = shell.communicate()[0]
    if shell.returncode:
        raise TrialError(f"a block of the manual ended with status {shell.returncode}: {printed[-500:]}")
    return printed
