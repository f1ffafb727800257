"""The hits of a batch of queries, as tasks return them and files take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector


@dataclass(frozen=True)
class HitTable:
    """One entry for each hit: query after query, nearest first, and ties by row."""

    query: Vector  # its position in the batch
    row: Vector  # its position in the run
    distance: Vector
    id: Array
    label: Array | None
    rescored: Vector | None = None  # where the hits are a shortlist: the distance that is to rank them

    @staticmethod
    def merged(parts: Sequence["HitTable"]) -> "HitTable":
        """The hits of the same queries among different rows."""
        columns = {name: np.concatenate([vars(part)[name] for part in parts]) for name in parts[0]._columns}
        return replace(parts[0], **columns)._ranked()

    @property
    def rank(self) -> Vector:
        """From 1, within each query."""
        return 1 + np.arange(len(self.query)) - np.searchsorted(self.query, self.query)

    def where(self, chosen: Vector) -> "HitTable":
        return replace(self, **{name: column[chosen] for name, column in self._columns.items()})

    def first(self, k: int | None) -> "HitTable":
        """Each query's nearest `k`; None is all."""
        if k is None or np.bincount(self.query).max(initial=0) <= k:
            return self
        return self.where(self.rank <= k)

    def reranked(self) -> "HitTable":
        if self.rescored is None:
            return self
        return replace(self, distance=self.rescored, rescored=None)._ranked()

    @property
    def _columns(self) -> dict[str, Any]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def _ranked(self) -> "HitTable":
        return self.where(np.lexsort((self.row, self.distance, self.query)))
