"""Reading single rows of `GroupedCodes`, as a `RowReader` reads those of an array."""

from collections.abc import Callable, Iterator
from copy import copy

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.lazy import ForkSafeLock
from hch_core.search.blocks import NO_LIST
from hch_storage.folder.grouped import GroupedCodes, record_type
from hch_storage.folder.list_files import check_list
from hch_storage.objects.mapping import map_into, read_only, reserve, whole_pages
from hch_storage.objects.row_reader import Located, RowReader, may_stay


class GroupedReader:
    """Threads may share it."""

    def __init__(self, array: GroupedCodes, low_memory: bool = False) -> None:
        self.array = array
        self._homes = RowReader(array.homes, low_memory)
        self._known_homes: Callable[[Vector], Vector] | None = None
        size, files = int(array.directory.lengths.sum()), len(np.unique(array.directory.files))
        self._window = _Window(array) if may_stay(self, array.location, size, files, low_memory) else None

    def guided(self, known_homes: Callable[[Vector], Vector]) -> "GroupedReader":
        """One that first asks there for the rows' homes. That answers NO_LIST where it does not know."""
        guided = copy(self)
        guided._known_homes = known_homes
        return guided

    @property
    def chunks(self) -> tuple[Vector, Vector, int] | None:
        """As `RowReader.chunks`. Each row is a chunk."""
        return (self._window.memory, self._window.starts, 0) if self._window else None

    def locate(self, rows: Vector) -> Iterator[Located]:
        if not (window := self._window):
            taken = self.array.take(rows, self._homes_of(rows))
            yield Located(slice(None), read_only(taken.ravel()), np.arange(len(rows)) * self.array.row_bytes)
            return
        if len(missing := rows[window.starts[rows] < 0]):
            window.load(self.array.lines_of(self._homes_of(missing)))
        starts = window.starts[rows]
        assert starts.min(initial=0) >= 0
        yield Located(slice(None), window.memory, starts)

    def take(self, rows: Vector) -> Array:
        return next(self.locate(rows)).rows(self.array.shape[1:], self.array.dtype)

    def _homes_of(self, rows: Vector) -> Vector:
        if not self._known_homes:
            return self._homes.take(rows)
        homes = self._known_homes(rows)
        if len(unknown := np.flatnonzero(homes == NO_LIST)):
            homes[unknown] = self._homes.take(rows[unknown])
        return homes


class _Window:
    """Room for all the files, which is checked list by list as rows are asked for."""

    def __init__(self, array: GroupedCodes) -> None:
        self._array, self._lock, directory = array, ForkSafeLock(), array.directory
        _, first_lines, file_of = np.unique(directory.files, return_index=True, return_inverse=True)
        lengths = np.bincount(file_of, directory.lengths).astype(np.int64)
        slots = whole_pages(lengths)
        firsts, size = slots.cumsum() - slots, max(int(slots.sum()), 1)
        self._filled = reserve(size) if array.location.local else np.empty(size, np.uint8)
        self.memory = read_only(self._filled)
        self._addresses = firsts[file_of] + directory.offsets
        self._loaded = np.zeros(len(file_of), bool)
        self.starts = np.full(array.shape[0], -1)  # of each row's code, once its list is checked
        if array.location.local:
            for line, first, length in zip(first_lines, firsts, lengths, strict=True):
                map_into(self._filled[first : first + length], array.file_of(line))

    def load(self, lines: Vector) -> None:
        array = self._array
        with self._lock:
            lines = lines[~self._loaded[lines]]
            if not array.location.local:
                array.visit(lines, self._keep)
            for line in lines.tolist():
                data = self.memory.data[self._addresses[line] :][: array.directory.lengths[line]]
                if array.location.local:
                    check_list(array.file_of(line), data, array.directory, line)
                records = np.frombuffer(data, record_type(array.row_bytes))
                first = self._addresses[line] + records.itemsize - array.row_bytes
                self.starts[records["row"]] = first + records.itemsize * np.arange(len(records))
            self._loaded[lines] = True

    def _keep(self, line: int, records: Array) -> None:
        self._filled[self._addresses[line] :][: records.nbytes] = records.view(np.uint8)
