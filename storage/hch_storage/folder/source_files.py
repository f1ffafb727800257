"""The files of a version's source, and the stored rows that each gave, for a sync to compare."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hch_core.arrays import TEXT, Arrays, Matrix, Vector

WHOLE = "*"  # in the place of a name, where a source can only be read as a whole


class SourceFile(NamedTuple):
    size: int = 0
    stamp: str = ""  # its times, by which it is known without being read
    mark: str = ""  # its digest, or its store's checksum
    rows: int = 0  # with those that were skipped or held out


@dataclass(frozen=True, eq=False)
class SourceFiles:
    place: str  # without credentials; empty for data in memory
    files: Mapping[str, SourceFile]  # by their names within it, in their order
    ranges: Matrix  # sorted lines of a first stored row, the row after the last, and the number of their file

    @classmethod
    def in_order(cls, place: str, files: Mapping[str, SourceFile], counts: Collection[int]) -> "SourceFiles":
        """Each gave so many of the first stored rows."""
        edges = np.cumsum([0, *counts])
        return cls(place, files, np.column_stack([edges[:-1], edges[1:], np.arange(len(counts))]))

    @property
    def stored_rows(self) -> int:
        return int((self.ranges[:, 1] - self.ranges[:, 0]).sum())

    def rows_of(self, names: Collection[str]) -> Vector:
        """Sorted."""
        numbers = [number for number, name in enumerate(self.files) if name in names]
        own = self.ranges[np.isin(self.ranges[:, 2], numbers)]
        counts = own[:, 1] - own[:, 0]
        return np.repeat(own[:, 1] - counts.cumsum(), counts) + np.arange(counts.sum())

    def after(
        self, place: str, files: Mapping[str, SourceFile], read: Collection[str], rows: Vector, owners: Vector
    ) -> "SourceFiles":
        """With these `files`. Those that were `read` gave the `rows`, each by the number of its file."""
        numbers = {name: number for number, name in enumerate(files) if name not in read}
        kept = self.ranges.copy()
        kept[:, 2] = np.array([numbers.get(name, -1) for name in self.files], np.int64)[kept[:, 2]]
        ranges = np.concatenate([kept[kept[:, 2] >= 0], as_ranges(rows, owners)])
        return SourceFiles(place, files, ranges[np.argsort(ranges[:, 0], kind="stable")])

    def without(self, removed: Vector) -> "SourceFiles":
        """Once these sorted rows are erased, and the others have moved up."""
        ranges = self.ranges.copy()
        ranges[:, :2] -= np.searchsorted(removed, ranges[:, :2])
        return replace(self, ranges=ranges)

    def arrays(self) -> Arrays:
        arrays = {"names": np.array(list(self.files), TEXT), "place": np.array([self.place], TEXT)}
        for name, default in SourceFile._field_defaults.items():
            facts = [getattr(file, name) for file in self.files.values()]
            arrays[name] = np.array(facts, TEXT if default == "" else np.int64)
        return arrays | {"ranges": self.ranges[self.ranges[:, 0] < self.ranges[:, 1]]}

    @classmethod
    def of(cls, arrays: Arrays) -> "SourceFiles":
        facts = map(SourceFile, *(arrays[name].tolist() for name in SourceFile._fields))
        return cls(
            arrays["place"][0], dict(zip(arrays["names"].tolist(), facts, strict=True)), arrays["ranges"]
        )


def as_ranges(rows: Vector, owners: Vector) -> Matrix:
    order = np.argsort(rows)
    rows, owners = rows[order], owners[order]
    firsts = np.flatnonzero((np.diff(rows, prepend=-2) != 1) | (np.diff(owners, prepend=-1) != 0))
    counts = np.diff(firsts, append=len(rows))
    return np.column_stack([rows[firsts], rows[firsts] + counts, owners[firsts]]).astype(np.int64)


def are_within(ranges: Matrix, rows: Vector) -> Vector:
    return np.searchsorted(ranges[:, :2].ravel(), rows, "right") % 2 == 1
