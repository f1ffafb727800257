"""Ingested data: the Zarr group `data.zarr`, and the rows of a run across all that was added to it."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import Array
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import even_pieces
from hch_storage.tables.table import Column


@dataclass(frozen=True)
class Dataset:
    """What one source gave; docs/run-format.md lists the arrays."""

    arrays: dict[str, StoredArray]
    source_rows: int  # with those that were held out or skipped
    own_ids: (
        bool  # whether `ids` are the user's; else they are source row numbers, or absent where those run on
    )

    column_names: tuple[str, ...]

    @property
    def vectors(self) -> StoredArray:
        return self.arrays["vectors"]

    @classmethod
    def of(cls, location: Location, entry: dict[str, Any]) -> "Dataset":
        arrays = {name: StoredArray.of(location / name, array) for name, array in entry["arrays"].items()}
        return cls(arrays, entry["source_rows"], entry["own_ids"], tuple(entry["column_names"]))

    def entry(self) -> dict[str, Any]:
        return vars(self) | {"arrays": {name: array.entry() for name, array in self.arrays.items()}}


def store_column(column: Column, location: Location, shard_rows: int) -> StoredArray:
    target = StoredArray(location, column.shape, column.dtype, shard_rows)
    shards = enumerate(even_pieces(column, shard_rows))
    return target.completed([target.write_shard(*shard) for shard in shards])


def write_group(location: Location) -> None:
    (location / "zarr.json").write(json.dumps({"zarr_format": 3, "node_type": "group"}).encode())


@dataclass(frozen=True)
class RangeIds:
    """The ids of rows that have none: their numbers."""

    first: int
    count: int
    dtype = np.dtype(np.int64)
    seekable = True

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,)

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for first in range(start, stop, 1 << 20):
            yield self.first + np.arange(first, min(first + (1 << 20), stop))
