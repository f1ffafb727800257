"""Naming a process so that another can tell whether it still lives, even after a reboot."""

import os
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import psutil

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_START_FIELD = 19  # of /proc/PID/stat, counted from 0 after the command's name
_SAME_START_SECONDS = 2


def this_process() -> dict[str, Any]:
    """`started` is by the wall clock. It serves earlier releases, and systems without a `boot_start`."""
    return {
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "boot_start": _boot_start(os.getpid()),
    }


def process_state(named: Mapping[str, Any]) -> Literal["unknown", "gone", "stopped", "running"]:
    """Of the process that described itself with `this_process`. If unknown, only its heartbeats can tell."""
    if named.get("machine") != _machine():
        return "unknown"
    try:
        process = psutil.Process(named["pid"])
        status = process.status()
        started = process.create_time()
    except psutil.NoSuchProcess:
        return "gone"
    except psutil.AccessDenied:
        return "unknown"
    if status == psutil.STATUS_ZOMBIE:
        return "gone"
    if named.get("boot_start") and (boot_start := _boot_start(process.pid)):
        if boot_start != named["boot_start"]:
            return "gone"
    elif abs(started - named["started"]) >= _SAME_START_SECONDS:
        return "unknown"  # another process has its number, or the clock was set
    return "stopped" if status == psutil.STATUS_STOPPED else "running"


def _boot_start(pid: int) -> str | None:
    """On Linux, the boot's id and the ticks from that boot to the process's start. No clock changes them."""
    try:
        boot = _BOOT_ID.read_text().strip()
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return f"{boot}/{int(fields[_START_FIELD])}"
    except (OSError, IndexError):
        return None


def _machine() -> str:
    """Differs between containers too, whose process numbers mean nothing to each other."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()}/{namespace.readlink() if namespace.exists() else ''}"
