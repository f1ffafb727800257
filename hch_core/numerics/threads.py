"""Parallel work in one process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from hch_core.arrays import even_spans
from hch_core.lazy import ForkSafeLock
from hch_core.numerics.cores import core_count

_THREAD_WORK = 1 << 21

Item = TypeVar("Item")
Result = TypeVar("Result")


class Map(Protocol):
    """Runs a task on each item, anywhere, and yields the results in the items' order."""

    def __call__(self, task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]: ...


def thread_count(n_jobs: int | None) -> int:
    """`n_jobs` as scikit-learn reads it, except that None means every core."""
    cores = core_count()
    return max(1, cores + 1 + n_jobs) if n_jobs and n_jobs < 0 else n_jobs or cores


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that the controller finds it)

    return ThreadpoolController()


class _SerialBlas(AbstractContextManager[None]):
    """The limit is the whole process's, so the first thread to come sets it, and the last to go lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = ForkSafeLock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS on one thread: how it splits a sum among threads changes the rounding, and so the codes."""
    return _SERIAL_BLAS


def on_threads(n_jobs: int | None = None) -> Map:
    """A `Map` over `n_jobs` threads, which runs only a few items ahead of its reader."""
    count = thread_count(n_jobs)

    def run(task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]:
        if count == 1:
            yield from map(task, items)
            return
        pending: deque[Future[Result]] = deque()
        with serial_blas(), ThreadPoolExecutor(count) as pool, ExitStack() as at_end:
            at_end.callback(pool.shutdown, cancel_futures=True)  # after a fault or Ctrl-C, start no more
            for item in items:
                pending.append(pool.submit(task, item))
                if len(pending) > 2 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    return run


def in_batches(
    task: Callable[[slice], Result], count: int, work: int, n_jobs: int | None, most: int | None = None
) -> list[Result]:
    """`task` on even slices of `range(count)`, each of at `most` so many.

    `work` counts steps like comparing two words. Little of it takes less time than starting threads.
    """
    threads = min(thread_count(n_jobs), count, work // _THREAD_WORK) if work >= 2 * _THREAD_WORK else 1
    if threads <= 1 and count <= (most or count):
        return [task(slice(0, count))]
    batches = -(-count // ((most or count) * threads)) * threads
    return list(on_threads(threads)(task, even_spans(count, batches)))
