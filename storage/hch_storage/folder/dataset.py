"""Ingested data: the arrays of one source, as a Zarr group."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from hch_core.arrays import Array, Vector
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import even_pieces
from hch_storage.tables.metadata import Metadata
from hch_storage.tables.table import Column

FragmentArray: TypeAlias = StoredArray | HeldArray


@dataclass(frozen=True)
class Dataset:
    """What one source gave; docs/run-format.md lists the arrays."""

    arrays: dict[str, FragmentArray]
    source_rows: int  # with those that were held out or skipped
    own_ids: bool  # else `ids` are source row numbers, or absent where those run on
    column_names: tuple[str, ...]
    metadata_names: tuple[str, ...] = ()  # the run's; it may since have gained more
    traits: dict[str, str] = field(default_factory=dict)  # of the metadata that has one

    @property
    def vectors(self) -> FragmentArray:
        return self.arrays["vectors"]

    def stored(self, name: str) -> StoredArray:
        """An array of a source that was ingested as Zarr, as a training's always is."""
        array = self.arrays[name]
        assert isinstance(array, StoredArray)
        return array

    @property
    def metadata(self) -> list[tuple[FragmentArray, FragmentArray] | None]:
        """The values of each column, and which are known; None where none is."""
        names = map(metadata_array_names, range(len(self.metadata_names)))
        arrays = self.arrays
        return [(arrays[values], arrays[known]) if values in arrays else None for values, known in names]

    @classmethod
    def of(cls, location: Location, entry: dict[str, Any]) -> "Dataset":
        arrays: dict[str, FragmentArray] = {
            name: StoredArray.of(location / name, array) for name, array in entry["arrays"].items()
        }
        names = tuple(entry["column_names"]), tuple(entry.get("metadata_names", ()))
        return cls(arrays, entry["source_rows"], entry["own_ids"], *names, entry.get("traits", {}))

    def entry(self) -> dict[str, Any]:
        """Of the arrays, only those that are Zarr."""
        stored = {name: array for name, array in self.arrays.items() if isinstance(array, StoredArray)}
        return vars(self) | {"arrays": {name: array.entry() for name, array in stored.items()}}


def metadata_arrays(metadata: Metadata) -> dict[str, Column]:
    """Under the names that they are stored by, since a column's own may be anything."""
    arrays: dict[str, Column] = {}
    for number, column in enumerate(metadata.values()):
        if column:
            arrays.update(zip(metadata_array_names(number), (column.values, column.known), strict=True))
    return arrays


def metadata_array_names(number: int) -> tuple[str, str]:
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

    def take(self, rows: Vector) -> Array:
        return self.first + rows
