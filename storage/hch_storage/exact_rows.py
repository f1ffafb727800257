"""Exact distances to a run's stored vectors."""

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.method.normalizing import Normalizer
from hch_core.search.rescoring import exact_distances, exact_queries
from hch_storage.objects.row_reader import Located, RowReader
from hch_storage.objects.stored_array import StoredArray

_WIDENED_BYTES = 1 << 18


class ExactRows:
    """Reads only the rows that it is asked about. Threads may share it."""

    def __init__(self, parts: list[StoredArray], normalizer: Normalizer) -> None:
        self._readers, self._normalizer = [RowReader(part) for part in parts], normalizer

    def distances(self, queries: Matrix, shortlists: Matrix) -> Matrix:
        """Squared, as between normalized rows, from each query to the rows at its shortlist's positions."""
        rows, query_of = shortlists.ravel(), np.arange(len(queries)).repeat(shortlists.shape[1])
        if len(self._readers) == 1:
            return self._within(self._readers[0], queries, query_of, rows).reshape(shortlists.shape)
        squares, first = np.empty(len(rows), np.float32), 0
        for reader in self._readers:
            pairs = np.flatnonzero((rows >= first) & (rows < first + reader.array.shape[0]))
            squares[pairs] = self._within(reader, queries, query_of[pairs], rows[pairs] - first)
            first += reader.array.shape[0]
        return squares.reshape(shortlists.shape)

    def _within(self, reader: RowReader, queries: Matrix, query_of: Vector, rows: Vector) -> Vector:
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
