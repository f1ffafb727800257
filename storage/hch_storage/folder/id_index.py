"""Finding a fragment's rows by id, without reading all its ids.

An entry is `the CRC32 of an id's text << 32 | its row`. The entries of each segment of the rows are sorted,
and cut into buckets by their first bits. Ids may share a hash, so a row that is found is only a candidate.
"""

import re
from bisect import bisect_left
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol
from zlib import crc32

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, spans
from hch_core.lazy import PickledBare, cached
from hch_core.numerics.threads import Map
from hch_storage.objects.array_file import (
    read_arrays,
    read_between,
    read_end_to_end,
    write_arrays,
    write_end_to_end,
)
from hch_storage.objects.location import Location
from hch_storage.tables.columns import numbered_pieces
from hch_storage.tables.table import Column

ID_INDEX = "id_index"
_EDGES = "edges.bin"
_SEGMENT_ROWS = 1 << 21  # that one task sorts
_BUCKET_ROWS = 4096
_HASHED_ROWS = 1 << 16  # at a time
_FEW_IDS = 16  # are looked up one by one
_ROW_MASK = 0xFFFFFFFF
_PLAIN_NUMBER = re.compile(r"0|[1-9][0-9]{0,18}")


class IdLookup(Protocol):
    def candidates(self, ids: Collection[str]) -> list[int]:
        """Rows, among which are all that have one of these ids."""


@dataclass(frozen=True)
class NumberLookup:
    """For rows whose ids count up from `first`."""

    first: int
    count: int

    def candidates(self, ids: Collection[str]) -> list[int]:
        rows = (int(text) - self.first for text in ids if _PLAIN_NUMBER.fullmatch(text))
        return [row for row in rows if 0 <= row < self.count]


class HeldIdIndex:
    """Made in memory, for a small fragment or one of an older run."""

    def __init__(self, ids: Column) -> None:
        self._entries = memoryview(_sorted_entries(ids, slice(0, ids.shape[0])).data)

    def candidates(self, ids: Collection[str]) -> list[int]:
        if len(ids) > _FEW_IDS:
            return _rows_among(np.asarray(self._entries), _hashes(ids)).tolist()
        return [row for text in ids for row in _rows_in(self._entries, crc32(text.encode()))]


@dataclass(frozen=True, eq=False)
class StoredIdIndex(PickledBare):
    """A file for each segment, and one with the edges of their buckets, which are read as needed."""

    path: Location
    checksum: int  # of the edges' file

    @classmethod
    def built(cls, ids: Column, path: Location, run: Map) -> "StoredIdIndex":
        segments = list(spans(ids.shape[0], _SEGMENT_ROWS))
        bits = (min(ids.shape[0], _SEGMENT_ROWS) // _BUCKET_ROWS).bit_length()
        edges = list(run(partial(_store_segment, ids, path, bits), segments))
        table = np.array(edges, np.int64).reshape(len(segments), (1 << bits) + 1)
        return cls(path, write_arrays(path / _EDGES, {"edges": table}))

    def candidates(self, ids: Collection[str]) -> list[int]:
        (segments, edge_count), found = self._edges.shape, []
        if len(ids) > max(_FEW_IDS, edge_count // 2):  # they would meet most of the buckets
            keys = _hashes(ids)
            for segment, entries in enumerate(self._segments):
                found += (segment * _SEGMENT_ROWS + _rows_among(entries, keys)).tolist()
            return found
        for text in ids:
            key = crc32(text.encode())
            bucket = key * (edge_count - 1) >> 32
            for segment in range(segments):
                rows = _rows_in(self._bucket(segment, bucket), key)
                found += [segment * _SEGMENT_ROWS + row for row in rows]
        return found

    def check(self) -> None:
        """Read all of it against its checksums."""
        for segment, edges in enumerate(read_arrays(self.path / _EDGES, self.checksum)["edges"]):
            for bucket in range(len(edges) - 1):
                self._read(segment, bucket)

    @cached
    def _edges(self) -> Array:
        return read_arrays(self.path / _EDGES, self.checksum)["edges"]

    @cached
    def _segments(self) -> list[Vector]:
        files = (_segment_file(self.path, segment) for segment in range(len(self._edges)))
        each = map(read_end_to_end, files, self._edges)
        return [np.concatenate([bucket["entries"] for bucket in buckets]) for buckets in each]

    @cached
    def _buckets(self) -> dict[tuple[int, int], memoryview]:
        return {}

    def _bucket(self, segment: int, bucket: int) -> memoryview:
        if (segment, bucket) not in self._buckets:
            self._buckets[segment, bucket] = self._read(segment, bucket).copy().data
        return self._buckets[segment, bucket]

    def _read(self, segment: int, bucket: int) -> Vector:
        start, stop = self._edges[segment, bucket : bucket + 2].tolist()
        return read_between(_segment_file(self.path, segment), start, stop)["entries"]


def _segment_file(path: Location, segment: int) -> Location:
    return path / f"segment-{segment}.bin"


def _store_segment(ids: Column, path: Location, bits: int, span: slice) -> Vector:
    entries = _sorted_entries(ids, span)
    least_of_later = np.arange(1, 1 << bits, dtype=np.uint64) << np.uint64(64 - bits)
    buckets = np.split(entries, np.searchsorted(entries, least_of_later))
    file = _segment_file(path, span.start // _SEGMENT_ROWS)
    return write_end_to_end(file, [{"entries": bucket} for bucket in buckets], durable=True)


def _sorted_entries(ids: Column, span: slice) -> Vector:
    entries = np.arange(span.stop - span.start, dtype=np.uint64)
    for first, piece in numbered_pieces(ids, span):
        own = entries[first - span.start :]
        for some in spans(len(piece), _HASHED_ROWS):
            own[some] |= _hashes(piece[some].tolist()) << np.uint64(32)
    entries.sort()
    return entries


def _hashes(ids: Iterable[Any]) -> Vector:
    return np.fromiter(map(crc32, map(str.encode, map(str, ids))), np.uint64)


def _rows_in(entries: memoryview, key: int) -> list[int]:
    rows, position = [], bisect_left(entries, key << 32)
    while position < len(entries) and entries[position] >> 32 == key:
        rows.append(entries[position] & _ROW_MASK)
        position += 1
    return rows


def _rows_among(entries: Vector, keys: Vector) -> Vector:
    """As `_rows_in`, for many keys at once."""
    least = np.sort(keys) << np.uint64(32)
    starts, stops = (
        np.searchsorted(entries, least),
        np.searchsorted(entries, least | np.uint64(_ROW_MASK), "right"),
    )
    counts = stops - starts
    places = np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum())
    return (entries[places] & np.uint64(_ROW_MASK)).astype(np.int64)


def scan_for_ids(ids: Column, wanted: Array) -> tuple[Vector, Array]:
    """For many `wanted`, one pass over all ids is quicker. Returns the rows that have one, and their ids."""
    texts = set(wanted.tolist()) if wanted.dtype == TEXT else None
    ordered = np.unique(wanted) if texts is None else wanted
    rows, found_ids = [np.empty(0, np.int64)], [wanted[:0]]
    for first, piece in numbered_pieces(ids, slice(0, ids.shape[0] if len(wanted) else 0)):
        piece = piece.astype(wanted.dtype, copy=False)
        if texts is None:
            found = ordered.take(np.searchsorted(ordered, piece), mode="clip") == piece
        else:
            found = np.fromiter(map(texts.__contains__, piece.tolist()), bool, len(piece))
        rows.append(first + np.flatnonzero(found))
        found_ids.append(piece[found])
    return np.concatenate(rows), np.concatenate(found_ids)
