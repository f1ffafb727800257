"""Running tasks on this process's threads, where starting workers would take longer than the work."""

from collections.abc import Callable, Iterable, Iterator

from hch_core.numerics.threads import Item, Result, on_threads
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress, TaskCount

_MOST_ROWS = 1 << 17
_MOST_VALUES = 1 << 26


def suits_threads(shape: tuple[int, ...], compute: Compute) -> bool:
    """Whether a source of this shape is small, and the user has not asked for Dask."""
    return is_small(shape) and not compute.asks_for_dask


def is_small(shape: tuple[int, ...]) -> bool:
    rows, columns = shape
    return rows <= _MOST_ROWS and rows * columns <= _MOST_VALUES


class Threads:
    """A `Map` that stands where a `Cluster` would."""

    local = True

    def __init__(self, progress: Progress) -> None:
        self.count = TaskCount(progress)

    def __call__(self, task: Callable[[Item], Result], items: Iterable[Item], /) -> Iterator[Result]:
        items = list(items)
        self.count.listed(len(items))
        for result in on_threads(None if len(items) > 1 else 1)(task, items):
            self.count.done()
            yield result
