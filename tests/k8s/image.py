"""Containers of the real image, which HCH_TEST_IMAGE names. buildah mounts it, and unshare runs them."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from shlex import quote

from tests.processes import running

_NAMESPACES = "--mount", "--pid", "--ipc", "--uts", "--kill-child"
_MOUNTS = """
mount --bind -o ro "$0" "$0"
cd "$0"
mount -t proc proc proc
mount -t tmpfs tmpfs dev
mkdir -m 1777 dev/shm
for name in null zero urandom; do touch dev/$name; mount --bind /dev/$name dev/$name; done
"""


def _buildah(*arguments):
    return subprocess.run(
        ["buildah", *arguments], stdout=subprocess.PIPE, text=True, check=True
    ).stdout.strip()


@dataclass
class Image:
    root: Path
    env: dict
    folder: str  # its working one

    def run(self, words, env, user, volumes, **popen):
        """With a read-only root and no capabilities. It shares only this machine's network."""
        binds = "".join(f"mount --bind {quote(str(source))} .{path}\n" for path, source in volumes.items())
        rights = (
            f"--reuid={user}",
            f"--regid={user}",
            "--clear-groups",
            "--no-new-privs",
            "--bounding-set=-all",
        )
        variables = (f"{name}={value}" for name, value in (self.env | env).items())
        inside = "setpriv", *rights, "env", "-i", "-C", self.folder, *variables, *words
        script = f'{_MOUNTS}{binds}exec chroot . "$@"'
        return running(
            shutil.which("unshare"), *_NAMESPACES, "sh", "-ec", script, self.root, *inside, **popen
        )


@contextmanager
def mounted(name):
    container = _buildah("from", "--pull-never", name)
    try:
        config = json.loads(_buildah("inspect", container))["OCIv1"]["config"]
        env = dict(entry.split("=", 1) for entry in config["Env"])
        yield Image(Path(_buildah("mount", container)), env, config["WorkingDir"])
    finally:
        _buildah("rm", container)
