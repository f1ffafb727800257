"""Running tasks on Dask, in order, through lost workers."""

import inspect
import logging
import sys
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from hch_core.errors import InputError, ResourceError, WorkersDiedError
from hch_core.numerics.compiled import announce_compiling
from hch_core.numerics.threads import Item, Result
from hch_pipeline.execution import entry
from hch_pipeline.execution.bundles import bundles
from hch_pipeline.execution.local_cluster import local_client
from hch_pipeline.execution.remote import COMPILING, Outage, StorageProbe, each, execute, version
from hch_pipeline.execution.workers import WorkerWatch
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress, TaskCount, log
from hch_storage.objects.location import redact

_ENTRY_SOURCE = inspect.getsource(entry)
_CONNECT_SECONDS = 10
_LOOK_SECONDS = 2  # between looks at the workers, while a task is overdue
_FETCH_SECONDS = 10  # for the result of a finished task; its worker may have gone meanwhile
_MOST_OUTAGES = 3  # of one task; then the fault is the storage's, and not a worker's
_TASKS_AHEAD = 4  # for each worker thread; bounds the results that wait for the driver


@dataclass
class _Task:
    name: str
    call: Callable[[], tuple[bool, Any]]
    client: Client
    workers: set[str] | None  # that may run it
    outages: int = 0
    future: Future = field(init=False)

    def __post_init__(self) -> None:
        self.future = self._submitted()

    def resubmit(self, workers: set[str] | None) -> None:
        """The scheduler gives new tasks only to workers that are running."""
        self.future.release()
        self.workers = workers
        self.future = self._submitted()

    def outcome(self) -> tuple[bool, Any]:
        """Raises TimeoutError while the task is overdue.

        Waiting and fetching each have their own time. If Dask's client times out just as it begins to fetch,
        it never fetches anything again.
        """
        if not self.future.done():
            self.future.exception(timeout=_LOOK_SECONDS)  # which only waits
        return self.future.result(timeout=_FETCH_SECONDS)

    def _submitted(self) -> Future:
        return self.client.submit(self.call, key=f"{self.name}-{uuid.uuid4().hex}", workers=self.workers)


class Cluster:
    """A `Map` over Dask futures."""

    def __init__(self, client: Client, address: str | None, probe: StorageProbe, progress: Progress) -> None:
        self.local = address is None
        self._client, self._probe, self.count = client, probe, TaskCount(progress)
        self._name = redact(address) if address else "the local cluster"
        self._workers = WorkerWatch(client, self._name)

    def __call__(self, task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]:
        """Items that know their number are drawn only as their tasks are submitted."""
        items = items if isinstance(items, Sized) else list(items)
        self.count.listed(len(items))
        results = self._in_order(task, items)
        if isinstance(items, Sequence) and len(spans := self._bundles(len(items))) < len(items):
            bundled = [items[span] for span in spans]
            results = (result for some in self._in_order(partial(each, task), bundled) for result in some)
        with closing(results):
            for result in results:
                self.count.done()
                yield result

    def _bundles(self, items: int) -> list[slice]:
        with self._connection_faults():
            return bundles(items, sum(self._workers.threads().values()))

    def _in_order(self, task: Callable[[Any], Any], items: Any) -> Generator[Any, None, None]:
        waiting, running = iter(items), deque[_Task]()
        try:
            with self._connection_faults():
                for _ in range(len(items)):
                    room = _TASKS_AHEAD * (sum(self._workers.threads().values()) + 1)
                    running.extend(
                        self._submit(task, item) for item in islice(waiting, max(room - len(running), 0))
                    )
                    outcome = self._first_outcome(running)
                    running.popleft()
                    yield self._unwrapped(outcome)
        finally:
            for unfinished in running:
                unfinished.future.release()  # the scheduler forgets what has not started

    def check_workers(self) -> None:
        """Wait for a worker, then have each prove that it can do the work."""
        with self._connection_faults():
            trial = self._submit(bool, 0)  # a waiting task is also what makes an autoscaler start workers
            if not self._client.nthreads():
                log.info(f"Waiting for workers at {self._name}")
            self._unwrapped(self._first_outcome([trial]))
            answers = self._client.run(trial.call, workers=list(self._workers.threads()), on_error="ignore")
            for address, outcome in answers.items():
                if not (
                    isinstance(outcome[1], Outage)
                    and self._workers.set_aside(address, outcome[1].is_throttled)
                ):
                    self._unwrapped(outcome)

    def _submit(self, task: Callable[..., Any], item: Any) -> _Task:
        """The payload is bytes, which the scheduler passes on without needing this package."""
        payload = cloudpickle.dumps((self._probe, task, item))
        call = partial(execute, payload) if self.local else worker_call(payload)
        return _Task(
            getattr(task, "func", task).__name__.strip("_"), call, self._client, self._workers.allowed()
        )

    def _first_outcome(self, running: Sequence[_Task]) -> tuple[bool, Any]:
        self._workers.restart_wait()
        while True:
            try:
                outcome = running[0].outcome()
            except TimeoutError:
                if self._client.status != "running":
                    raise ConnectionError("the connection closed") from None
                self._move_stranded(running)
                continue
            if not (isinstance(outcome[1], Outage) and self._went_around(outcome[1], running)):
                return outcome

    def _move_stranded(self, running: Sequence[_Task]) -> None:
        stranded, usable = self._workers.stranded_tasks(), self._workers.threads()
        for task in running:
            is_orphaned = task.workers and task.workers.isdisjoint(usable) and not task.future.done()
            if task.future.key in stranded or is_orphaned:
                task.resubmit(self._workers.allowed())

    def _went_around(self, outage: Outage, running: Sequence[_Task]) -> bool:
        """The storage failed the first task on that worker. Whether others were given it, and its like."""
        worker = outage.worker
        running[0].outages += 1
        if self.local or running[0].outages == _MOST_OUTAGES:
            return False
        if not self._workers.set_aside(worker, outage.is_throttled):
            return False
        for task in running:
            may_go_there = task.workers is None or worker in task.workers
            if task is running[0] or (may_go_there and not task.future.done()):
                task.resubmit(self._workers.allowed())
        return True

    def _unwrapped(self, outcome: tuple[bool, Any]) -> Any:
        succeeded, value = outcome
        if succeeded:
            return value
        if isinstance(value, str):
            raise InputError(f"{self._name}: a worker {value}.")
        raise value.error if isinstance(value, Outage) else value

    @contextmanager
    def _connection_faults(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            remedy = "Raise --memory-limit" if self.local else "Raise their memory limit"
            raise WorkersDiedError(
                f"{self._name}: workers died again and again on one task, most likely out of memory. "
                f"{remedy}, and run the same command again."
            ) from error
        except (InputError, ResourceError):
            raise
        except (Exception, CancelledError) as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise ResourceError(
                f"{self._name}: lost the scheduler. Once it is back, run the same command again."
            ) from error


@contextmanager
def open_cluster(compute: Compute, probe: StorageProbe, progress: Progress, useful: int) -> Iterator[Cluster]:
    """The user's cluster, which stays running, or a local one of up to `useful` workers."""
    address = compute.address
    with _dask_silenced(), _connected(address) if address else local_client(compute, useful) as client:
        cluster = Cluster(client, address, probe, progress)
        if address:
            cluster.check_workers()
        else:
            client.subscribe_topic(COMPILING, lambda event: announce_compiling(True))
        yield cluster


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """The driver reports each fault that matters, once."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed", "distributed.client")):  # Dask sets both levels
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


class _Client(Client):
    def __del__(self) -> None:
        """It is closed explicitly. Dask's finaliser would wait for a connection that was never made."""


def _connected(address: str) -> AbstractContextManager[Client]:
    """TLS comes from Dask's own configuration."""
    try:
        return _Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ResourceError(
            redact(f"{address}: no Dask scheduler answers ({error.__cause__ or error}). ")
            + "Check the address and the TLS settings, and run the same command again."
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            redact(f"{address}: cannot connect ({error}). ")
            + "Give an address such as tcp://host:8786; tls:// needs Dask's TLS settings."
        ) from error


def worker_call(payload: bytes) -> Callable[[], tuple[bool, Any]]:
    """`entry.enter` for this payload, made of built-ins and text, which any scheduler and worker can load."""
    python = ".".join(map(str, sys.version_info[:2]))
    given = {"source": _ENTRY_SOURCE, "arguments": (payload, python, version())}
    return partial(eval, "exec(source, globals()) or enter(*arguments)", given)
