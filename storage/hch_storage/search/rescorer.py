"""Finer scores for the rows of shortlists, from a run's stored vectors or from its fine codes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import Normalizer
from hch_core.model.fine import FineCoder
from hch_core.search.exact import NO_QUERIES, Scoring, exact_keys
from hch_core.search.fine import FineScoring, fine_keys
from hch_core.search.keys import NO_KEY, ROW_MASK, rows_of
from hch_storage.folder.grouped_reader import GroupedReader
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.mapping import read_only
from hch_storage.objects.row_reader import RowReader

_ONE_CHUNK = np.zeros(1, np.int64), 32  # where it begins, and the bits that number its rows

RowSource = RowReader | GroupedReader | HeldArray
Parts = Sequence[RowSource]
Kernel = Callable[..., Matrix]  # `exact_keys` or `fine_keys`, with its scoring given


class Rescorer:
    """Reads only the rows that it is asked about. They count from `first`. Threads may share it."""

    def __init__(self, parts: Parts, kernel_for: Callable[[np.dtype], Kernel], first: int) -> None:
        self._parts: list[_Part] = []
        start = -first
        for part in _held_joined(parts):
            self._parts.append(_Part(part, start, kernel_for))
            start = self._parts[-1].stop

    @classmethod
    def exact(cls, vectors: Parts, normalizer: Normalizer, first: int = 0) -> "Rescorer":
        return cls(vectors, lambda dtype: partial(exact_keys, *Scoring.of(dtype, normalizer)), first)

    @classmethod
    def fine(cls, codes: Parts, coder: FineCoder, first: int = 0) -> "Rescorer":
        """It must be given the exact scores of the short codes."""
        kernel = partial(fine_keys, *FineScoring.of(coder))
        return cls(codes, lambda dtype: kernel, first)

    def rescored(self, queries: Matrix, keys: Matrix) -> Matrix:
        """The keys of the same rows, by their finer scores."""
        if queries.dtype != np.float32 or not queries.flags.c_contiguous:
            queries = np.ascontiguousarray(queries, np.promote_types(queries.dtype, np.float32))
        for part in self._parts:
            keys = part.rescored(queries, keys)
        return keys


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
    def __init__(self, rows: RowSource, start: int, kernel_for: Callable[[np.dtype], Kernel]) -> None:
        self._chunks: tuple[Vector, Vector, int] | None
        if isinstance(rows, HeldArray):
            self._chunks = read_only(rows.values.reshape(-1).view(np.uint8)), *_ONE_CHUNK
            count, dtype = rows.shape[0], rows.dtype
        else:
            self._reader, self._chunks = rows, rows.chunks
            count, dtype = rows.array.shape[0], rows.array.dtype
        self.start, self.stop = start, start + count
        self._kernel = kernel_for(dtype)

    def rescored(self, queries: Matrix, keys: Matrix) -> Matrix:
        """The keys of its own rows get their finer scores, and the others stay."""
        if self._chunks:  # one call does it all, once the rows' chunks have been checked
            found = self._kernel(*self._chunks, self.start, self.stop, queries, NO_QUERIES, keys)
            if len(found):
                return found
        found, rows = keys.flatten(), rows_of(keys).ravel()
        pairs = np.flatnonzero((found != NO_KEY) & (rows >= self.start) & (rows < self.stop))
        for which, memory, starts in self._reader.locate(rows[pairs] - self.start) if len(pairs) else ():
            own = pairs[which]
            each = found[own] & ~ROW_MASK | np.arange(len(own))  # every row is a chunk of its own
            scores = self._kernel(
                memory, starts, 0, 0, len(own), queries, own // keys.shape[1], each.reshape(-1, 1)
            )
            found[own] = scores[:, 0] & ~ROW_MASK | rows[own]
        return found.reshape(keys.shape)
