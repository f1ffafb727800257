"""Reading single rows of a column that lies in several fragments."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, group_indices
from hch_storage.folder.dataset import FragmentArray, RangeIds
from hch_storage.folder.grouped import GroupedCodes
from hch_storage.folder.grouped_reader import GroupedReader
from hch_storage.objects.row_reader import RowReader
from hch_storage.objects.stored_array import StoredArray
from hch_storage.objects.text_reader import TextReader


class SingleRows(Protocol):
    def take(self, rows: Vector) -> Array: ...


def single_rows(array: FragmentArray | GroupedCodes | RangeIds, low_memory: bool = False) -> SingleRows:
    if isinstance(array, GroupedCodes):
        return GroupedReader(array, low_memory)
    if not isinstance(array, StoredArray):
        return array
    return TextReader(array) if array.dtype == TEXT else RowReader(array, low_memory)


class JoinedRows:
    """End to end, in one type. Where a part is None, its rows are zeros. Threads may share it."""

    def __init__(
        self, parts: Sequence[SingleRows | None], counts: Sequence[int], row: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._parts, self._row, self._dtype = parts, row, dtype
        self._firsts = np.cumsum([0, *counts])

    def take(self, rows: Vector) -> Array:
        is_in_first = len(self._parts) == 1 or rows.max(initial=0) < self._firsts[1]
        if is_in_first and self._parts[0]:
            return self._parts[0].take(rows).astype(self._dtype, copy=False)
        taken = np.zeros((len(rows), *self._row), self._dtype)
        part_of = np.searchsorted(self._firsts, rows, "right") - 1
        for which in group_indices(part_of):
            number = part_of[which[0]]
            if part := self._parts[number]:
                taken[which] = part.take(rows[which] - self._firsts[number]).astype(self._dtype, copy=False)
        return taken
