"""One level of a shuffle. A sender saves one object, and a receiver loads its ranges of the senders'.

The driver holds a table with a line for each range. A receiver's lines are stored too, so its task is small.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, group_indices, spans
from hch_core.training.store import ArrayStore, Part

KEY, ROWS, _SENDER, _START, _STOP = range(5)  # the columns of the table


class Inbox(NamedTuple):
    folder: str  # of the senders' objects
    lines: Part

    def pieces(self, store: ArrayStore) -> list[Array]:
        (lines,) = store.load_parts([self.lines])
        ranges = lines[:, [_SENDER, _START, _STOP]].tolist()
        return store.load_parts(
            [Part(f"{self.folder}/{sender}", start, stop) for sender, start, stop in ranges]
        )


def send(store: ArrayStore, folder: str, sender: int, rows: Array, keys: Vector, most: int) -> Matrix:
    """Save the rows by their keys, in ranges of at `most` so many. Returns the lines of those."""
    ranges = [members[span] for members in group_indices(keys) for span in spans(len(members), most)]
    edges = store.save_parts(f"{folder}/{sender}", [rows.take(members, axis=0) for members in ranges])
    lines = [(keys[members[0]], len(members), sender) for members in ranges]
    return np.column_stack([np.array(lines, np.int64).reshape(-1, 3), edges[:-1], edges[1:]])


def by_key(sent: Iterable[Matrix]) -> dict[int, Matrix]:
    """The lines of each key, in the senders' order."""
    table = np.concatenate([np.empty((0, 5), np.int64), *sent])
    return {int(table[members[0], KEY]): table[members] for members in group_indices(table[:, KEY])}


def in_batches(lines: Matrix, limit: int) -> list[Matrix]:
    """Consecutive lines, together while their rows stay within `limit`."""
    ends, first, found = lines[:, ROWS].cumsum(), 0, []
    while first < len(lines):
        last = max(int(np.searchsorted(ends, ends[first] - lines[first, ROWS] + limit, "right")), first + 1)
        found.append(lines[first:last])
        first = last
    return found


def inboxes(store: ArrayStore, folder: str, purpose: str, wanted: Sequence[Matrix]) -> list[Inbox]:
    """One for each of these sets of lines."""
    if not wanted:
        return []
    name = f"{folder}/{purpose}"
    edges = store.save_parts(name, wanted).tolist()
    return [Inbox(folder, Part(name, start, stop)) for start, stop in pairwise(edges)]
