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
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import Column


@dataclass(frozen=True)
class Dataset:
    """What one source gave; docs/run-format.md lists the arrays."""

    arrays: dict[str, StoredArray]
    source_rows: int  # with those that were held out or skipped
    own_ids: bool  # else `ids` are source row numbers, or absent where those run on
    column_names: tuple[str, ...]
    metadata_names: tuple[str, ...] = ()  # the same in all parts of a run

    @property
    def vectors(self) -> StoredArray:
        return self.arrays["vectors"]

    @property
    def metadata(self) -> list[tuple[StoredArray, StoredArray] | None]:
        """The values of each column, and which are known; None where none is."""
        names = map(_array_names, range(len(self.metadata_names)))
        arrays = self.arrays
        return [(arrays[values], arrays[known]) if values in arrays else None for values, known in names]

    @classmethod
    def of(cls, location: Location, entry: dict[str, Any]) -> "Dataset":
        arrays = {name: StoredArray.of(location / name, array) for name, array in entry["arrays"].items()}
        names = tuple(entry["column_names"]), tuple(entry.get("metadata_names", ()))
        return cls(arrays, entry["source_rows"], entry["own_ids"], *names)

    def entry(self) -> dict[str, Any]:
        return vars(self) | {"arrays": {name: array.entry() for name, array in self.arrays.items()}}


def metadata_arrays(metadata: Metadata) -> dict[str, Column]:
    """Under the names that they are stored by, since a column's own may be anything."""
    arrays: dict[str, Column] = {}
    for number, column in enumerate(metadata.values()):
        if column:
            arrays.update(zip(_array_names(number), (column.values, column.known), strict=True))
    return arrays


def _array_names(number: int) -> tuple[str, str]:
    return f"metadata_{number}", f"metadata_{number}_known"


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
