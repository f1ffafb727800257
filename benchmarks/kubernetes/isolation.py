"""Namespaces and cgroups of the trial's own. All that it starts ends with their first process."""

import os
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

NODE = "10.78.0.1"
PODS, SERVICES = "10.78.1.0/24", "10.78.2.0/24"
_CGROUPS = Path("/sys/fs/cgroup")
_NAMESPACES = "--net", "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--kill-child", "--mount-proc"
_PRIVATE_FOLDERS = "/var/lib", "/var/log"
# The kubelet writes these, and they are the whole machine's.
_KERNEL_SETTINGS = (
    "vm/overcommit_memory",
    "vm/panic_on_oom",
    "kernel/panic",
    "kernel/panic_on_oops",
    "kernel/keys/root_maxkeys",
    "kernel/keys/root_maxbytes",
)
_NETWORK = f"""
link set lo up
link add name node up type bridge
address add {NODE}/24 dev node
route add {SERVICES} dev node
"""
_EMPTYING_TRIES = 100


def run_isolated(command: Sequence[str], env: dict[str, str], seconds: float) -> int:
    """Returns its status. Its first step must be `settle_in`."""
    with _own_cgroups() as groups:

        def enter() -> None:
            for group in groups:
                (group / "cgroup.procs").write_text("0")

        with subprocess.Popen(
            ["unshare", *_NAMESPACES, "catatonit", "--", *command], env=env, preexec_fn=enter
        ) as first:
            try:
                return first.wait(seconds)
            finally:
                first.kill()


def _hierarchies() -> dict[str, str]:
    """The controllers of each, and this process's group there. Those of cgroups 2 have no name."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    return {controllers: group for _, controllers, group in lines}


def _mount_point(controllers: str) -> Path:
    return _CGROUPS / (controllers.removeprefix("name=") or "unified")


@contextmanager
def _own_cgroups() -> Iterator[list[Path]]:
    """A child of the caller's group in each hierarchy."""
    if "memory" not in _hierarchies():
        raise SystemExit("The trial knows only machines with cgroups of version 1.")
    with ExitStack() as stack:
        groups = []
        for controllers, own in _hierarchies().items():
            (group := _mount_point(controllers) / own.lstrip("/") / f"hch-trial-{os.getpid()}").mkdir()
            stack.callback(_remove_cgroup, group)
            for name in ("cpuset.cpus", "cpuset.mems") if controllers == "cpuset" else ():
                (group / name).write_text((group.parent / name).read_text())
            groups.append(group)
        yield groups


def _remove_cgroup(group: Path) -> None:
    """Its processes take a moment to end."""
    for _ in range(_EMPTYING_TRIES):
        with suppress(OSError):
            for folder, _, _ in os.walk(group, topdown=False):
                Path(folder).rmdir()
            return
        time.sleep(0.2)
    print(f"{group}: could not be removed")


def settle_in(folder: Path) -> None:
    """Inside the namespaces: private folders, read-only settings, and a network with no route out."""
    if os.getppid() != 1 or set(_hierarchies().values()) != {"/"}:
        raise SystemExit("This part of the trial runs only within the namespaces that it has made.")
    _mount("--make-rprivate", "/")
    _mount("-t", "tmpfs", "run", "/run")
    for path in _PRIVATE_FOLDERS:
        (own := folder / path.lstrip("/")).mkdir(parents=True)
        _mount("--bind", own, path)
    _protect_settings(folder / "settings")
    _mount("-t", "sysfs", "-o", "ro", "sysfs", "/sys")
    _mount("-t", "tmpfs", "cgroups", _CGROUPS)
    for controllers in _hierarchies():
        (point := _mount_point(controllers)).mkdir()
        kind = ("cgroup", "-o", f"none,{controllers}" if "=" in controllers else controllers)
        _mount("-t", *(kind if controllers else ("cgroup2",)), "cgroup", point)
    _mount("--make-rshared", "/")
    subprocess.run(["hostname", "node"], check=True)
    subprocess.run(["ip", "-batch", "-"], input=_NETWORK, text=True, check=True)
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")


def _protect_settings(folder: Path) -> None:
    """Only the network's stay writable, since they belong to the namespace."""
    folder.mkdir()
    _mount("--bind", "/proc/sys", "/proc/sys")
    _mount("--bind", "/proc/sys/net", "/proc/sys/net")
    _mount("-o", "remount,bind,ro", "/proc/sys")
    for name in _KERNEL_SETTINGS:
        (copy := folder / name.replace("/", ".")).write_text(Path("/proc/sys", name).read_text())
        _mount("--bind", copy, Path("/proc/sys", name))


def _mount(*arguments: object) -> None:
    subprocess.run(["mount", *map(str, arguments)], check=True)
