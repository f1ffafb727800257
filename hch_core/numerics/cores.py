"""How many cores this process may use. Dask counts them in the same way, in `dask.system`."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def core_count() -> int:
    """Those that it may run on, unless a cgroup's quota, such as a container's CPU limit, allows fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _cgroup_cores(_MEMBERSHIP, _MOUNT) or cores)


@cache
def _cgroup_cores(membership: Path, mount: Path) -> int | None:
    """The least quota, if there is any. It is read once, since every search asks."""
    try:
        lines = membership.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return None
    quotas = map(_quota, _groups(lines, mount))
    return min(filter(None, quotas), default=None)


def _groups(lines: list[str], mount: Path) -> Iterator[Path]:
    """The folders of the process's groups and of those above them. A container sees its own at the top."""
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # version 2
            tops = [mount]
        elif "cpu" in controllers.split(","):  # version 1, whose folder has no standard name
            tops = [mount / "cpu", mount / "cpu,cpuacct", mount / "cpuacct,cpu"]
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for top in tops:
            yield from (top / path for path in (group, *group.parents))


def _quota(group: Path) -> int | None:
    """In cores, rounded up. Without a limit, version 2 says `max` and version 1 says -1."""
    try:
        if (group / "cpu.max").exists():
            quota, period = map(int, (group / "cpu.max").read_text().split())
        else:
            quota = int((group / "cpu.cfs_quota_us").read_text())
            period = int((group / "cpu.cfs_period_us").read_text())
    except (OSError, ValueError):
        return None
    return math.ceil(quota / period) if quota > 0 and period > 0 else None
