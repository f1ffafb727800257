"""The rendered manifests, and their containers as local processes."""

import re
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import httpx
import yaml

from tests.processes import BIN, free_port, running

K8S = Path(__file__).parents[2] / "k8s"
VARIANTS = sorted(file.parent.name for file in K8S.glob("*/kustomization.yaml"))
_PORTS = ("8786", "8787", "8788", "8080")


@cache
def rendered(variant):
    command = [BIN / "kubectl", "kustomize", K8S / variant]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def of_kind(kind, text):
    return [resource for resource in yaml.safe_load_all(text) if resource["kind"] == kind]


def cluster_of(text):
    """The name and specification of the Dask cluster that the operator would start."""
    (cluster,) = of_kind("DaskCluster", text)
    return cluster["metadata"]["name"], cluster["spec"]


def pods_of(text):
    """Every pod's specification, by its role."""
    cluster = cluster_of(text)[1]
    parts = {"scheduler": cluster["scheduler"], "worker": cluster["worker"], "driver": driver_of(text)}
    return {role: part["spec"] for role, part in parts.items()}


def driver_of(text):
    (owner,) = of_kind("Job", text) + of_kind("Deployment", text)
    return owner["spec"]["template"]


@dataclass
class Node:
    """Stands in for the kubelet. Only mount points, ports, hosts and the `edits` differ from a real pod's."""

    text: str
    data: Path  # stands for /data
    secrets: dict

    @classmethod
    def of(cls, variant, data, edits=None, secrets=None):
        scheduler = f"{cluster_of(rendered(variant))[0]}-scheduler"
        edits = (edits or {}) | {scheduler: "127.0.0.1"} | {port: free_port() for port in _PORTS}
        edits |= {"/data": data}
        words = "|".join(rf"(?<!\w){re.escape(word)}\b" for word in edits)
        text = re.sub(words, lambda match: str(edits[match[0]]), rendered(variant))
        return cls(text, data, secrets or {})

    def container(self, role):
        return pods_of(self.text)[role]["containers"][0]

    def start(self, container, **popen):
        env = self._environment(container)
        words = [*container["command"], *container.get("args", [])]
        words = [re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], word) for word in words]
        (tmp := self.data / f"tmp-{container['name']}").mkdir()
        home = {"HOME": str(tmp), "PREFECT_HOME": str(tmp / "prefect")}
        return running(*words, env=home | env, cwd=self.data, **popen)

    def start_worker(self):
        """With the two variables that the operator adds."""
        worker, address = self.container("worker"), f"tcp://127.0.0.1:{self.port('scheduler', 'tcp-comm')}"
        added = {"DASK_WORKER_NAME": "worker-0", "DASK_SCHEDULER_ADDRESS": address}
        worker["env"] += [{"name": name, "value": value} for name, value in added.items()]
        return self.start(worker)

    def port(self, role, name):
        return next(port["containerPort"] for port in self.container(role)["ports"] if port["name"] == name)

    def passes_probes(self, role):
        probes = [probe["httpGet"] for key, probe in self.container(role).items() if key.endswith("Probe")]
        urls = [f"http://127.0.0.1:{self.port(role, probe['port'])}{probe['path']}" for probe in probes]
        try:
            return urls and all(httpx.get(url).is_success for url in urls)
        except httpx.TransportError:
            return False

    def _environment(self, container):
        maps = {found["metadata"]["name"]: found["data"] for found in of_kind("ConfigMap", self.text)}
        env = {}
        for source in container.get("envFrom", []):
            if "configMapRef" in source:
                env |= maps[source["configMapRef"]["name"]]
            else:
                env |= self.secrets.get(source["secretRef"]["name"], {})
        for entry in container["env"]:
            field = entry.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath")
            env[entry["name"]] = {"status.podIP": "127.0.0.1"}[field] if field else entry["value"]
        return env
