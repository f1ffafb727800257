"""Where a join keeps its work, and who runs its tasks. Their results are kept, so that it can resume."""

import hashlib
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any

from hch_core.arrays import Array
from hch_core.errors import DamageError, InputError
from hch_core.numerics.threads import serial_blas
from hch_pipeline.execution.choosing import timed_stage
from hch_pipeline.execution.in_process import Threads, is_small
from hch_pipeline.execution.remote import StorageProbe, version
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress, log
from hch_storage.folder.grouping import ungrouped_into
from hch_storage.folder.names import JOINS
from hch_storage.folder.reader import RunReader
from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place
from hch_storage.tables.columns import Joined

if TYPE_CHECKING:
    from hch_pipeline.execution.cluster import Cluster

_KEY = "key.txt"
_MOST_WORKERS = 1 << 10


class Workplace:
    def __init__(self, folder: Location, tasks: "Cluster | Threads", progress: Progress) -> None:
        self.work, self.tasks = ArrayFolder(folder), tasks
        self._progress, self._calls = progress, count()

    def run(self, task: Callable[[Any], Any], items: Iterable[Any], /) -> Iterator[Any]:
        """A `Map` for tasks that return an array. A join that resumes must make the same calls."""
        return self.tasks(
            partial(_once, self.work, f"done-{next(self._calls)}", task), list(enumerate(items))
        )

    def stage(self, name: str) -> AbstractContextManager[None]:
        self.tasks.count.restart()
        return timed_stage(name, self._progress)

    def vectors_of(self, reader: RunReader) -> Joined:
        """The live ones. Fine codes are first brought into the order of the rows."""
        if reader.decodes_vectors:
            prefix = f"fine-{reader.record.id}"
            reader = ungrouped_into(
                lambda number: self.work.location / f"{prefix}-{number}", reader, self.tasks
            )
        return Joined(tuple(reader.vectors))


def _once(work: ArrayFolder, folder: str, task: Callable[[Any], Array], numbered: tuple[int, Any]) -> Array:
    name = f"{folder}/{numbered[0]}"
    with suppress(DamageError):  # as it is when it is missing
        return work.load(name)["result"]
    work.save(name, result=(result := task(numbered[1])))
    return result


@contextmanager
def workplace(
    reader: RunReader, deciding: object, work: Place | None, compute: Compute | None, progress: Progress
) -> Iterator[Workplace]:
    """`deciding` stands for all but the run that decides the result. Without `compute`, threads do the work.

    The work is removed at the end, and stays after a fault that may pass.
    """
    key = hashlib.sha256(repr((version(), reader.manifest.content, deciding)).encode()).hexdigest()[:16]
    with ExitStack() as stack, serial_blas():
        folder = _begun(reader, key, work, compute, stack)
        tasks: Cluster | Threads = Threads(progress)
        if compute:
            from hch_pipeline.execution.cluster import open_cluster

            probe = StorageProbe(folder / _KEY, key, folder)
            useful = min(reader.rows // (1 << 15) + 2, _MOST_WORKERS)
            tasks = stack.enter_context(open_cluster(compute, probe, progress, useful))
        try:
            yield Workplace(folder, tasks, progress)
        except InputError as error:
            _remove(folder)
            if isinstance(error, DamageError) and str(error).startswith(str(folder)):
                raise InputError(f"{folder}: the work there was damaged or removed. Run again.") from error
            raise
        _remove(folder)


def digest_of(values: Array) -> str:
    """For what is `deciding`."""
    return hashlib.sha256(values.tobytes()).hexdigest()


def _begun(
    reader: RunReader, key: str, work: Place | None, compute: Compute | None, stack: ExitStack
) -> Location:
    """By default in the run's folder, which all workers can reach; small work in a temporary one."""
    if work is not None:
        return _opened(Location.of(work).absolute() / f"hch-join-{key}", key)
    if compute or not is_small((reader.rows, reader.model.columns)):
        try:
            return _opened(reader.root / JOINS / key, key)
        except InputError as error:
            if compute and compute.address:
                raise InputError(f"{error} Or give --work a folder that all workers can write to.") from None
            log.info(f"{reader.root}: cannot be written to, so the work goes to a temporary folder")
    return _opened(Location(stack.enter_context(tempfile.TemporaryDirectory(prefix="hch-"))) / key, key)


def _opened(folder: Location, key: str) -> Location:
    with storage_faults(folder):
        if (folder / _KEY).exists():
            log.info(f"Resuming from {folder}")
        (folder / _KEY).write(key.encode())
    return folder


def _remove(folder: Location) -> None:
    (folder / _KEY).remove_file()  # first, so that a task which comes late writes nothing
    folder.remove()
    if folder.sibling("").url.rstrip("/").endswith(f"/{JOINS}"):
        folder.sibling("").remove_if_empty()
