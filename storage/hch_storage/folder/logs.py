"""A table that grows at its end, in a few files that never change: a run's deletions, or its edits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array, Arrays
from hch_core.lazy import PickledBare, cached
from hch_storage.folder.manifest import StoredFile
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.location import Location
from hch_storage.tables.columns import common_type


def merge_count(sizes: Sequence[int]) -> int:
    """How many of the last pieces become one, after the very last was appended.

    They merge as the digits of a binary counter carry. So n rows lie in at most log2(n) pieces, and a row is
    written again at most log2(n) times.
    """
    count, total = 1, sizes[-1]
    while count < len(sizes) and sizes[-count - 1].bit_length() <= total.bit_length():
        count += 1
        total += sizes[-count]
    return count


@dataclass(frozen=True, eq=False)
class LogPiece(PickledBare):
    root: Location
    file: StoredFile | None = None  # None until it is saved
    unsaved: Arrays | None = None

    @cached
    def columns(self) -> Arrays:
        return self.read() if self.unsaved is None else self.unsaved

    @property
    def rows(self) -> int:
        return self.file.rows if self.file else len(next(iter(self.columns.values())))

    def read(self) -> Arrays:
        assert self.file
        return read_arrays(self.root / self.file.path, self.file.checksum)

    def saved(self, target: Location) -> "LogPiece":
        file = StoredFile(target.path_from(self.root), write_arrays(target, self.columns), self.rows)
        return LogPiece(self.root, file)


@dataclass(frozen=True)
class Log:
    pieces: tuple[LogPiece, ...] = ()

    def __len__(self) -> int:
        return sum(piece.rows for piece in self.pieces)

    @property
    def files(self) -> tuple[StoredFile, ...]:
        return tuple(piece.file for piece in self.pieces if piece.file)

    def column(self, name: str) -> Array:
        columns: list = [piece.columns[name] for piece in self.pieces]
        if not columns:
            return np.empty(0, np.int64)
        dtype = common_type(columns)
        return np.concatenate([column.astype(dtype, copy=False) for column in columns])

    def appended(self, root: Location, **columns: Array) -> "Log":
        new = LogPiece(root, unsaved=columns)
        if not new.rows:
            return self
        pieces = (*self.pieces, new)
        count = merge_count([piece.rows for piece in pieces])
        merged = {name: Log(pieces[-count:]).column(name) for name in columns}
        return Log((*pieces[:-count], LogPiece(root, unsaved=merged)))

    def saved(self, new_file: Callable[[], Location]) -> "Log":
        return Log(tuple(piece if piece.file else piece.saved(new_file()) for piece in self.pieces))
