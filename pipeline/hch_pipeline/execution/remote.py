"""What runs on a Dask worker around every task."""

import atexit
import gc
import hashlib
import pickle
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import hch_core
import hch_storage
from hch_core.errors import InputError, ResourceError
from hch_core.numerics.compiled import compiling_listeners
from hch_core.numerics.threads import serial_blas
from hch_storage.folder.names import RECORD
from hch_storage.folder.reader import RunReader
from hch_storage.objects.client_errors import is_throttled, outage_behind
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.fences import Fence, fenced
from hch_storage.objects.location import Location, redact

COMPILING = "hch-compiling"  # the topic under which a worker tells the driver so


@cache
def version() -> str:
    """The release, and a digest of the code that decides the result: installs from git share a number."""
    digest = hashlib.sha256()
    for package in (*hch_core.__path__, *hch_storage.__path__, str(Path(__file__).parents[1])):
        for file in sorted(Path(package).rglob("*.py")):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{metadata.version('hch')}+{digest.hexdigest()[:8]}"


@dataclass(frozen=True)
class StorageProbe:
    """A file that the driver has written; a worker that reads `token` in it shares the driver's storage."""

    file: Location
    token: str
    folder: Location  # in which tasks write

    @classmethod
    def of(cls, reader: RunReader) -> "StorageProbe":
        """For tasks on a finished run."""
        file = reader.root / reader.training.file.path if reader.training.file else reader.folder / RECORD
        return cls(file, reader.record.id, reader.root)

    def check(self) -> None:
        try:
            seen = self.token.encode() in self.file.read()
        except Exception as error:
            seen, cause = False, f" ({redact(str(error))})"
            if outage_behind(error):
                raise ResourceError(
                    f"{self.file}: a worker gets no answer from the storage{cause}. Once it answers, run the "
                    "same command again."
                ) from error
        else:
            cause = ""
        if not seen:
            raise InputError(
                f"{self.file}: a worker cannot see this folder{cause}. Mount it at the same path on every "
                "worker, or use an s3:// URL and give the workers its credentials."
            )


class Outage(NamedTuple):
    """A task's outcome where the storage did not answer. It may still answer other workers."""

    worker: str
    error: Exception
    is_throttled: bool = False


@cache
def _prepare(probe: StorageProbe) -> None:
    """Once per worker process and run, so that workers which join late are checked too."""
    probe.check()
    if _report_compiling not in compiling_listeners:
        compiling_listeners.append(_report_compiling)
    serial_blas().__enter__()
    atexit.register(gc.freeze)  # a worker then stops without a last, long collection


def _report_compiling() -> None:
    from distributed import get_worker

    with suppress(ValueError):  # only a task's own thread knows its worker
        get_worker().log_event(COMPILING, None)


def execute(payload: bytes) -> tuple[bool, Any]:
    """Whether the task succeeded, and its result or error. Dask would log a raising task's arguments."""
    probe, task, item = pickle.loads(payload)  # from the driver, as every Dask task is
    try:
        _prepare(probe)
        with storage_faults(probe.file), fenced(Fence(probe.folder.url, probe.check)):
            return True, task(item)
    except Exception as error:
        error.add_note(redact(f"On the worker:\n{traceback.format_exc()}"))
        outage = outage_behind(error) if isinstance(error, ResourceError) else None
        error.__cause__ = error.__context__ = error.__traceback__ = None
        return False, Outage(_worker_address(), error, is_throttled(outage)) if outage else error


def _worker_address() -> str:
    from distributed import get_worker

    with suppress(ValueError):  # outside a task, whoever asked knows it
        return get_worker().address
    return ""


def each(task: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return [task(item) for item in items]
