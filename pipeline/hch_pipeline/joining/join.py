"""A join: choose its lists, measure how many a row must ask in, deal the rows out, and meet them."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.numerics.vector_products import widened
from hch_core.search.pairs import Goal
from hch_core.training.exchange import by_key, in_batches, inboxes
from hch_core.training.job import shard_rows
from hch_pipeline.joining.corpus import ASKS, IS_FOUND, Corpus
from hch_pipeline.joining.lists import JoinLists
from hch_pipeline.joining.measuring import Measured, measure
from hch_pipeline.joining.tasks import MOST_LISTS_PER_PART, JoinTasks, Meeting, Pairs
from hch_pipeline.joining.workplace import Workplace
from hch_storage.folder.shuffling import Shuffle

EXACT_PAIRS = 4e8  # so many are all met, in one list
_TASK_VALUES = 20 << 20  # of the rows that lie in a task, and again of those that ask at a time
_SENT_BYTES = 96 << 20  # by one task
_FAN_OUT = 512
_DRIVER_PAIRS = 1 << 21  # about so many are in the driver's memory at a time
_STRETCH_ROWS = 256, 1 << 16  # the least and the most; `Pairs.unpacked` counts them in 16 bits


class Join:
    """The tasks, and so the result, depend on the rows alone, and not on the workers."""

    def __init__(self, corpus: Corpus, goal: Goal, recall: float, place: Workplace) -> None:
        self._corpus, self._place, self._passes = corpus, place, 0
        askers, found = len(corpus.having(ASKS)), len(corpus.having(IS_FOUND))
        with place.stage("measure"):
            lists, self.measured, sample_asks_in = self._planned(goal, recall, askers, found)
        self._task_rows = max(_TASK_VALUES // widened(corpus.vectors.shape[1]), 1)
        per_part = int(np.clip(0.8 * self._task_rows * lists.count // max(found, 1), 1, MOST_LISTS_PER_PART))
        facts = corpus.normalizer, goal, corpus.vectors.dtype, self.measured.lists, per_part
        self._tasks = JoinTasks(place.work, *facts)
        firsts = np.arange(0, lists.count, per_part)
        parts_per_row = np.logical_or.reduceat(sample_asks_in, firsts, axis=1).sum(axis=1).mean()
        with place.stage("shuffle"):
            self._meetings = self._dealt(len(firsts), parts_per_row) if askers and found else []
        self._tasks_per_row = parts_per_row * len(self._meetings) / len(firsts)

    def pairs(
        self, roles: Vector | None = None, only: Collection[int] | None = None
    ) -> Iterator[tuple[slice, Pairs]]:
        """Those of each stretch of the rows' numbers, in turn.

        A later pass may take `roles` away from rows, by their numbers, and may run `only` some tasks.
        """
        work, self._passes = self._place.work, self._passes + 1
        folder, roles_name = f"pairs-{self._passes}", None if roles is None else f"roles-{self._passes}"
        if roles_name:
            work.save(roles_name, roles=roles)
        size = self._stretch_rows()
        meetings = [each for each in self._meetings if only is None or each.number in only]
        with self._place.stage("join"):
            sent = by_key(self._place.run(partial(self._tasks.meet, folder, size, roles_name), meetings))
        boxes = dict(zip(sent, inboxes(work, folder, "inboxes", list(sent.values())), strict=True))
        for number, span in enumerate(spans(len(self._corpus.roles), size)):
            pieces = boxes[number].pieces(work) if number in boxes else [np.empty((0, 2), np.int64)]
            yield span, Pairs.unpacked(np.concatenate(pieces))

    def _planned(
        self, goal: Goal, recall: float, askers: int, found: int
    ) -> tuple[JoinLists, Measured, Matrix]:
        corpus, place = self._corpus, self._place
        is_exact = askers * found <= EXACT_PAIRS or recall == 1
        lists = JoinLists.single(corpus.vectors.shape[1]) if is_exact else JoinLists.fitted(corpus, place.run)
        place.work.save("centres", **lists.centres.arrays())
        if is_exact:
            return lists, Measured(1, 1.0, 0.0, found), np.ones((1, 1), bool)
        return lists, *measure(corpus, goal, recall, lists, place.work, place.run)

    def _dealt(self, parts: int, parts_per_row: float) -> list[Meeting]:
        tasks, work = self._tasks, self._place.work
        size = shard_rows(self._corpus.vectors.shape[1])
        while size > 1 and size * (parts_per_row * tasks.record_type.itemsize + 9 * parts) > _SENT_BYTES:
            size //= 2
        shuffle = Shuffle(work, tasks.record_type, "key", fan_out=_FAN_OUT)
        sent = shuffle.sent(
            tasks.records, self._corpus.stretches(size), np.arange(2 * parts), self._place.run
        )
        batches = {key: in_batches(lines, self._task_rows) for key, lines in sent.items()}
        boxes = iter(shuffle.inboxes([batch for some in batches.values() for batch in some]))
        held = {key: [next(boxes) for _ in some] for key, some in batches.items()}
        meetings = [
            (homes, held[key] + held.get(key + 1, [])) for key in held if key % 2 == 0 for homes in held[key]
        ]
        return [Meeting(number, *each) for number, each in enumerate(meetings)]

    def _stretch_rows(self) -> int:
        """Every task gives a row its own nearest, and so those are far more than the row's true pairs."""
        pairs, most = self.measured.pairs_per_row, self._tasks.most_partners * self._tasks_per_row
        if most:
            pairs = most if self._tasks.goal.nearest else min(pairs, most)
        return int(np.clip(_DRIVER_PAIRS // max(pairs, 1), *_STRETCH_ROWS))
