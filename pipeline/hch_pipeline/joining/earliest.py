"""Keeping each asker's earliest partners of many lists, so that a dense crowd gives a task few pairs."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.search.keys import NO_KEY

EARLIEST = 32  # partners of an asker, from one task
_EMPTY = np.iinfo(np.uint64).max


class Earliest:
    """It has a line for each asker. Partners are earlier if their numbers are lower."""

    def __init__(self, askers: int) -> None:
        self._by_number = np.full((askers, EARLIEST), _EMPTY, np.uint64)  # keys with their halves swapped
        self._had_full_list = np.zeros(askers, bool)

    def offer(self, lines: Vector, keys: Matrix) -> None:
        """Of one list. Each line's keys come earliest first, and after them NO_KEY."""
        self._had_full_list[lines] |= keys[:, -1] != NO_KEY
        are_earlier = (keys[:, 0] != NO_KEY) & (_swapped(keys[:, 0]) < self._by_number[lines, -1])
        lines, keys = lines[are_earlier], keys[are_earlier]
        offered = np.where(keys == NO_KEY, _EMPTY, _swapped(keys))
        self._by_number[lines] = np.sort(np.hstack([self._by_number[lines], offered]))[:, :EARLIEST]

    def found(self) -> tuple[Vector, Matrix, Vector]:
        """The lines that have a partner, their keys, and whether each may have more partners than those."""
        lines = np.flatnonzero(self._by_number[:, 0] != _EMPTY)
        held = self._by_number[lines]
        keys = np.where(held == _EMPTY, NO_KEY, _swapped(held).view(np.int64))
        return lines, keys, self._had_full_list[lines] | (keys[:, -1] != NO_KEY)


def _swapped(keys: Matrix) -> Matrix:
    bits = keys.view(np.uint64)
    return bits << 32 | bits >> 32
