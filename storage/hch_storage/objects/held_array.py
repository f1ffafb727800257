"""An array of a small fragment, which is read whole and then stands where a `StoredArray` would."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hch_core.arrays import Array, Vector


@dataclass(frozen=True, eq=False)
class HeldArray:
    """It is one shard, and its own reader of single rows."""

    values: Array = field(repr=False)
    seekable = True
    shards = range(1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def rows_of(self, shard: int) -> slice:
        return slice(0, len(self.values))

    def shard(self, shard: int) -> Array:
        return self.values.copy()

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        yield self.values[start:stop].copy()

    def take(self, rows: Vector) -> Array:
        return self.values[rows]
