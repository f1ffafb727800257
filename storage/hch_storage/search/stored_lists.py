"""A stored index as a `ListStore`. A list is tested against its checksum before it is first scanned."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hch_core.arrays import Matrix, Vector, aligned_zeros
from hch_core.lazy import ForkSafeLock, cached
from hch_core.model.compact import CompactModel
from hch_core.numerics.threads import on_threads
from hch_core.search.blocks import NO_LIST, Lists, block_type
from hch_core.search.routing import Router
from hch_storage.folder.index_files import Directory, IndexFiles, blocks_file, check_list
from hch_storage.objects.checksums import stored_bytes
from hch_storage.objects.location import Location
from hch_storage.objects.mapping import map_into, read_only, reserve, whole_pages
from hch_storage.objects.row_reader import RowReader

_CACHE_BYTES = 256 << 20
_LOW_MEMORY_BYTES = 64 << 20
_BRIDGED_BYTES = 512 << 10  # a request takes longer than fetching so many that nobody wants
_REQUESTS = 32  # at once
_SAMPLED_ROWS = 1 << 15
_SAMPLED_STRETCH = 61  # a prime, which no period of the rows is likely to share


class StoredLists(ABC):
    """A list has a piece in each part that holds some of its rows. Threads may share it."""

    resident: Lists
    mixes_cells = True

    def __init__(self, files: IndexFiles, model: CompactModel, removed: Vector, low_memory: bool) -> None:
        self._index, self._parts = files, files.parts
        self._low_memory = low_memory
        self._lock = ForkSafeLock()
        self.removed = removed
        self.rows = sum(part.lists.shape[0] for part in self._parts)
        self.copies = 1 + files.summary.spill
        with files.naming_damage():
            centres, directories = files.centres(), [part.directory() for part in self._parts]
        metric, count = model.normalizer.metric, files.summary.lists + 1
        self.router = Router.of(
            centres.floats, files.spreads(directories), metric, centres.integers.dtype.type
        )

        joined = Directory(*map(np.concatenate, zip(*directories, strict=True)))
        order = np.argsort(joined.lists, kind="stable")
        self._pieces = Directory(*(column[order] for column in joined))
        part_of = np.arange(len(directories)).repeat([len(each.lists) for each in directories])[order]
        self._file_keys, self._file_of = np.unique(part_of << 16 | self._pieces.files, return_inverse=True)
        self._first_pieces = np.searchsorted(self._pieces.lists, np.arange(count + 1))
        self._blocks = self._pieces.lengths // block_type(model).itemsize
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
        starts = np.arange(0, len(allowed) - _SAMPLED_STRETCH, step * _SAMPLED_STRETCH)
        sample = (starts[:, None] + np.arange(_SAMPLED_STRETCH)).ravel()
        rows = sample[allowed[sample]][:: max(count // step // _SAMPLED_ROWS, 1)]
        counts = np.bincount(self.lists_of(rows).ravel(), minlength=NO_LIST)[: len(self._sizes)]
        return np.minimum(np.maximum(counts * count // max(len(rows), 1), 1), self._sizes)

    def lists_of(self, rows: Vector) -> Matrix:
        """Of stored rows."""
        lists, first = np.empty((len(rows), 2), np.uint16), 0
        with self._index.naming_damage():
            for reader in self._list_readers:
                own = np.flatnonzero((rows >= first) & (rows < first + reader.array.shape[0]))
                if len(own):
                    lists[own] = reader.take(rows[own] - first)
                first += reader.array.shape[0]
        return lists

    @abstractmethod
    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        """As `ListStore.load`."""

    @abstractmethod
    def _open(self) -> None:
        """Set `resident`, with no list loaded."""

    @cached
    def _list_readers(self) -> list[RowReader]:
        return [RowReader(part.lists, self._low_memory) for part in self._parts]

    def _file(self, number: int) -> Location:
        part, first_list = divmod(int(self._file_keys[number]), 1 << 16)
        return blocks_file(self._parts[part].path, first_list)

    def _pieces_of(self, numbers: Vector) -> Vector:
        return np.flatnonzero(np.isin(self._pieces.lists, numbers, kind="table"))

    def _none_loaded(self, memory: Vector, addresses: Vector) -> Lists:
        pieces = np.column_stack([addresses, self._blocks, self._blocks.cumsum() - self._blocks])
        return Lists(read_only(memory), self._first_pieces, pieces, self._bytes == 0)


class _MappedLists(StoredLists):
    """All files are mapped at once, so they stay readable whatever becomes of the folder."""

    def _open(self) -> None:
        lengths = np.bincount(self._file_of, self._pieces.lengths).astype(np.int64)
        slots = np.array([whole_pages(length) for length in lengths], np.int64)
        starts, memory = slots.cumsum() - slots, reserve(max(int(slots.sum()), 1))
        self._files = [self._file(number) for number in range(len(lengths))]
        with self._index.naming_damage():
            for file, start, length in zip(self._files, starts, lengths, strict=True):
                map_into(memory[start : start + length], file)
        self.resident = self._none_loaded(memory, starts[self._file_of] + self._pieces.offsets)

    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        lists = self.resident
        with self._lock, self._index.naming_damage():
            for piece in self._pieces_of(numbers[~lists.loaded[numbers]]):
                data = lists.memory.data[lists.pieces[piece, 0] :][: self._pieces.lengths[piece]]
                check_list(self._files[self._file_of[piece]], data, self._pieces, piece)
            lists.loaded[numbers] = True
        yield lists, numbers


class _FetchedLists(StoredLists):
    """Lists are fetched into a cache. When it is full a new one begins; scans under way keep the old."""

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
        if not len(pieces := self._pieces_of(numbers)):
            return
        pieces = pieces[np.argsort(self._file_of[pieces], kind="stable")]
        offsets, lengths = self._pieces.offsets[pieces], self._pieces.lengths[pieces]
        self.resident.pieces[pieces, 0] = self._used + lengths.cumsum() - lengths
        are_apart = (np.diff(self._file_of[pieces]) != 0) | (np.diff(offsets) - lengths[:-1] > _BRIDGED_BYTES)
        requests = np.split(pieces, 1 + np.flatnonzero(are_apart))
        threads = 1 if self._index.path.local else min(_REQUESTS, len(requests))
        list(on_threads(threads)(self._fetch_range, requests))
        self._used += int(lengths.sum())
        self.resident.loaded[numbers] = True

    def _fetch_range(self, pieces: Vector) -> None:
        file = self._file(self._file_of[pieces[0]])
        offsets, lengths = self._pieces.offsets[pieces], self._pieces.lengths[pieces]
        data = stored_bytes(file, int(offsets[0]), int(offsets[-1] + lengths[-1]))
        for piece, offset, length in zip(pieces, offsets - offsets[0], lengths, strict=True):
            check_list(file, own := data[offset : offset + length], self._pieces, piece)
            self._memory[self.resident.pieces[piece, 0] :][:length] = np.frombuffer(own, np.uint8)


def open_lists(files: IndexFiles, model: CompactModel, removed: Vector, low_memory: bool) -> StoredLists:
    """Mapped pages count against a worker's memory limit, so with `low_memory` a large index is fetched."""
    is_small = sum(part["bytes"] for part in files.summary.parts) <= 2 * _LOW_MEMORY_BYTES
    kind = _MappedLists if files.path.local and (is_small or not low_memory) else _FetchedLists
    return kind(files, model, removed, low_memory)
