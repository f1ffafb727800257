"""The tasks of a join. Consecutive lists make a part, and a row goes once to each part in which it asks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, group_indices, spans
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.vector_products import widened
from hch_core.search.keys import NO_KEY, ROW_MASK
from hch_core.search.pairs import Goal, ListRows, Rows
from hch_core.training.exchange import Inbox, send
from hch_pipeline.joining.corpus import ASKS, IS_FOUND, Stretch
from hch_pipeline.joining.earliest import EARLIEST, Earliest
from hch_pipeline.joining.lists import JoinLists
from hch_storage.objects.array_folder import ArrayFolder

MOST_LISTS_PER_PART = 64
_NO_HOME = 255
_HELD_PAIRS = 1 << 21  # by a task
_SENDS_PER_TASK = 1 << 24
_NORMALIZED_ROWS = 4096

_Visits = Iterable[tuple[ListRows, Vector]]  # each list, and the lines of the askers that ask in it


class Pairs(NamedTuple):
    """As they are stored: (pairs, 2) int64."""

    askers: Vector
    keys: Vector  # of their partners
    are_cut_short: Vector  # whether the asker may have more partners in that task
    tasks: Vector  # that found them

    @classmethod
    def unpacked(cls, stored: Matrix) -> "Pairs":
        """Asker after asker, and nearest first."""
        askers = stored[:, 0] & ROW_MASK
        order = np.argsort(stored[:, 1])
        order = order[
            np.argsort((askers[order] - askers.min(initial=ROW_MASK)).astype(np.uint16), kind="stable")
        ]
        facts = stored[order, 0] >> 32
        return cls(askers[order], stored[order, 1], facts & 1 == 1, facts >> 1)

    @property
    def places(self) -> Vector:
        """Of each pair among its asker's."""
        return np.arange(len(self.askers)) - np.searchsorted(self.askers, self.askers)

    def first(self, count: int) -> "Pairs":
        """Each asker's nearest so many."""
        chosen = self.places < count
        return Pairs(*(column[chosen] for column in self))


class Meeting(NamedTuple):
    """A task: some of the rows that lie in a part, and all that ask there."""

    number: int
    homes: Inbox
    askers: list[Inbox]  # with `homes` among them


class _Partners(NamedTuple):
    """A line for each of some askers."""

    askers: Vector  # their numbers
    keys: Matrix  # some of which are NO_KEY
    are_cut_short: Vector


@dataclass(frozen=True)
class JoinTasks:
    work: ArrayFolder
    normalizer: Normalizer
    goal: Goal
    dtype: np.dtype  # of the vectors
    lists_per_row: int
    lists_per_part: int

    @property
    def record_type(self) -> np.dtype:
        """A row in a part. Its key is twice the part, and one more if it does not lie there."""
        numbers = [("asks_in", "<u8"), ("key", "<u4"), ("number", "<u4"), ("tag", "<u4"), ("home", "<u4")]
        return np.dtype([*numbers, ("vector", self.dtype, (len(self.normalizer.centre),))])

    @property
    def most_partners(self) -> int:
        """That one task gives an asker; 0 for all."""
        return EARLIEST if self.goal.most and not self.goal.nearest else self.goal.most

    def records(self, stretch: Stretch) -> Array:
        rows = np.flatnonzero(stretch.roles)
        vectors, roles = stretch.read()[rows], stretch.roles[rows]
        lists = JoinLists.loaded(self.work.load("centres"))
        nearest = lists.nearest(self.normalizer.queries(vectors), self.lists_per_row)
        parts, within = np.divmod(nearest, self.lists_per_part)
        asks_in = np.zeros((len(rows), -(-lists.count // self.lists_per_part)), np.uint64)
        asking, lying = np.flatnonzero(roles & ASKS), np.flatnonzero(roles & IS_FOUND)
        for rank in range(nearest.shape[1]):
            asks_in[asking, parts[asking, rank]] |= np.uint64(1) << within[asking, rank].astype(np.uint64)
        lies_in = np.zeros(asks_in.shape, bool)
        lies_in[lying, parts[lying, 0]] = True
        sent, part = np.nonzero(lies_in | (asks_in > 0))
        records, are_home = np.empty(len(sent), self.record_type), lies_in[sent, part]
        records["asks_in"], records["key"] = asks_in[sent, part], 2 * part + ~are_home
        records["number"], records["tag"] = stretch.numbers[rows[sent]], stretch.tags[rows[sent]]
        records["home"], records["vector"] = np.where(are_home, within[sent, 0], _NO_HOME), vectors[sent]
        return records

    def meet(self, folder: str, stretch_rows: int, roles_name: str | None, meeting: Meeting) -> Matrix:
        """Send the pairs to the stretches of their askers. Returns the lines of that exchange."""
        sent, held = [np.empty((0, 5), np.int64)], list[Matrix]()

        def flush() -> None:
            pairs, sender = np.concatenate(held), meeting.number * _SENDS_PER_TASK + len(sent)
            sent.append(
                send(self.work, folder, sender, pairs, (pairs[:, 0] & ROW_MASK) // stretch_rows, len(pairs))
            )
            held.clear()

        roles, count = self.work.load(roles_name)["roles"] if roles_name else None, 0
        for numbers, keys, are_cut_short in self._found(meeting, roles):
            lines, places = np.nonzero(keys != NO_KEY)
            facts = numbers | (2 * meeting.number + are_cut_short) << 32
            if len(lines):
                held.append(np.column_stack([facts[lines], keys[lines, places]]))
            if (count := count + len(lines)) >= _HELD_PAIRS:
                flush()
                count = 0
        if held:
            flush()
        return np.concatenate(sent)

    def _found(self, meeting: Meeting, roles: Vector | None) -> Iterator[_Partners]:
        lists = self._lists(self._received(meeting.homes, roles, IS_FOUND))
        for inbox in meeting.askers if lists else ():
            records = self._received(inbox, roles, ASKS)
            most = _HELD_PAIRS // self.most_partners if self.most_partners else len(records)
            for span in spans(len(records), max(most, 1)):
                asks_in = records["asks_in"][span].copy()
                visits = ((rows, _asking_in(number, asks_in)) for number, rows in lists.items())
                yield from self._met(self._rows(records[span]), visits)

    def _met(self, askers: Rows, visits: _Visits) -> Iterator[_Partners]:
        if self.goal.nearest:
            return _nearest(askers, visits, self.goal.most)
        return _earliest(askers, visits) if self.goal.most else _all(askers, visits)

    def _received(self, inbox: Inbox, roles: Vector | None, role: int) -> Array:
        records = np.concatenate(inbox.pieces(self.work)).view(self.record_type)[:, 0]
        return records if roles is None else records[roles[records["number"]] & role > 0]

    def _lists(self, records: Array) -> dict[int, ListRows]:
        by_tag = np.argsort(records["tag"], kind="stable")
        members = (by_tag[some] for some in group_indices(records["home"][by_tag]))
        return {
            int(records["home"][own[0]]): ListRows(self._rows(records[own]), self.goal) for own in members
        }

    def _rows(self, records: Array) -> Rows:
        columns = len(self.normalizer.centre)
        vectors = np.zeros((len(records), widened(columns)), np.float32)
        for span in spans(len(records), _NORMALIZED_ROWS):
            vectors[span, :columns] = self.normalizer.queries(records["vector"][span])
        return Rows(vectors, records["number"].astype(np.int64), records["tag"].astype(np.int64))


def _asking_in(number: int, asks_in: Vector) -> Vector:
    """The lines of the askers that ask in this list of a part."""
    return np.flatnonzero(asks_in >> np.uint64(number) & np.uint64(1))


def _nearest(askers: Rows, visits: _Visits, count: int) -> Iterator[_Partners]:
    heaps = np.full((len(askers.numbers), count), NO_KEY)
    for rows, which in visits:
        rows.improve(askers, which, heaps)
    yield _Partners(askers.numbers, heaps, heaps[:, -1] != NO_KEY)


def _earliest(askers: Rows, visits: _Visits) -> Iterator[_Partners]:
    earliest = Earliest(len(askers.numbers))
    for rows, which in visits:
        for some, keys in rows.pairs(askers, which):
            earliest.offer(some, keys)
    lines, keys, are_cut_short = earliest.found()
    yield _Partners(askers.numbers[lines], keys, are_cut_short)


def _all(askers: Rows, visits: _Visits) -> Iterator[_Partners]:
    for rows, which in visits:
        for some, keys in rows.pairs(askers, which):
            yield _Partners(askers.numbers[some], keys, np.zeros(len(some), bool))
