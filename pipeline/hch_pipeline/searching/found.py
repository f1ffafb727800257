"""Hits in the making: what a task returns, and how those of several stretches merge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hch_core.arrays import Array, Vector


@dataclass(frozen=True)
class Found:
    """One entry for each hit, query after query, nearest first and ties by row."""

    query: Vector  # its place in the batch
    row: Vector  # its position in the run
    distance: Vector
    id: Array
    label: Array | None
    rescored: Vector | None = None  # where the hits are a shortlist: the distance that is to rank them

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(None if each[0] is None else np.concatenate(each) for each in columns))._ranked()  # type: ignore[arg-type]

    def where(self, chosen: Vector) -> Self:
        return type(self)(*(None if column is None else column[chosen] for column in vars(self).values()))  # type: ignore[arg-type]

    def first(self, k: int | None) -> Self:
        """Each query's nearest `k`; None is all."""
        if k is None or (counts := np.bincount(self.query)).max(initial=0) <= k:
            return self
        return self.where(np.arange(len(self.query)) - np.repeat(counts.cumsum() - counts, counts) < k)

    def reranked(self) -> Self:
        return (
            self if self.rescored is None else replace(self, distance=self.rescored, rescored=None)._ranked()
        )

    def _ranked(self) -> Self:
        return self.where(np.lexsort((self.row, self.distance, self.query)))
