"""Naming a process so that another can tell whether it still lives, even after a reboot."""

import os
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import psutil


def this_process() -> dict[str, Any]:
    return {"machine": _machine(), "pid": os.getpid(), "started": psutil.Process().create_time()}


def process_state(named: Mapping[str, Any]) -> Literal["elsewhere", "gone", "stopped", "running"]:
    """Of the process that described itself with `this_process`."""
    if named.get("machine") != _machine():
        return "elsewhere"
    try:
        process = psutil.Process(named["pid"])
        status, same = process.status(), abs(process.create_time() - named["started"]) < 2
    except psutil.NoSuchProcess:
        return "gone"
    if not same or status == psutil.STATUS_ZOMBIE:
        return "gone"
    return "stopped" if status == psutil.STATUS_STOPPED else "running"


def _machine() -> str:
    """Differs between containers too, whose process numbers mean nothing to each other."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()}/{namespace.readlink() if namespace.exists() else ''}"
