"""The `Index` of Hamming codes: it encodes the queries, and asks a `HammingIndex`."""

from copy import copy
from typing import Self

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.model.base import Model
from hch_core.search.hamming_index import HammingIndex
from hch_core.search.keys import check_searchable


class HammingSearch:
    def __init__(self, model: Model, codes: Codes) -> None:
        self._model = model
        self._index = HammingIndex(codes)

    def __len__(self) -> int:
        return self._index.allowed_count

    def search(
        self, vectors: Matrix, k: int, probe: int | None = None, n_jobs: int | None = None
    ) -> tuple[Matrix, Matrix]:
        return self._index.search(self._encoded(vectors, n_jobs), k, n_jobs)

    def shortlists(
        self, queries: Matrix, k: int, length: int, probe: int | None, n_jobs: int | None
    ) -> Matrix:
        check_searchable(len(self._index))
        distances, rows = self.search(queries, length, probe, n_jobs)
        return distances.astype(np.int64) << 32 | rows

    def search_radius(
        self, vectors: Matrix, radius: int, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        return self._index.search_radius(self._encoded(vectors, n_jobs), radius, n_jobs)

    def filtered(self, allowed: Vector) -> Self:
        filtered = copy(self)
        filtered._index = self._index.filtered(allowed)
        return filtered

    def extended(self, codes: Codes) -> Self:
        """An index of its own codes, and then these."""
        extended = copy(self)
        extended._index = HammingIndex.following(self._index, codes)
        return extended

    def _encoded(self, vectors: Matrix, n_jobs: int | None) -> Codes:
        return self._model.encode(self._model.checked_rows("queries", vectors), n_jobs)
