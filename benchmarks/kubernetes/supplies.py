"""All that the node needs from outside, which it cannot reach: its programs, and the images."""

import os
import shutil
import subprocess
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROGRAMS = ("apt-get", "buildah", "debootstrap", "dpkg", "ip", "micromamba", "nft", "openssl", "unshare")
IMAGES = {
    "hch": f"registry.example.com/hch:{metadata.version('hch')}",
    "operator": "registry.example.com/operator:trial",
    "pause": "registry.example.com/pause:trial",
}
_FROM_CONDA = ("kubernetes-server=1.34", "kubernetes-client=1.34", "etcd", "coredns", "kubernetes-helm")
_FROM_DEBIAN = ("containerd", "runc", "containernetworking-plugins", "catatonit")
_OPERATOR = """
FROM localhost/hch-base
COPY constraints.txt /
RUN python -m venv /opt/operator
RUN /opt/operator/bin/pip install --no-cache-dir -c /constraints.txt dask-kubernetes
RUN useradd --uid 1000 dask
USER 1000
ENTRYPOINT ["/opt/operator/bin/kopf", "run", "-m", "dask_kubernetes.operator.controller"]
"""
_PAUSE = """
FROM scratch
COPY catatonit /
USER 65535
ENTRYPOINT ["/catatonit", "-P"]
"""


class Supplies:
    """They stay in the folder, for the next trial. Nothing is installed on the machine."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.network_plugins = folder / "debian/usr/lib/cni"
        self.path = f"{folder}/conda/bin:{folder}/debian/usr/bin:{folder}/debian/usr/sbin"

    def archive(self, image: str) -> Path:
        return self.folder / f"{image}.tar"

    def fetch(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / "conda/bin/kubelet").exists():
            self._run(
                "micromamba", "create", "-y", "-p", self.folder / "conda", "-c", "conda-forge", *_FROM_CONDA
            )
        if not self.network_plugins.exists():
            self._run("apt-get", "download", *_FROM_DEBIAN)
            for package in self.folder.glob("*.deb"):
                self._run("dpkg", "-x", package, "debian")
                package.unlink()

    def build(self, keeps_image: bool) -> None:
        """HCH's own image is built anew from this clone, unless it `keeps_image`."""
        certificates = "--volume=/etc/ssl/certs:/etc/ssl/certs:ro"  # a package mirror may need the machine's
        if not (keeps_image and self.archive("hch").exists()):
            self._run(ROOT / "k8s/build-without-registry", certificates)
            self._export("hch")
        catatonit = Path(shutil.which("catatonit", path=self.path) or "").resolve()
        for name, recipe, context in (("operator", _OPERATOR, ROOT), ("pause", _PAUSE, catatonit.parent)):
            if not self.archive(name).exists():
                (file := self.folder / "Dockerfile").write_text(recipe)
                flags = "--isolation=chroot", "--pull-never", certificates
                self._run("buildah", "build", *flags, "--file", file, "--tag", name, context)
                self._export(name)

    def _export(self, image: str) -> None:
        (partial := self.folder / "partial.tar").unlink(missing_ok=True)
        self._run("buildah", "push", image, f"docker-archive:{partial}:{IMAGES[image]}")
        self._run("buildah", "rmi", image)
        partial.rename(self.archive(image))

    def _run(self, *command: object) -> None:
        """buildah keeps its layers in the folder too. What it mounts goes with a namespace of its own."""
        store = self.folder / "containers"
        settings = self.folder / "storage.conf"
        settings.write_text(
            f'[storage]\ndriver = "overlay"\ngraphroot = "{store}"\nrunroot = "{store}-run"\n'
        )
        env = os.environ | {"CONTAINERS_STORAGE_CONF": str(settings)}
        arguments = ["unshare", "--mount", *map(str, command)]
        with (self.folder / "output.log").open("a") as log:
            done = subprocess.run(arguments, cwd=self.folder, env=env, stdout=log, stderr=log)
        if done.returncode:
            raise SystemExit(f"{command[0]} failed. {log.name} tells why.")
