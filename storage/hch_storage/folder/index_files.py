"""The files of a stored index; docs/run-format.md describes them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hch_core.arrays import Arrays, Matrix, Vector
from hch_core.errors import DamageError, InputError
from hch_core.lazy import PickledBare, cached
from hch_core.search.list_centres import ListCentres
from hch_core.search.routing import RoutedCentres
from hch_storage.folder.list_files import Directory, check_files
from hch_storage.folder.summaries import IndexSummary
from hch_storage.objects.array_file import read_arrays
from hch_storage.objects.checksums import REMEDY
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray

CENTRES = "centres.bin"
LISTS = "lists.zarr"


@dataclass(frozen=True, eq=False)
class IndexPart(PickledBare):
    """The lists of some consecutive rows, packed for the scan. Versions share it, with what it has loaded."""

    path: Location
    entry: dict[str, Any]
    centres_checksum: int | None = None  # in the first part, which holds them

    @cached
    def lists(self) -> StoredArray:
        """(rows, 2) uint16: each row's lists."""
        return StoredArray.of(self.path / LISTS, self.entry["lists"])

    @property
    def size(self) -> int:
        """In bytes."""
        return self.entry["bytes"] + self.lists.shape[0] * self.lists.row_bytes

    @cached
    def centres(self) -> ListCentres:
        return self.read_centres()

    @cached
    def centre_floats(self) -> Matrix:
        return self.centres.floats

    @cached
    def routed(self) -> RoutedCentres:
        return RoutedCentres.of(self.centre_floats, self.centres.integers.dtype.type)

    @cached
    def directory(self) -> Directory:
        return self._read_directory()

    @cached
    def checked(self) -> Vector:
        """For each line of the directory, whether its list has been tested against its checksum."""
        return np.zeros(len(self.directory.lists), bool)

    def spreads(self) -> tuple[Vector, Vector]:
        """Some lists, and how far a row lies from the centre of each."""
        return self.directory.lists, self.directory.spreads

    def read_centres(self) -> ListCentres:
        return ListCentres(**read_arrays(self.path / CENTRES, self.centres_checksum))

    def check_blocks(self) -> None:
        check_files(self.path, self._read_directory())

    def _read_directory(self) -> Directory:
        return Directory.read(self.path, self.entry["directory"])


@dataclass(frozen=True, eq=False)
class HeldPart:
    """The part of a small fragment. It is kept unpacked, since its blocks would be mostly padding."""

    entries: Matrix  # the bytes of each row's `entry_type`, which begin with its two lists
    misses: Vector  # for each row, a distance from its first list's centre that it does not exceed

    @classmethod
    def joined(cls, parts: Sequence["HeldPart"]) -> "HeldPart":
        entries, misses = zip(*((part.entries, part.misses) for part in parts), strict=True)
        return cls(np.concatenate(entries), np.concatenate(misses))

    @property
    def lists(self) -> HeldArray:
        return HeldArray(self.entries.view(np.uint16)[:, :2])

    @property
    def size(self) -> int:
        return self.entries.nbytes + self.misses.nbytes

    def spreads(self) -> tuple[Vector, Vector]:
        return self.lists.values[:, 0], self.misses

    def arrays(self) -> Arrays:
        return {"entries": self.entries, "misses": self.misses}


@dataclass(frozen=True)
class IndexFiles:
    run: Location  # for messages
    summary: IndexSummary
    first_part: IndexPart
    later_parts: Sequence[IndexPart | HeldPart]

    def __post_init__(self) -> None:
        if self.summary.version > IndexSummary.version:
            raise InputError(f"{self.run}: its index has format version {self.summary.version}. Upgrade hch.")

    @property
    def parts(self) -> list[IndexPart | HeldPart]:
        """In the order of their rows."""
        return [self.first_part, *self.later_parts]

    def centres(self) -> ListCentres:
        with self.naming_damage():
            return self.first_part.centres

    def spreads(self, parts: Sequence[IndexPart | HeldPart]) -> Vector:
        """For each list, how far the rows of these parts lie from its centre at most."""
        spreads = np.zeros(self.summary.lists + 1, np.float32)
        with self.naming_damage():
            for part in parts:
                np.maximum.at(spreads, *part.spreads())
        return spreads[:-1]

    def checks(self) -> list[Callable[[], object]]:
        """Together they read every file against its checksum."""
        checks: list[Callable[[], object]] = [self.first_part.read_centres]
        for part in self.parts:
            if isinstance(part, IndexPart):
                checks += [part.check_blocks, part.lists.check_metadata]
                checks += [partial(part.lists.shard, shard) for shard in part.lists.shards]
        return [partial(self._check, check) for check in checks]

    def _check(self, check: Callable[[], object]) -> None:
        with self.naming_damage():
            check()

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        """The index can be made again from the rest of the run."""
        try:
            yield
        except DamageError as error:
            if not any(
                str(error).startswith(str(part.path)) for part in self.parts if isinstance(part, IndexPart)
            ):
                raise
            raise DamageError(
                f"{str(error).removesuffix(REMEDY)}. The run's index is damaged: "
                f"build it again with `hch index {self.run}`."
            ) from None
