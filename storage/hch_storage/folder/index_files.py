"""The files of a stored index; docs/run-format.md describes them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Vector, group_indices
from hch_core.errors import DamageError, InputError
from hch_core.search.list_centres import ListCentres
from hch_storage.folder.record import INDEX
from hch_storage.folder.summaries import IndexSummary
from hch_storage.objects.array_file import read_arrays
from hch_storage.objects.checksums import REMEDY, checksum, damaged, stored_bytes
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray

CENTRES = "centres.bin"
DIRECTORY = "directory.bin"
LISTS = "lists.zarr"


class Directory(NamedTuple):
    """A line for each list that has rows in a part. A file holds consecutive lists, end to end."""

    lists: Vector
    rows: Vector
    files: Vector  # the number of the first list in its file
    offsets: Vector  # there, in bytes
    lengths: Vector
    checksums: Vector
    spreads: Vector  # how far its rows lie from its centre at most


def blocks_file(part: Location, number: int) -> Location:
    return part / f"blocks-{number}.bin"


@dataclass(frozen=True)
class IndexPart:
    path: Location
    entry: dict[str, Any]

    @property
    def lists(self) -> StoredArray:
        """(rows, 2) uint16: each stored row's lists."""
        return StoredArray.of(self.path / LISTS, self.entry["lists"])

    def directory(self) -> Directory:
        return Directory(**read_arrays(self.path / DIRECTORY, self.entry["directory"]))

    def check_blocks(self) -> None:
        directory = self.directory()
        for lines in group_indices(directory.files):
            data = stored_bytes(file := blocks_file(self.path, directory.files[lines[0]]))
            for line in lines:
                check_list(file, data[directory.offsets[line] :][: directory.lengths[line]], directory, line)


def check_list(file: Location, data: memoryview, directory: Directory, line: int) -> None:
    if len(data) < directory.lengths[line]:
        raise damaged(file, "is cut short")
    if checksum(data) != directory.checksums[line]:
        raise damaged(file, "does not match its checksum")


@dataclass(frozen=True)
class IndexFiles:
    run: Location  # for messages
    path: Location  # of the run's files
    summary: IndexSummary

    def __post_init__(self) -> None:
        if self.summary.version > IndexSummary.version:
            raise InputError(f"{self.run}: its index has format version {self.summary.version}. Upgrade hch.")

    @property
    def parts(self) -> list[IndexPart]:
        return [IndexPart(self.path / INDEX / entry["name"], entry) for entry in self.summary.parts]

    def centres(self) -> ListCentres:
        with self.naming_damage():
            return ListCentres(**read_arrays(self.parts[0].path / CENTRES, self.summary.centres))

    def spreads(self, directories: list[Directory]) -> Vector:
        spreads = np.zeros(self.summary.lists + 1, np.float32)
        for directory in directories:
            np.maximum.at(spreads, directory.lists, directory.spreads)
        return spreads[:-1]

    def checks(self) -> list[Callable[[], object]]:
        """Together they read every file against its checksum."""
        checks: list[Callable[[], object]] = [self.centres]
        for part in self.parts:
            own = [part.check_blocks, part.lists.check_metadata]
            own += [partial(part.lists.shard, shard) for shard in part.lists.shards]  # type: ignore[misc]
            checks += [partial(self._check, check) for check in own]
        return checks

    def _check(self, check: Callable[[], object]) -> None:
        with self.naming_damage():
            check()

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        """The index can be made again from the rest of the run."""
        try:
            yield
        except DamageError as error:
            if not str(error).startswith(str(self.path / INDEX)):
                raise
            raise DamageError(
                f"{str(error).removesuffix(REMEDY)}. The run's index is damaged: "
                f"build it again with `hch index {self.run}`."
            ) from None
