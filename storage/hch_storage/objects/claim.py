"""One writer at a time for a folder. A dead writer's claim lapses by itself."""

import fcntl
import json
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from hch_core.errors import InputError, ResourceError
from hch_storage.objects import stores
from hch_storage.objects.fences import Fence, fenced
from hch_storage.objects.location import Location, finished_name
from hch_storage.objects.processes import process_state, this_process

CLAIM = ".claim"
_BEAT_SECONDS = 10.0
_MISSED_BEATS = 3
_held_tokens = set[str]()  # of the leases that this process is using


def claim(folder: Location) -> AbstractContextManager[Callable[[], None]]:
    """Hold the folder, or refuse. The value raises once the claim is lost; call it before each commit."""
    return _lock(folder, folder.local) if folder.local else _lease(folder)


@contextmanager
def patient_claim(folder: Location, seconds: float) -> Iterator[Callable[[], None]]:
    """As `claim`, but it waits so long for another writer to end."""
    deadline = time.monotonic() + seconds
    with ExitStack() as stack:
        while True:
            try:
                check = stack.enter_context(claim(folder))
                break
            except _TakenError as error:
                if time.monotonic() > deadline:
                    raise ResourceError(str(error)) from None
                time.sleep(0.1 if folder.local else 1)
        yield check


def lasting_names(folder: Location, record: str) -> list[str]:
    """What a folder holds, but for a claim and half-written copies of the file `record`."""
    names = (name for name in folder.names() if name != CLAIM)
    return [name for name in names if name == record or finished_name(name) != record]


class _TakenError(InputError):
    """Another writer holds the claim."""


def _taken(folder: Location) -> InputError:
    return _TakenError(f"{folder}: another process is writing there. Wait for it, or choose another folder.")


@contextmanager
def _lock(folder: Location, path: Path) -> Iterator[Callable[[], None]]:
    """The kernel frees the lock when its process ends, however it ends."""
    folder.make_folder()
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


class _Lease:
    """An object that its holder keeps rewriting. Others watch it change, so no clocks need agree."""

    def __init__(self, folder: Location) -> None:
        self._folder, self.file = folder, folder / CLAIM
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
def _lease(folder: Location) -> Iterator[Callable[[], None]]:
    lease, stop = _Lease(folder), threading.Event()
    thread = threading.Thread(target=lease.beat, args=(stop,), daemon=True)
    _held_tokens.add(lease.holder["token"])
    try:
        _acquire(folder, lease.holder)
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


def _acquire(folder: Location, holder: dict[str, Any]) -> None:
    lease = folder / CLAIM
    other = _read(lease)
    if other is not None and _alive(lease, other):
        raise _taken(folder)
    # With no lease to remove, an unused name tests the right to delete, before any work is done.
    (folder / f"{CLAIM}-{holder['token']}" if other is None else lease).remove_file()
    folder.make_folder()
    filesystem, path = lease.filesystem()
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
    try:
        return json.loads(lease.read())
    except FileNotFoundError:
        return None
    except ValueError:
        return {}
