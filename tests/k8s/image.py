"""Containers of the real image, which HCH_TEST_IMAGE names. buildah mounts it, and crun runs them."""

import json
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.processes import running

_CRUN = ("/usr/bin/crun", "--cgroup-manager=disabled")


def _buildah(*arguments):
    return subprocess.run(
        ["buildah", *arguments], stdout=subprocess.PIPE, text=True, check=True
    ).stdout.strip()


@dataclass
class Image:
    root: Path
    env: dict
    folder: str  # its working one

    @contextmanager
    def run(self, words, env, user, volumes, **popen):
        """With a read-only root and no capabilities. It shares only this machine's loopback."""
        mounts = [{"destination": "/proc", "type": "proc", "source": "proc"}]
        mounts += [{"destination": path, "type": "tmpfs", "source": "tmpfs"} for path in ("/dev", "/dev/shm")]
        for path, source in volumes.items():
            mounts.append({"destination": path, "source": str(source), "options": ["rbind"], "type": "bind"})
        process = {
            "user": {"uid": user, "gid": user},
            "args": words,
            "env": [f"{name}={value}" for name, value in (self.env | env).items()],
            "cwd": self.folder,
            "capabilities": {},
            "noNewPrivileges": True,
        }
        specification = {
            "ociVersion": "1.0.0",
            "root": {"path": str(self.root), "readonly": True},
            "process": process,
            "mounts": mounts,
            "linux": {"namespaces": [{"type": kind} for kind in ("pid", "ipc", "uts", "mount")]},
        }
        with tempfile.TemporaryDirectory() as bundle:
            Path(bundle, "config.json").write_text(json.dumps(specification))
            with running(*_CRUN, "run", "--bundle", bundle, name := Path(bundle).name, **popen) as container:
                try:
                    yield container
                finally:
                    subprocess.run([*_CRUN, "delete", "--force", name], capture_output=True)


@contextmanager
def mounted(name):
    container = _buildah("from", "--pull-never", name)
    try:
        config = json.loads(_buildah("inspect", container))["OCIv1"]["config"]
        env = dict(entry.split("=", 1) for entry in config["Env"])
        yield Image(Path(_buildah("mount", container)), env, config["WorkingDir"])
    finally:
        _buildah("rm", container)
