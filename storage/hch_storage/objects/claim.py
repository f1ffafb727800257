"""One writer at a time for a folder. A dead writer's claim lapses by itself."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from hch_core.errors import InputError, ResourceError
from hch_storage.objects.location import PARTIAL_SUFFIX, Location

CLAIM = ".claim"
_BEAT_SECONDS = 10.0
_MISSED_BEATS = 3


def claim(folder: Location) -> AbstractContextManager[Callable[[], None]]:
    """Hold the folder, or refuse. The value raises once the claim is lost; call it before each commit."""
    return _lock(folder, folder.local) if folder.local else _lease(folder)


def lasting_names(folder: Location) -> list[str]:
    """What a folder holds, but for a claim and half-written files."""
    return [name for name in folder.names() if name != CLAIM and not name.endswith(PARTIAL_SUFFIX)]


def _taken(folder: Location) -> InputError:
    return InputError(f"{folder}: another process is writing there. Wait for it, or choose another folder.")


@contextmanager
def _lock(folder: Location, path: Path) -> Iterator[Callable[[], None]]:
    """The kernel frees the lock when its process ends, however it ends."""
    path.mkdir(parents=True, exist_ok=True)
    with (path / CLAIM).open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), (path / CLAIM).stat()):
                raise _taken(folder)
        except (BlockingIOError, FileNotFoundError):
            raise _taken(folder) from None
        try:
            yield lambda: None
        finally:
            (path / CLAIM).unlink(missing_ok=True)


@contextmanager
def _lease(folder: Location) -> Iterator[Callable[[], None]]:
    """An object that its holder keeps rewriting. Others watch it change, so no clocks need agree."""
    lease, stop = folder / CLAIM, threading.Event()
    holder = {"token": uuid.uuid4().hex, "machine": _machine(), "pid": os.getpid()}
    holder["started"] = psutil.Process().create_time()
    _acquire(folder, json.dumps(holder).encode())

    def held() -> bool:
        return (_read(lease) or {}).get("token") == holder["token"]

    def beat() -> None:
        while not stop.wait(_BEAT_SECONDS):
            with suppress(Exception):  # a passing fault of the store; `check` sees a lasting one
                if not held():
                    return
                lease.write(json.dumps(holder | {"beat": time.time()}).encode())

    def check() -> None:
        if not held():
            raise ResourceError(f"{folder}: another process took the folder over. Run again once it ends.")

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield check
    finally:
        stop.set()
        thread.join()
        with suppress(Exception):
            if held():
                lease.remove()


def _acquire(folder: Location, content: bytes) -> None:
    lease = folder / CLAIM
    if (other := _read(lease)) is not None:
        if _alive(lease, other):
            raise _taken(folder)
        lease.remove()
    filesystem, path = lease.filesystem()
    if not filesystem.async_impl:  # object stores have no folders
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    try:
        filesystem.pipe_file(path, content, mode="create")
    except FileExistsError:
        raise _taken(folder) from None


def _alive(lease: Location, holder: dict[str, Any]) -> bool:
    if holder.get("machine") == _machine():
        try:
            process = psutil.Process(holder["pid"])
            return (
                abs(process.create_time() - holder["started"]) < 2
                and process.status() != psutil.STATUS_ZOMBIE
            )
        except psutil.NoSuchProcess:
            return False
    for _ in range(10 * _MISSED_BEATS):
        time.sleep(_BEAT_SECONDS / 10)
        if (now := _read(lease)) != holder:
            return now is not None
    return False


def _read(lease: Location) -> dict[str, Any] | None:
    try:
        return json.loads(lease.read())
    except FileNotFoundError:
        return None
    except ValueError:
        return {}


def _machine() -> str:
    """Differs between containers too, whose process numbers mean nothing to each other."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()}/{namespace.readlink() if namespace.exists() else ''}"
