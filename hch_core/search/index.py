"""What every index offers, and the index for a model."""

from typing import Protocol, Self

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.search.compact_index import CompactIndex
from hch_core.search.hamming_search import HammingSearch


class Index(Protocol):
    """A model's codes, searched with float queries. Ties rank by row number, and threads may share it."""

    def __len__(self) -> int:
        """The rows that it may find."""

    def search(
        self, vectors: Matrix, k: int, probe: int | None = None, n_jobs: int | None = None
    ) -> tuple[Matrix, Matrix]:
        """Distances and row numbers of each query's nearest `k`, or of as many as there are."""

    def shortlists(
        self, queries: Matrix, k: int, length: int, probe: int | None, n_jobs: int | None
    ) -> Matrix:
        """The nearest `length` as keys (`keys.py`) in no order, for a batch of checked queries.

        Where the probed lists hold fewer, all but the `k` that are needed may be NO_KEY.
        """

    def search_radius(
        self, vectors: Matrix, radius: int, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        """As `HammingIndex.search_radius`, after `Model.require_hamming`."""

    def filtered(self, allowed: Vector) -> Self:
        """An index of the same codes, which finds only the rows where `allowed` is true."""


def index_for(model: Model, codes: Codes, n_jobs: int | None = None) -> Index:
    if isinstance(model, CompactModel):
        return CompactIndex(model, codes, n_jobs)
    return HammingSearch(model, codes)
