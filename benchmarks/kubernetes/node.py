"""A node with its own control plane. All its parts share one token, since nothing outside can reach them."""

import json
import os
import resource
import secrets
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.hosts.processes import Process, TrialError, wait_until
from benchmarks.kubernetes.isolation import NODE, PODS, SERVICES
from benchmarks.kubernetes.supplies import IMAGES, Supplies

_SOCKET = "/run/containerd/containerd.sock"
_STARTING_SECONDS = 300
_COMMAND_SECONDS = 300
_CONTAINERD = """
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{pause}"
restrict_oom_score_adj = true
disable_apparmor = true
cni = {{ bin_dir = "{plugins}", conf_dir = "{folder}/network" }}
"""
_COREDNS = """
cluster.local {{
    bind {node}
    kubernetes cluster.local {{
        kubeconfig {config} trial
    }}
}}
"""


class Node(ExitStack):
    def __init__(self, folder: Path, supplies: Supplies) -> None:
        super().__init__()
        self.folder, self._supplies = folder, supplies
        self.config = folder / "kubeconfig"

    def start(self) -> None:
        self._start_containerd()
        self._start_control_plane()
        self._start_kubelet()
        proxy = "--proxy-mode=nftables", "--conntrack-max-per-core=0", "--oom-score-adj=0"
        self.run("kube-proxy", f"--kubeconfig={self.config}", f"--cluster-cidr={PODS}", *proxy)
        self.run("coredns", "-conf", self._write("Corefile", _COREDNS.format(node=NODE, config=self.config)))
        self.wait_for("the node", "wait", "--for=condition=Ready", "node/node")

    def run(self, program: object, *arguments: object, env: dict[str, str] | None = None) -> Process:
        """Until the trial ends. Its log is in a folder of its name."""
        (logs := self.folder / "logs" / Path(str(program)).name).mkdir(parents=True, exist_ok=True)
        command = [str(program), *map(str, arguments)]
        return self.enter_context(Process(command, logs, {"HOME": str(self.folder)} | (env or {})))

    def kubectl(self, *arguments: object, given: Any = None) -> str:
        done = self.try_kubectl(*arguments, given=given)
        if done.returncode:
            raise TrialError(f"kubectl {' '.join(map(str, arguments))}: {done.stderr.strip()}")
        return done.stdout

    def try_kubectl(self, *arguments: object, given: Any = None) -> subprocess.CompletedProcess[str]:
        """`given` goes to its input, as JSON."""
        command = ["kubectl", f"--kubeconfig={self.config}", "--namespace=hch", *map(str, arguments)]
        text = None if given is None else json.dumps(given)
        return subprocess.run(command, input=text, capture_output=True, text=True, timeout=_COMMAND_SECONDS)

    def wait_for(self, what: str, *arguments: object) -> None:
        wait_until(lambda: not self.try_kubectl(*arguments).returncode, what, _STARTING_SECONDS, pause=1)

    def _start_containerd(self) -> None:
        routes = [{"dst": "0.0.0.0/0"}]  # to the node, which has none beyond
        plugin = {"type": "ptp", "ipam": {"type": "host-local", "subnet": PODS, "routes": routes}}
        self._write("network/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [plugin]})
        values = {"pause": IMAGES["pause"], "plugins": self._supplies.network_plugins, "folder": self.folder}
        settings = self._write("containerd.toml", _CONTAINERD.format(**values))
        self.run("containerd", "--config", settings).wait_for("successfully booted")
        for image in IMAGES:
            self.run("ctr", "-n", "k8s.io", "images", "import", self._supplies.archive(image)).finish()

    def _start_control_plane(self) -> None:
        token, key, certificate = (
            secrets.token_hex(),
            self.folder / "accounts.key",
            self.folder / "apiserver.crt",
        )
        self.run("openssl", "genrsa", "-out", key, 2048).finish()
        cluster = {"server": f"https://{NODE}:6443", "certificate-authority": str(certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "trial", "cluster": cluster}],
            "users": [{"name": "trial", "user": {"token": token}}],
            "contexts": [{"name": "trial", "context": {"cluster": "trial", "user": "trial"}}],
            "current-context": "trial",
        }
        self._write(self.config.name, config)
        self.run("etcd", "--data-dir=/run/etcd")  # in memory, so that a busy disk cannot stall it
        self.run(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            f"--advertise-address={NODE}",
            f"--cert-dir={self.folder}",
            f"--service-cluster-ip-range={SERVICES}",
            f"--token-auth-file={self._write('tokens.csv', f'{token},trial,trial,system:masters')}",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--kubelet-preferred-address-types=InternalIP",
        )
        self.wait_for("the API server", "get", "--raw=/readyz")
        alone = f"--kubeconfig={self.config}", "--leader-elect=false"
        accounts = f"--service-account-private-key-file={key}", f"--root-ca-file={certificate}"
        self.run("kube-controller-manager", *alone, *accounts, "--flex-volume-plugin-dir=/var/lib/volumes")
        self.run("kube-scheduler", *alone)

    def _start_kubelet(self) -> None:
        settings = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
            "authorization": {"mode": "AlwaysAllow"},
            "containerRuntimeEndpoint": f"unix://{_SOCKET}",
            "clusterDNS": [NODE],
            "clusterDomain": "cluster.local",
            "resolvConf": os.devnull,
            "volumePluginDir": "/var/lib/volumes",
            "failSwapOn": False,
            "makeIPTablesUtilChains": False,
            "evictionHard": {"memory.available": "100Mi"},
            "imageGCHighThresholdPercent": 100,
            # Lowering the score, or raising the limit, takes a capability that a sandbox may lack.
            "oomScoreAdj": int(Path("/proc/self/oom_score_adj").read_text()),
            "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[1],
        }
        files = f"--config={self._write('kubelet.json', settings)}", f"--kubeconfig={self.config}"
        self.run("kubelet", *files, f"--node-ip={NODE}")

    def _write(self, name: str, content: str | dict[str, Any]) -> Path:
        (file := self.folder / name).parent.mkdir(exist_ok=True)
        file.write_text(content if isinstance(content, str) else json.dumps(content))
        return file
