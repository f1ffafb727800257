"""Exact distances to a run's stored vectors."""

import numpy as np

from hch_core.arrays import Matrix, Vector, rows_before_removal, spans
from hch_core.method.normalizing import Normalizer
from hch_core.search.rescoring import exact_distances, exact_queries
from hch_storage.folder.live_rows import LiveRows
from hch_storage.objects.row_reader import Located, RowReader
from hch_storage.objects.stored_array import StoredArray

_WIDENED_BYTES = 1 << 18


class ExactRows:
    """Reads only the rows that it is asked about. Threads may share it."""

    def __init__(self, parts: list[LiveRows], normalizer: Normalizer, low_memory: bool = False) -> None:
        self._parts, self._normalizer = parts, normalizer
        self._readers = [RowReader(part.stored, low_memory) for part in parts]
        self._places = [_places(part) if len(part.removed) and not low_memory else None for part in parts]

    def scores(self, queries: Matrix, shortlists: Matrix) -> Matrix:
        """Squared, as between normalized rows, from each query to the rows at its shortlist's positions."""
        rows, query_of = shortlists.ravel(), np.arange(len(queries)).repeat(shortlists.shape[1])
        if len(self._parts) == 1:
            return self._within(0, queries, query_of, rows).reshape(shortlists.shape)
        squares, first = np.empty(len(rows), np.float32), 0
        for number, part in enumerate(self._parts):
            pairs = np.flatnonzero((rows >= first) & (rows < first + part.shape[0]))
            squares[pairs] = self._within(number, queries, query_of[pairs], rows[pairs] - first)
            first += part.shape[0]
        return squares.reshape(shortlists.shape)

    def _within(self, number: int, queries: Matrix, query_of: Vector, rows: Vector) -> Vector:
        reader, places = self._readers[number], self._places[number]
        rows = (
            rows_before_removal(rows, self._parts[number].removed)
            if places is None
            else places[rows].astype(np.int64)
        )
        array, squares = reader.array, np.empty(len(rows), np.float32)
        queries = exact_queries(queries, array.dtype, self._normalizer)
        for found in reader.locate(rows):
            asking = query_of[found.which]
            if array.dtype == np.float16:
                squares[found.which] = self._widened(array, found, queries, asking)
            else:
                stored = np.dtype(np.uint8) if array.dtype == bool else array.dtype
                squares[found.which] = exact_distances(
                    found.memory, found.starts, stored, queries, asking, self._normalizer
                )
        return squares

    def _widened(self, array: StoredArray, found: Located, queries: Matrix, asking: Vector) -> Vector:
        """Kernels cannot read float16."""
        squares = np.empty(len(asking), np.float32)
        for span in spans(len(asking), _WIDENED_BYTES // array.row_bytes + 1):
            rows = found._replace(starts=found.starts[span]).rows(array).astype(np.float32)
            memory, starts = rows.ravel().view(np.uint8), np.arange(len(rows)) * rows.strides[0]
            squares[span] = exact_distances(
                memory, starts, rows.dtype, queries, asking[span], self._normalizer
            )
        return squares


def _places(part: LiveRows) -> Vector:
    """Each kept row's place in the stored array."""
    count = part.stored.shape[0]
    return np.delete(np.arange(count, dtype=np.min_scalar_type(count)), part.removed)
