"""Exact distances to a run's stored vectors."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import Normalizer
from hch_core.search.exact import NO_QUERIES, Scoring, exact_keys
from hch_core.search.keys import NO_KEY, ROW_MASK, rows_of
from hch_storage.folder.live_rows import LiveRows
from hch_storage.objects.row_reader import RowReader


class ExactRows:
    """Reads only the rows that it is asked about. Positions count from `first`. Threads may share it."""

    def __init__(
        self, parts: list[LiveRows], normalizer: Normalizer, low_memory: bool = False, first: int = 0
    ) -> None:
        self._parts = [_Part(part, normalizer, low_memory) for part in parts]
        self._first = first
        is_plain = len(parts) == 1 and not first and not len(parts[0].removed)
        self._chunks = self._parts[0].reader.chunks if is_plain else None

    def rescored(self, queries: Matrix, keys: Matrix) -> Matrix:
        """The keys of the same rows, by their exact scores."""
        if queries.dtype != np.float32 or not queries.flags.c_contiguous:
            queries = np.ascontiguousarray(queries, np.promote_types(queries.dtype, np.float32))
        if self._chunks:  # one call does it all, once the rows' chunks have been checked
            found = exact_keys(*self._parts[0].scoring, *self._chunks, queries, NO_QUERIES, keys)
            if len(found):
                return found
        are_rows = (keys != NO_KEY).ravel()
        found = np.where(are_rows, rows_of(keys).ravel(), NO_KEY)
        positions = np.where(are_rows, found + self._first, -1)
        query_of = np.arange(len(queries)).repeat(keys.shape[1])
        for part in self._parts:
            if len(pairs := np.flatnonzero((positions >= 0) & (positions < part.rows))):
                found[pairs] |= part.scores(queries, query_of[pairs], positions[pairs])
            positions -= part.rows
        return found.reshape(keys.shape)


class _Part:
    def __init__(self, part: LiveRows, normalizer: Normalizer, low_memory: bool) -> None:
        self.rows = part.shape[0]
        self.reader = RowReader(part.stored, low_memory)
        self.scoring = Scoring.of(part.dtype, normalizer)
        self._gaps = part.removed - np.arange(len(part.removed))  # the position that follows each removed row

    def scores(self, queries: Matrix, query_of: Vector, positions: Vector) -> Vector:
        """As keys of row 0."""
        rows = positions + np.searchsorted(self._gaps, positions, side="right")
        scores = np.empty(len(rows), np.int64)
        for which, memory, starts in self.reader.locate(rows):
            each = np.arange(len(starts)).reshape(-1, 1)  # every row is a chunk of its own
            scores[which] = exact_keys(*self.scoring, memory, starts, 0, queries, query_of[which], each)[:, 0]
        return scores & ~ROW_MASK
