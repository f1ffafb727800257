"""Fine codes as a large fragment stores them: list by list, so that a shortlist lies in few ranges.

A row's home is the lower-numbered of its lists. There it has a record: its number, and its fine code.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector, group_indices, spans
from hch_core.lazy import PickledBare, cached
from hch_core.numerics.threads import Result
from hch_storage.folder.list_files import Directory, blocks_file, check_files, checked_lists, in_few_requests
from hch_storage.objects.checksums import damaged
from hch_storage.objects.location import Location
from hch_storage.objects.row_reader import take_rows
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import piece_rows

HOMES = "lists.zarr"


def record_type(row_bytes: int) -> np.dtype:
    return np.dtype([("row", "<u4"), ("code", "u1", (row_bytes,))])


@dataclass(frozen=True, eq=False)
class GroupedCodes(PickledBare):
    """A `Column` in the order of the rows. Reading many rows takes a pass over nearly all the files."""

    location: Location
    row_bytes: int
    homes: StoredArray  # of each row
    directory_checksum: int
    dtype = np.dtype(np.uint8)
    seekable = True

    @classmethod
    def of(cls, location: Location, entry: dict[str, Any]) -> "GroupedCodes":
        homes = StoredArray.of(location / HOMES, entry["homes"])
        return cls(location, entry["row_bytes"], homes, entry["directory"])

    def entry(self) -> dict[str, Any]:
        return {
            "row_bytes": self.row_bytes,
            "homes": self.homes.entry(),
            "directory": self.directory_checksum,
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return self.homes.shape[0], self.row_bytes

    @cached
    def directory(self) -> Directory:
        return Directory.read(self.location, self.directory_checksum)

    @property
    def shards(self) -> range:
        return self.homes.shards

    def rows_of(self, shard: int) -> slice:
        return self.homes.rows_of(shard)

    def shard(self, shard: int) -> Array:
        return self.take(np.r_[self.rows_of(shard)])

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for span in spans(min(stop, self.shape[0]) - start, piece_rows(self.shape, self.dtype)):
            yield self.take(start + np.r_[span])

    def take(self, rows: Vector, homes: Vector | None = None) -> Array:
        """Only a few files are in memory at a time."""
        homes = take_rows(self.homes, rows) if homes is None else homes
        asked = {homes[which[0]]: which for which in group_indices(homes)}
        taken = np.empty((len(rows), self.row_bytes), self.dtype)

        def copy(line: int, records: Array) -> None:
            which = asked[self.directory.lists[line]]
            found = records.take(np.searchsorted(records["row"], rows[which]), mode="clip")
            if not np.array_equal(found["row"], rows[which]):
                raise damaged(self.location, "lacks a row in the list that should hold it")
            taken[which] = found["code"]

        self.visit(self.lines_of(homes), copy)
        return taken

    def lines_of(self, homes: Vector) -> Vector:
        """In the directory, once each and rising."""
        return np.searchsorted(self.directory.lists, np.unique(homes))

    def visit(self, lines: Vector, use: Callable[[int, Array], Result]) -> list[Result]:
        """Call `use`, on any thread, with each of these lines and its checked records."""
        directory, dtype = self.directory, record_type(self.row_bytes)

        def fetch(some: Vector) -> list[Result]:
            lists = checked_lists(self.file_of(some[0]), directory, some)
            return [use(line, np.frombuffer(data, dtype)) for line, data in zip(some, lists, strict=True)]

        results = in_few_requests(fetch, directory, lines, directory.files[lines], bool(self.location.local))
        return [result for some in results for result in some]

    def file_of(self, line: int) -> Location:
        return blocks_file(self.location, self.directory.files[line])

    def checks(self) -> list[Callable[[], object]]:
        """Together they read every file against its checksum."""
        shards = [partial(self.homes.shard, shard) for shard in self.homes.shards]
        return [self._check_files, self.homes.check_metadata, *shards]

    def _check_files(self) -> None:
        check_files(self.location, Directory.read(self.location, self.directory_checksum))
