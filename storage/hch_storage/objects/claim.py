"""One writer at a time for a folder. A dead writer's claim lapses by itself."""

import fcntl
import json
import os
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hch_core.errors import InputError, ResourceError
from hch_storage.objects import stores
from hch_storage.objects.fences import Fence, fenced
from hch_storage.objects.location import Location, finished_name
from hch_storage.objects.processes import process_state, this_process

CLAIM = ".claim"
TRAINING_CLAIM = ".training"  # held for as long as a training lasts, while others may still change the run
_FIRST_PAUSE, _LONGEST_PAUSE = 0.002, 0.2  # seconds
_DENIAL_PAUSES = (0.02, 0.1, 0.5)
_BEAT_SECONDS = 10.0
_MISSED_BEATS = 3
_held_tokens = set[str]()  # of the leases that this process is using


class TakenError(InputError):
    """Another writer holds the claim."""


@contextmanager
def claim(folder: Location, patience: float = 0, name: str = CLAIM) -> Iterator[Callable[[], None]]:
    """Hold the folder, after waiting at most `patience` seconds for other processes and threads.

    The value raises once the claim is lost; call it before each commit.
    """
    deadline, pause = time.monotonic() + patience, _FIRST_PAUSE
    with ExitStack() as stack:
        while True:
            try:
                held = _lock(folder, folder.local / name) if folder.local else _lease(folder, name)
                check = stack.enter_context(held)
                break
            except TakenError:
                if time.monotonic() >= deadline:
                    raise
            time.sleep(random.uniform(pause / 2, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)
        yield check


def lasting_names(folder: Location, record: str) -> list[str]:
    """What a folder holds, but for a claim and half-written copies of the file `record`."""
    names = (name for name in folder.names() if name not in (CLAIM, TRAINING_CLAIM))
    return [name for name in names if name == record or finished_name(name) != record]


def _taken(folder: Location) -> InputError:
    return TakenError(f"{folder}: another process is writing there. Wait for it, or choose another folder.")


@contextmanager
def _lock(folder: Location, path: Path) -> Iterator[Callable[[], None]]:
    """The kernel frees the lock when its process ends, however it ends."""
    folder.make_folder()
    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise _taken(folder)
        except (BlockingIOError, FileNotFoundError):
            raise _taken(folder) from None
        try:
            yield lambda: None
        finally:
            path.unlink(missing_ok=True)


class _Lease:
    """An object that its holder keeps rewriting. Others watch it change, so no clocks need agree."""

    def __init__(self, folder: Location, name: str) -> None:
        self._folder, self.file = folder, folder / name
        self.holder = {"token": uuid.uuid4().hex, **this_process()}
        self._renewed = time.time()

    def is_held(self) -> bool:
        return (_read(self.file) or {}).get("token") == self.holder["token"]

    def is_fresh(self) -> bool:
        """Whether nobody can have taken it over yet."""
        return 0 <= time.time() - self._renewed < (_MISSED_BEATS - 1) * _BEAT_SECONDS

    def check(self) -> None:
        if not self.is_held():
            raise ResourceError(
                f"{self._folder}: another process took the folder over. Run again once it ends."
            )

    def beat(self, stop: threading.Event) -> None:
        filesystem, path = self.file.filesystem()
        while not stop.wait(_BEAT_SECONDS):
            with suppress(Exception):  # a passing fault of the store; `check` sees a lasting one
                now, version = time.time(), stores.version_of(filesystem, path)
                if not self.is_held():
                    return
                data = json.dumps(self.holder | {"beat": now}).encode()
                if stores.has_folders(filesystem):
                    self.file.write(data)
                elif not stores.put_if(filesystem, path, data, version):  # it may have come too late
                    continue
                self._renewed = now


@contextmanager
def _lease(folder: Location, name: str) -> Iterator[Callable[[], None]]:
    lease, stop = _Lease(folder, name), threading.Event()
    thread = threading.Thread(target=lease.beat, args=(stop,), daemon=True)
    _held_tokens.add(lease.holder["token"])
    try:
        _acquire(folder, lease.file, lease.holder)
        thread.start()
        try:
            with fenced(Fence(folder.url, lease.check, lease.is_fresh)):
                yield lease.check
        finally:
            stop.set()
            thread.join()
            with suppress(Exception):  # a lease that stays behind no longer beats, so it lapses
                if lease.is_held():
                    lease.file.remove_file()
    finally:
        _held_tokens.discard(lease.holder["token"])


def _acquire(folder: Location, lease: Location, holder: dict[str, Any]) -> None:
    other = _read(lease)
    if other is not None and _alive(lease, other):
        raise _taken(folder)
    # An unused name tests the right to delete, before any work is done.
    lease.sibling(f"{lease.name}-{holder['token']}").remove_file()
    folder.make_folder()
    filesystem, path = lease.filesystem()
    if other is not None:
        version = stores.version_of(filesystem, path)
        if _read(lease) == other:  # else it was given back, and another who waited may have it by now
            stores.put_if(filesystem, path, json.dumps(holder).encode(), version)
            if _read(lease) != holder:
                raise _taken(folder)
            return
    try:
        filesystem.pipe_file(path, json.dumps(holder).encode(), mode="create")
    except OSError as error:
        found = _read(lease)
        if found == holder:  # the write was applied and its answer lost, so the client's repeat was refused
            return
        if found is None and not isinstance(error, FileExistsError):
            raise
        raise _taken(folder) from None


def _alive(lease: Location, holder: dict[str, Any]) -> bool:
    """A process that lives on may have failed to give its lease back, while the store was down."""
    state = process_state(holder)
    if state in ("gone", "stopped"):
        return state == "stopped"
    if state == "running" and holder["pid"] == os.getpid():
        return holder["token"] in _held_tokens
    for _ in range(10 * _MISSED_BEATS):
        time.sleep(_BEAT_SECONDS / 10)
        if (now := _read(lease)) != holder:
            return now is not None
    return False


def _read(lease: Location) -> dict[str, Any] | None:
    """Ceph denies access to an object at the moment when another writer deletes it."""
    for pause in _DENIAL_PAUSES:
        with suppress(PermissionError):
            return _read_once(lease)
        time.sleep(pause)
    return _read_once(lease)


def _read_once(lease: Location) -> dict[str, Any] | None:
    try:
        return json.loads(lease.read())
    except FileNotFoundError:
        return None
    except ValueError:
        return {}
