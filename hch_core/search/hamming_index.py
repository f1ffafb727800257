"""Exact search of binary codes by Hamming distance."""

from copy import copy
from typing import Self

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.checks import as_codes, whole_number
from hch_core.errors import InputError
from hch_core.numerics.threads import in_batches
from hch_core.search.bit_planes import TILE, TILE_GROUPS, BitPlanes, nearest_hits, words_of
from hch_core.search.multi_index import MultiIndex, key_fields
from hch_core.search.popcount import GROUP, as_words
from hch_core.search.scan import hits_within, split_hits

_BATCH = 512
_HEAP_WORK = 2000  # keeping one more result costs about as much as comparing so many words
_SCANS_PER_TABLE = 200  # building one hash table costs about as much as this many scans


class HammingIndex:
    """Exact search of packed codes by Hamming distance. Ties rank by row number.

    Args:
        codes: uint8 of shape (n, bytes), as `HCH.transform` gives them.

    Example:
        >>> import numpy as np
        >>> index = HammingIndex(np.uint8([[0b0000], [0b0111], [0b0001]]))
        >>> distances, rows = index.search(np.uint8([[0b0011]]), k=2)
        >>> distances.tolist(), rows.tolist()
        ([[1, 1]], [[1, 2]])
    """

    def __init__(self, codes: Codes) -> None:
        codes = as_codes("codes", codes)
        self._hold(BitPlanes.of(as_words(codes)), codes.shape[1])

    @classmethod
    def following(cls, earlier: "HammingIndex", codes: Codes) -> Self:
        """Of the codes of `earlier`, and then these."""
        index = cls.__new__(cls)
        index._hold(earlier._planes.extended(as_words(codes)), earlier._bytes)
        return index

    def _hold(self, planes: BitPlanes, code_bytes: int) -> None:
        self._planes, self._count, self._bytes = planes, planes.count, code_bytes
        self._allowed = _as_bits(np.ones(self._count, bool))
        self.allowed_count = self._count
        self._tables: tuple[int, MultiIndex] | None = None  # with the largest radius that it serves
        self._scans = 0

    def __len__(self) -> int:
        return self._count

    def filtered(self, allowed: Vector) -> Self:
        """An index of the same codes, which finds only the rows where `allowed` is true."""
        filtered = copy(self)
        filtered._allowed = _as_bits(allowed)
        filtered.allowed_count = int(np.count_nonzero(allowed))
        return filtered

    def search(self, queries: Codes, k: int = 10, n_jobs: int | None = None) -> tuple[Matrix, Matrix]:
        """Distances and row numbers of the `k` nearest codes, each (queries, min(k, n)), nearest first.

        `queries` are codes of shape (queries, bytes). `n_jobs` counts threads, by default one for each core.
        """
        k, words = min(whole_number("k", k, 1), self.allowed_count), self._words(queries)
        if not (k and len(words)):
            return split_hits(np.empty((len(words), k), np.int64))
        tiles = self._planes.tiles
        work = len(words) * (tiles.size + _HEAP_WORK * k)
        if len(words) == 1:  # it waits for memory, so the threads share the codes instead of the queries
            heaps = in_batches(lambda span: self._nearest(words, span, k), len(tiles), work, n_jobs)
            return split_hits(np.sort(np.hstack(heaps), axis=1)[:, :k])
        every = slice(0, len(tiles))
        heaps = in_batches(
            lambda span: self._nearest(words[span], every, k), len(words), work, n_jobs, _BATCH
        )
        return split_hits(np.sort(np.vstack(heaps), axis=1))

    def _nearest(self, words: Matrix, tiles: slice, k: int) -> Matrix:
        allowed = self._allowed[tiles.start * TILE_GROUPS : tiles.stop * TILE_GROUPS]
        return nearest_hits(self._planes.tiles[tiles], allowed, words, k) + tiles.start * TILE

    def search_radius(
        self, queries: Codes, radius: int, n_jobs: int | None = None
    ) -> tuple[Vector, Vector, Vector]:
        """`offsets`, `distances`, `ids`: query q's hits, nearest first, are at `offsets[q] : offsets[q + 1]`.

        A hit differs from its query in at most `radius` bits; the other arguments are those of `search`.
        Hash tables are built once the scans would have cost more than they do. The results are the same.
        """
        radius, words = min(whole_number("radius", radius, 0), 8 * self._bytes), self._words(queries)
        if tables := self._tables_for(radius, len(words)):
            groups, rows, (starts, stops) = tables.groups, tables.rows, tables.buckets(words, radius)
        else:
            groups, rows = self._planes.groups, np.empty(0, np.int64)
            starts = np.zeros((len(words), 1), np.int64)
            stops = starts + self._count

        def find(span: slice) -> tuple[Vector, Vector]:
            return hits_within(groups, rows, words[span], starts[span], stops[span], radius)

        work = words.shape[1] * (stops - starts).sum()
        hits, counts = zip(*in_batches(find, len(words), work, n_jobs, _BATCH), strict=True)
        offsets = np.concatenate([[0], *counts]).cumsum()
        distances, rows = split_hits(np.concatenate(hits))
        if self.allowed_count == self._count:
            return offsets, distances, rows
        kept = self._allowed[rows // GROUP] >> rows % GROUP & 1 == 1
        return np.append(0, kept.cumsum())[offsets], distances[kept], rows[kept]

    def _tables_for(self, radius: int, queries: int) -> MultiIndex | None:
        if (built := self._tables) and built[0] >= radius:
            return built[1]
        self._scans += queries
        if self._scans < _SCANS_PER_TABLE * (radius + 1):
            return None
        used = np.bitwise_or.reduce(self._planes.groups, axis=(0, 2))  # padding would make useless keys
        bits = int.from_bytes(used.tobytes(), "little").bit_length()
        if not (fields := key_fields(bits, self._count, radius)):
            return None
        self._tables = built = radius, MultiIndex(words_of(self._planes.groups, self._count), fields)
        return built[1]

    def _words(self, queries: Codes) -> Matrix:
        queries = as_codes("queries", np.atleast_2d(queries))
        if queries.shape[1] != self._bytes:
            raise InputError(
                f"queries: codes of {queries.shape[1]} bytes, but the index holds codes of {self._bytes}. "
                "Encode both with the same model."
            )
        return as_words(queries)


def _as_bits(allowed: Vector) -> Vector:
    return np.pad(np.packbits(allowed, bitorder="little"), (0, -len(allowed) % TILE // 8)).view("<i8")
