"""A shuffle of records, so that no process holds all. They go level by level, by a bounded fan-out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.numerics.threads import Item, Map, Result
from hch_core.training.exchange import Inbox, by_key, in_batches, inboxes, send
from hch_storage.objects.array_folder import ArrayFolder

_TASK_BYTES = 32 << 20  # of records
_FAN_OUT = 64


@dataclass(frozen=True)
class Shuffle:
    """Records with one key meet in one task, in the order of their senders."""

    work: ArrayFolder
    dtype: np.dtype
    keyed_by: str  # the field of a record, whose value over the `divisor` is its key
    divisor: int = 1
    fan_out: int = field(default_factory=lambda: _FAN_OUT)

    @property
    def task_records(self) -> int:
        return max(_TASK_BYTES // self.dtype.itemsize, 2)

    def stretches(self, rows: int) -> Iterator[slice]:
        """Of rows that give one or two records each."""
        return spans(rows, self.task_records // 2)

    def even_tasks(self, sizes: Vector) -> Vector:
        """The task of each key, for so many records of each."""
        return (sizes.cumsum() - sizes) // self.task_records

    def __call__(
        self,
        records_of: Callable[[Item], Array],
        items: Iterable[Item],
        task_of: Vector,
        finish: Callable[[Array], Result],
        run: Map,
    ) -> list[Result]:
        """`task_of` rises with the key. Returns the result of each task that got a record, in order."""
        boxes = self.inboxes(list(self.sent(records_of, items, task_of, run).values()))
        return list(run(partial(self._finish, finish), boxes))

    def sent(
        self, records_of: Callable[[Item], Array], items: Iterable[Item], task_of: Vector, run: Map
    ) -> dict[int, Matrix]:
        """The first half: for each task, the lines of the exchange that hold its records."""
        level = next(level for level in count() if task_of[-1] < self.fan_out ** (level + 1))
        self.work.save("groups", groups=task_of)
        sent = by_key(run(partial(self._scatter, records_of, level), enumerate(items)))
        while level:
            batches = [batch for lines in sent.values() for batch in in_batches(lines, self.task_records)]
            boxes = inboxes(self.work, _folder(level), "inboxes", batches)
            sent = by_key(run(partial(self._scatter, self._received, level - 1), enumerate(boxes)))
            level -= 1
        return sent

    def inboxes(self, wanted: list[Matrix]) -> list[Inbox]:
        """For sets of those lines."""
        return inboxes(self.work, _folder(0), "inboxes", wanted)

    def _scatter(self, records_of: Callable[[Item], Array], level: int, task: tuple[int, Item]) -> Matrix:
        sender, item = task
        records = records_of(item)
        tasks = self.work.load("groups")["groups"][records[self.keyed_by] // self.divisor]
        as_bytes = records.view(np.uint8).reshape(len(records), -1)
        return send(self.work, _folder(level), sender, as_bytes, tasks // self.fan_out**level, len(records))

    def _received(self, inbox: Inbox) -> Array:
        return np.concatenate(inbox.pieces(self.work)).view(self.dtype)[:, 0]

    def _finish(self, finish: Callable[[Array], Result], inbox: Inbox) -> Result:
        return finish(self._received(inbox))


def _folder(level: int) -> str:
    return f"entries-{level}"
