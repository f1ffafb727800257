"""Choosing the rows that stay: in their order, a row is dropped only if a kept row is its duplicate.

So no row is dropped for the sake of one that is itself dropped, and unlike rows are never chained together.
"""

import numpy as np

from hch_core.arrays import Vector
from hch_core.numerics.compiled import lean_kernel
from hch_core.search.keys import NO_KEY, ROW_MASK

KEPT, OPEN, DROPPED = range(3)


class Choice:
    """Rows are numbered in the order of preference. One that no pair names is kept."""

    def __init__(self, rows: int) -> None:
        self.states = np.full(rows, KEPT, np.uint8)
        self.keys = np.full(rows, NO_KEY)  # of the kept row for which each is dropped

    def decide(self, rows: Vector, keys: Vector, are_cut_short: Vector) -> None:
        """From pairs in the order of their `rows`, each with the key of an earlier duplicate, nearest first.

        A row stays OPEN if its fate hangs on an open row, or on duplicates that its pairs leave out.
        """
        _decide(rows, keys, are_cut_short, self.states, self.keys)


@lean_kernel
def _decide(rows: Vector, keys: Vector, are_cut_short: Vector, states: Vector, chosen: Vector) -> None:
    for pair in range(len(rows)):
        row, earlier = rows[pair], states[keys[pair] & ROW_MASK]
        if pair == 0 or rows[pair - 1] != row:
            states[row] = KEPT
        if states[row] == DROPPED:
            continue
        if earlier == KEPT:
            states[row], chosen[row] = DROPPED, keys[pair]
        elif earlier == OPEN or are_cut_short[pair]:
            states[row] = OPEN
