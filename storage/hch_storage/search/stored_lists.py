"""A stored index as a `ListStore`. A list is tested against its checksum before it is first scanned."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hch_core.arrays import Matrix, Vector, aligned_zeros
from hch_core.lazy import ForkSafeLock, cached
from hch_core.model.compact import CompactModel
from hch_core.search.blocks import NO_LIST, NO_ROW, Lists, block_type, entry_type, in_both_lists, packed
from hch_core.search.routing import Router
from hch_storage.folder.index_files import HeldPart, IndexFiles, IndexPart
from hch_storage.folder.list_files import Directory, blocks_file, check_list, checked_lists, in_few_requests
from hch_storage.folder.single_rows import JoinedRows, single_rows
from hch_storage.objects.location import Location
from hch_storage.objects.mapping import copy_into, map_into, read_only, reserve, whole_pages

_CACHE_BYTES = 256 << 20
_LOW_MEMORY_BYTES = 64 << 20
_SAMPLED_ROWS = 1 << 15
_SAMPLED_STRETCH = 61  # a prime, which no period of the rows is likely to share


class StoredLists(ABC):
    """A list has a piece in each part that holds some of its rows. Threads may share it."""

    resident: Lists
    mixes_cells = True

    def __init__(self, files: IndexFiles, model: CompactModel, low_memory: bool) -> None:
        self._index, self._low_memory = files, low_memory
        self._lock = ForkSafeLock()
        self._parts = [part for part in files.parts if isinstance(part, IndexPart)]
        self.rows = sum(part.lists.shape[0] for part in files.parts)
        self.copies = 1 + files.summary.spill
        with files.naming_damage():
            self.router = Router.of(
                files.first_part.routed, files.spreads(files.parts), model.normalizer.metric
            )
            directories = [part.directory for part in self._parts]
        if held := [part for part in files.parts if isinstance(part, HeldPart)]:  # they become a last part
            self._held_blocks, directory = _packed_in_memory(model, HeldPart.joined(held))
            directories.append(directory)

        joined, count = (
            Directory(*map(np.concatenate, zip(*directories, strict=True))),
            files.summary.lists + 1,
        )
        self._order = np.argsort(joined.lists, kind="stable")
        self._pieces = Directory(*(column[self._order] for column in joined))
        self._first_lines = np.cumsum([0, *(len(each.lists) for each in directories)])
        self._part_of = np.searchsorted(self._first_lines, self._order, "right") - 1
        self._file_keys, self._file_of = np.unique(
            self._part_of << 16 | self._pieces.files, return_inverse=True
        )
        self._first_pieces = np.searchsorted(self._pieces.lists, np.arange(count + 1))
        self._block_type = block_type(model)
        self._blocks = self._pieces.lengths // self._block_type.itemsize
        self._sizes = np.bincount(self._pieces.lists, self._pieces.rows, count).astype(np.int64)
        self._bytes = np.bincount(self._pieces.lists, self._pieces.lengths, count).astype(np.int64)
        self._open()

    def sizes(self, allowed: Vector | None) -> Vector:
        if allowed is None:
            return self._sizes
        are_most = 2 * np.count_nonzero(allowed) > len(allowed)
        lists = self.lists_of(np.flatnonzero(allowed ^ are_most))
        counts = np.bincount(lists.ravel(), minlength=NO_LIST)[: len(self._sizes)]
        return self._sizes - counts if are_most else counts

    def estimated_sizes(self, allowed: Vector, count: int) -> Vector | None:
        """From stretches of the rows that lie evenly apart."""
        if (step := min(count, len(allowed) - count) // _SAMPLED_ROWS) < 2:
            return None
        period = step * _SAMPLED_STRETCH
        stretches = sliding_window_view(allowed, _SAMPLED_STRETCH)[:-1:period]
        found = np.flatnonzero(stretches)[:: max(count // step // _SAMPLED_ROWS, 1)]
        rows = found // _SAMPLED_STRETCH * period + found % _SAMPLED_STRETCH
        counts = np.bincount(self.lists_of(rows).ravel(), minlength=NO_LIST)[: len(self._sizes)]
        return np.minimum(np.maximum(counts * count // max(len(rows), 1), 1), self._sizes)

    def lists_of(self, rows: Vector) -> Matrix:
        """Of stored rows."""
        with self._index.naming_damage():
            return self._row_lists.take(rows)

    def note_homes(self) -> Callable[[Vector], Vector] | None:
        """Where it spares requests: from now on, remember the home of each row in the lists that are loaded.

        Returns what gives the homes of stored rows, or NO_LIST; see `folder/grouped.py`.
        """
        return None

    @abstractmethod
    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        """As `ListStore.load`."""

    @abstractmethod
    def _open(self) -> None:
        """Set `resident`, with no list loaded."""

    @cached
    def _row_lists(self) -> JoinedRows:
        arrays = [part.lists for part in self._index.parts]
        readers = [single_rows(array, self._low_memory) for array in arrays]
        return JoinedRows(readers, [array.shape[0] for array in arrays], (2,), np.dtype(np.uint16))

    def _file(self, number: int) -> Location | None:
        """None for the blocks that are held in memory."""
        part, first_list = divmod(int(self._file_keys[number]), 1 << 16)
        return blocks_file(self._parts[part].path, first_list) if part < len(self._parts) else None

    def _pieces_of(self, numbers: Vector) -> Vector:
        return np.flatnonzero(np.isin(self._pieces.lists, numbers, kind="table"))

    def _none_loaded(self, memory: Vector, addresses: Vector) -> Lists:
        pieces = np.column_stack([addresses, self._blocks, self._blocks.cumsum() - self._blocks])
        return Lists(read_only(memory), self._first_pieces, pieces, self._bytes == 0)


class _MappedLists(StoredLists):
    """All files are mapped at once, so they stay readable whatever becomes of the folder."""

    def _open(self) -> None:
        lengths = np.bincount(self._file_of, self._pieces.lengths).astype(np.int64)
        slots = whole_pages(lengths)
        starts, memory = slots.cumsum() - slots, reserve(max(int(slots.sum()), 1))
        self._files = [self._file(number) for number in range(len(lengths))]
        with self._index.naming_damage():
            for file, start, length in zip(self._files, starts, lengths, strict=True):
                if file:
                    map_into(memory[start : start + length], file)
                else:
                    copy_into(memory[start : start + length], self._held_blocks)
        self.resident = self._none_loaded(memory, starts[self._file_of] + self._pieces.offsets)
        self.resident.loaded[:] = True  # but for those that no earlier version has checked
        for part in self._parts:
            self.resident.loaded[part.directory.lists[~part.checked]] = False

    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        lists = self.resident
        with self._lock, self._index.naming_damage():
            for piece in self._pieces_of(numbers[~lists.loaded[numbers]]):
                if file := self._files[self._file_of[piece]]:
                    data = lists.memory.data[lists.pieces[piece, 0] :][: self._pieces.lengths[piece]]
                    check_list(file, data, self._pieces, piece)
                    part = self._part_of[piece]
                    self._parts[part].checked[self._order[piece] - self._first_lines[part]] = True
            lists.loaded[numbers] = True
        yield lists, numbers


class _FetchedLists(StoredLists):
    """Lists are fetched into a cache. When it is full a new one begins; scans under way keep the old."""

    _homes: Vector | None = None  # of each row, plus 1

    def note_homes(self) -> Callable[[Vector], Vector]:
        with self._lock:
            homes = self._homes = np.zeros(self.rows, np.uint16) if self._homes is None else self._homes
        return lambda rows: homes[rows] - np.uint16(1)

    def _open(self) -> None:
        most = min(_LOW_MEMORY_BYTES if self._low_memory else _CACHE_BYTES, self._bytes.sum())
        self._memory = aligned_zeros((int(max(most, self._bytes.max())),), np.uint8)
        self._used = 0
        self.resident = self._none_loaded(self._memory, np.zeros_like(self._blocks))

    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        while True:
            with self._lock, self._index.naming_damage():
                if not self.resident.loaded[numbers].any() and self._bytes[numbers].sum() > self._room:
                    self._open()
                lists = self.resident
                missing = numbers[~lists.loaded[numbers]]
                self._fetch(missing[self._bytes[missing].cumsum() <= self._room])
                are_held = lists.loaded[numbers]
            yield lists, numbers[are_held]
            if not len(numbers := numbers[~are_held]):
                return

    @property
    def _room(self) -> int:
        return len(self._memory) - self._used

    def _fetch(self, numbers: Vector) -> None:
        pieces = self._pieces_of(numbers)
        pieces = pieces[np.argsort(self._file_of[pieces], kind="stable")]
        lengths, is_local = self._pieces.lengths[pieces], bool(self._index.first_part.path.local)
        self.resident.pieces[pieces, 0] = self._used + lengths.cumsum() - lengths
        in_few_requests(self._fetch_range, self._pieces, pieces, self._file_of[pieces], is_local)
        fetched = self._memory[self._used :][: lengths.sum()].view(self._block_type)
        if self._homes is not None:
            lists = np.repeat(self._pieces.lists[pieces], self._blocks[pieces]).astype(np.uint16)
            are_rows = fetched["row"] != NO_ROW
            homes = np.minimum(lists[:, None], fetched["spill_list"])
            self._homes[fetched["row"][are_rows]] = homes[are_rows] + 1
        self._used += fetched.nbytes
        self.resident.loaded[numbers] = True

    def _fetch_range(self, pieces: Vector) -> None:
        if file := self._file(self._file_of[pieces[0]]):
            lists = checked_lists(file, self._pieces, pieces)
        else:
            offsets, lengths = self._pieces.offsets, self._pieces.lengths
            lists = (self._held_blocks[offsets[piece] :][: lengths[piece]].data for piece in pieces)
        for piece, data in zip(pieces, lists, strict=True):
            self._memory[self.resident.pieces[piece, 0] :][: len(data)] = np.frombuffer(data, np.uint8)


def _packed_in_memory(model: CompactModel, part: HeldPart) -> tuple[Vector, Directory]:
    """The bytes of its blocks, and a directory that takes them for one file."""
    entries = in_both_lists(part.entries.view(entry_type(model))[:, 0])
    blocks, list_of = packed(model, entries)
    numbers, first_blocks, counts = np.unique(list_of, return_index=True, return_counts=True)
    rows, unused = np.bincount(entries["list"])[numbers], np.zeros_like(numbers)
    ranges = first_blocks * blocks.itemsize, counts * blocks.itemsize
    return blocks.view(np.uint8), Directory(numbers, rows, unused, *ranges, unused, unused)


def open_lists(files: IndexFiles, model: CompactModel, low_memory: bool) -> StoredLists:
    """Mapped pages count against a worker's memory limit, so with `low_memory` a large index is fetched."""
    is_small = sum(part.size for part in files.parts) <= 2 * _LOW_MEMORY_BYTES
    kind = _MappedLists if files.first_part.path.local and (is_small or not low_memory) else _FetchedLists
    return kind(files, model, low_memory)
