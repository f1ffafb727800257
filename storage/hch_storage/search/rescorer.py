"""Finer scores for the rows of shortlists, from a run's stored vectors or from its fine codes."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import Normalizer
from hch_core.model.fine import FineCoder
from hch_core.search.exact import NO_QUERIES, Scoring, StoredRows, exact_keys, form_of
from hch_core.search.fine import FineScoring, fine_keys
from hch_core.search.keys import NO_KEY, ROW_MASK, rows_of
from hch_core.search.lone import ScorerCalls, part_line
from hch_storage.folder.grouped_reader import GroupedReader
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.mapping import read_only
from hch_storage.objects.row_reader import RowReader

_ONE_CHUNK = np.zeros(1, np.int64), 32  # where it begins, and the bits that number its rows

RowSource = RowReader | GroupedReader | HeldArray
Parts = Sequence[RowSource]
Kernel = Callable[..., Matrix]  # `exact_keys` or `fine_keys`
ScoringFor = Callable[[np.dtype], tuple[Any, ...]]  # its first argument, for rows of that type


class Rescorer:
    """Reads only the rows that it is asked about. They count from `first`. Threads may share it."""

    def __init__(self, parts: Parts, kernel: Kernel, scoring_for: ScoringFor, first: int) -> None:
        self._parts: list[_Part] = []
        start = -first
        for part in _held_joined(parts):
            self._parts.append(_Part(part, start, kernel, scoring_for))
            start = self._parts[-1].stop

    @classmethod
    def exact(cls, vectors: Parts, normalizer: Normalizer, first: int = 0) -> "Rescorer":
        return cls(vectors, exact_keys, lambda dtype: Scoring.of(dtype, normalizer)[:], first)

    @classmethod
    def fine(cls, codes: Parts, coder: FineCoder, first: int = 0) -> "Rescorer":
        """It must be given the exact scores of the short codes."""
        scoring = FineScoring.of(coder)[:]
        return cls(codes, fine_keys, lambda dtype: scoring, first)

    def rescored(self, queries: Matrix, keys: Matrix) -> Matrix:
        """The keys of the same rows, by their finer scores."""
        if queries.dtype != np.float32 or not queries.flags.c_contiguous:
            queries = np.ascontiguousarray(queries, np.promote_types(queries.dtype, np.float32))
        for part in self._parts:
            keys = part.rescored(queries, keys)
        return keys

    def calls_for(self, query: Matrix) -> ScorerCalls | None:
        """They hold for as long as this lives. None unless all the rows are kept at hand."""
        lines = [part_line(each.kernel, each.scoring, each.kept, query) for each in self._parts if each.kept]
        if len(lines) < len(self._parts):
            return None
        return ScorerCalls(self._parts[0].scoring, np.array(lines, np.int64))


def _held_joined(parts: Parts) -> list[RowSource]:
    """Neighbouring small fragments as one, since each part costs a lone query a call."""
    joined: list[RowSource] = []
    for dtype, group in groupby(parts, lambda part: isinstance(part, HeldArray) and part.dtype.name):
        if dtype:
            joined.append(HeldArray(np.concatenate([part.values for part in group])))  # type: ignore[union-attr]
        else:
            joined += group
    return joined


class _Part:
    def __init__(self, rows: RowSource, start: int, kernel: Kernel, scoring_for: ScoringFor) -> None:
        chunks: tuple[Vector, Vector, int] | None
        if isinstance(rows, HeldArray):
            chunks = read_only(rows.values.reshape(-1).view(np.uint8)), *_ONE_CHUNK
            count, dtype = rows.shape[0], rows.dtype
        else:
            self._reader, chunks = rows, rows.chunks
            count, dtype = rows.array.shape[0], rows.array.dtype
        self.start, self.stop = start, start + count
        self.kernel, self.scoring, self._form = kernel, scoring_for(dtype), form_of(dtype)
        self.kept = (*chunks, self.start, self.stop, self._form) if chunks else None  # as `StoredRows`

    def rescored(self, queries: Matrix, keys: Matrix) -> Matrix:
        """The keys of its own rows get their finer scores, and the others stay."""
        if self.kept:  # one call does it all, once the rows' chunks have been checked
            found = self.kernel(self.scoring, self.kept, queries, NO_QUERIES, keys)
            if len(found):
                return found
        found, rows = keys.flatten(), rows_of(keys).ravel()
        pairs = np.flatnonzero((found != NO_KEY) & (rows >= self.start) & (rows < self.stop))
        for which, memory, starts in self._reader.locate(rows[pairs] - self.start) if len(pairs) else ():
            own = pairs[which]
            each = found[own] & ~ROW_MASK | np.arange(len(own))  # every row is a chunk of its own
            located = StoredRows(memory, starts, 0, 0, len(own), self._form)[:]
            scores = self.kernel(self.scoring, located, queries, own // keys.shape[1], each.reshape(-1, 1))
            found[own] = scores[:, 0] & ~ROW_MASK | rows[own]
        return found.reshape(keys.shape)
