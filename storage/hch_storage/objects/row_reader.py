"""Reading single rows of a stored array: from mapped files on a disk, and by ranges from a store.

Before a row is first used, its chunk is tested against the checksum that the shard's digest vouches for. So
no row comes from a damaged object, or from one that has taken the place of the recorded one.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, group_indices
from hch_core.lazy import ForkSafeLock
from hch_core.numerics.threads import Map, on_threads
from hch_storage.objects.checksums import CHECKSUM_BYTES, checksum, damaged, stored_bytes
from hch_storage.objects.location import Location
from hch_storage.objects.mapping import map_into, may_keep, read_only, reserve, whole_pages
from hch_storage.objects.stored_array import StoredArray
from hch_storage.objects.text_reader import TextReader

_KEPT_BYTES = 256 << 20  # of an array in a store, up to this size, what has been fetched stays in memory
_BRIDGED_CHUNKS = 4  # a request takes longer than fetching so many that nobody wants
_REQUESTS = 8  # at once, for one shard
_SHARDS_AT_ONCE = 32
_SCATTERED_BYTES = 16 << 10  # of a shard, on average
_FEW_ROWS = 4096  # of a store; their shards are asked side by side


class Located(NamedTuple):
    """Of the rows that were asked for, those at `which` begin at `memory[starts]`."""

    which: slice | Vector
    memory: Vector  # bytes
    starts: Vector

    def rows(self, row: tuple[int, ...], dtype: np.dtype) -> Array:
        """A copy of them, each of that shape."""
        size = math.prod(row) * dtype.itemsize
        from_each_byte = np.ndarray(
            (len(self.memory) - size + 1, size), np.uint8, self.memory, strides=(1, 1)
        )
        copied = from_each_byte[self.starts]
        return copied.view(dtype.newbyteorder("<")).reshape(-1, *row)


def may_stay(reader: object, location: Location, size: int, files: int, low_memory: bool) -> bool:
    """Whether the `reader` is to keep what it has read of so many bytes.

    Mapped pages count against a worker's memory limit, so a `low_memory` reader lets go of a large array's.
    """
    fits = size <= _KEPT_BYTES // 2 if low_memory else location.local or size <= _KEPT_BYTES
    return bool(size and fits and (not location.local or may_keep(reader, files)))


class RowReader:
    """For an array of numbers. Threads may share it."""

    def __init__(self, array: StoredArray, low_memory: bool = False) -> None:
        self.array, self._checksums = array, dict[int, Vector]()
        size = array.shape[0] * array.row_bytes
        is_kept = may_stay(self, array.location, size, len(array.shards), low_memory)
        self._window = _Window(array, array.shards, self._checksums) if is_kept else None

    @property
    def chunks(self) -> tuple[Vector, Vector, int] | None:
        """Where all rows are kept at once: the bytes, each chunk's start, and the bits that number its rows.

        A start is below 0 until `locate` has checked the chunk.
        """
        window = self._window
        return (window.memory, window.chunk_starts, window.shift) if window else None

    def locate(self, rows: Vector) -> Iterator[Located]:
        if self._window:
            yield Located(slice(None), self._window.memory, self._window.starts(rows))
            return

        def in_shard(which: Vector) -> Located:
            shard = int(rows[which[0]] // self.array.shard_rows)
            window = _Window(self.array, range(shard, shard + 1), self._checksums)
            return Located(which, window.memory, window.starts(rows[which] - shard * self.array.shard_rows))

        yield from _over_shards(self.array, rows)(in_shard, group_indices(rows // self.array.shard_rows))

    def take(self, rows: Vector) -> Array:
        taken = np.empty((len(rows), *self.array.shape[1:]), self.array.dtype)
        for found in self.locate(rows):
            taken[found.which] = found.rows(self.array.shape[1:], self.array.dtype)
        return taken


def _over_shards(array: StoredArray, rows: Vector) -> Map:
    side_by_side = not array.location.local and len(array.shards) > 1 and len(rows) <= _FEW_ROWS
    return on_threads(_SHARDS_AT_ONCE if side_by_side else 1)


def take_rows(array: StoredArray, rows: Vector) -> Array:
    """The rows of these numbers. On a disk, one shard is in memory at a time."""
    if array.dtype == TEXT:
        return TextReader(array).take(rows)
    taken = np.empty((len(rows), *array.shape[1:]), array.dtype)

    def take(which: Vector) -> None:
        shard, within = int(rows[which[0]] // array.shard_rows), rows[which] % array.shard_rows
        if len(which) > array.chunks_in(shard) // 8:
            taken[which] = array.shard(shard)[within]
        else:
            window = _Window(array, range(shard, shard + 1), {})
            taken[which] = Located(which, window.memory, window.starts(within)).rows(
                array.shape[1:], array.dtype
            )

    by_shard = group_indices(rows // array.shard_rows)
    are_scattered = len(rows) * array.row_bytes < len(by_shard) * _SCATTERED_BYTES
    list(on_threads(_SHARDS_AT_ONCE if are_scattered and not array.location.local else 1)(take, by_shard))
    return taken


class _Window:
    """Room for consecutive shards, which is filled and checked chunk by chunk as rows are asked for."""

    def __init__(self, array: StoredArray, shards: range, checksums: dict[int, Vector]) -> None:
        self._array, self._shards, self._checksums = array, shards, checksums
        self._chunks, self._lock = array.chunks_in(0), ForkSafeLock()  # in a whole shard
        self._slot = whole_pages(self._chunks * array.stride)
        size, self._local = len(shards) * self._slot, array.location.local is not None
        self._filled = reserve(size) if self._local else np.empty(size, np.uint8)
        self.memory = read_only(self._filled)
        self._opened = set[int]()
        self.chunk_starts = np.full(len(shards) * self._chunks, -size - 1)  # below 0 until it is checked
        self.shift, self._row_bytes = array.chunk_rows.bit_length() - 1, array.row_bytes

    def starts(self, rows: Vector) -> Vector:
        """Where these rows, counted from the window's first, begin in `memory`."""
        chunks = rows >> self.shift
        starts = self.chunk_starts.take(chunks)
        if starts.min(initial=0) < 0:
            with self._lock:
                missing = np.unique(chunks[self.chunk_starts.take(chunks) < 0])
                by_shard = [missing[some] for some in group_indices(missing // self._chunks)]
                list(_over_shards(self._array, rows)(self._load, by_shard))
            starts = self.chunk_starts.take(chunks)
        return starts + (rows & (1 << self.shift) - 1) * self._row_bytes

    def _load(self, chunks: Vector) -> None:
        """Of one shard."""
        number, chunks = int(chunks[0] // self._chunks), chunks % self._chunks
        array, shard, first = self._array, self._shards[number], number * self._slot
        room = self._filled[first : first + array.chunks_in(shard) * array.stride].reshape(-1, array.stride)
        if self._local and shard not in self._opened:
            map_into(room.ravel(), array.object_of(shard))
            self._opened.add(shard)
        elif not self._local:
            whole = not (array.has_checksum_table or shard in self._checksums)
            self._fetch(shard, room, np.arange(len(room)) if whole else chunks)
        if shard not in self._checksums:
            self._checksums[shard] = self._verified_checksums(shard, room)
        shown, body = self.memory[first:].data, array.stride - CHECKSUM_BYTES
        for chunk in chunks.tolist():
            if checksum(shown[chunk * array.stride :][:body]) != self._checksums[shard][chunk]:
                raise damaged(array.object_of(shard), "does not match its checksum")
        self.chunk_starts[number * self._chunks + chunks] = first + chunks * array.stride

    def _fetch(self, shard: int, room: Array, chunks: Vector) -> None:
        """Only `chunks` are kept: the others may have been checked already, and be in use."""
        path, stride = self._array.object_of(shard), self._array.stride

        def fetch(some: Vector) -> None:
            data = stored_bytes(path, int(some[0]) * stride, int(some[-1] + 1) * stride)
            if len(data) != (some[-1] + 1 - some[0]) * stride:
                raise damaged(path, "is cut short")
            room[some] = np.frombuffer(data, np.uint8).reshape(-1, stride)[some - some[0]]

        stretches = np.split(chunks, np.flatnonzero(np.diff(chunks) > _BRIDGED_CHUNKS + 1) + 1)
        list(on_threads(min(_REQUESTS, len(stretches)))(fetch, stretches))

    def _verified_checksums(self, shard: int, room: Array) -> Vector:
        if self._array.has_checksum_table:
            checksums = bytes(
                stored_bytes(self._array.object_of(shard), room.size, room.size + len(room) * CHECKSUM_BYTES)
            )
        else:
            checksums = room[:, -CHECKSUM_BYTES:].tobytes()
        self._array.check_digest(shard, checksum(checksums))
        return np.frombuffer(checksums, "<u4")
