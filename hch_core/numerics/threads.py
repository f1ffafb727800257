"""Parallel work in one process."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Protocol, TypeVar

import scipy.linalg  # noqa: F401  (loads scipy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class Map(Protocol):
    """Runs a task on each item, anywhere, and yields the results in the items' order."""

    def __call__(self, task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]: ...


def thread_count(n_jobs: int | None) -> int:
    """`n_jobs` as scikit-learn reads it, except that None means every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores + 1 + n_jobs) if n_jobs and n_jobs < 0 else n_jobs or cores


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS on one thread: how it splits a sum among threads changes the rounding, and so the codes."""
    return _controller().limit(limits=1, user_api="blas")


def on_threads(n_jobs: int | None = None) -> Map:
    """A `Map` over `n_jobs` threads, which runs only a few items ahead of its reader."""
    count = thread_count(n_jobs)

    def run(task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]:
        if count == 1:
            yield from map(task, items)
            return
        pending: deque[Future[Result]] = deque()
        with serial_blas(), ThreadPoolExecutor(count) as pool:
            for item in items:
                pending.append(pool.submit(task, item))
                if len(pending) > 2 * count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    return run
