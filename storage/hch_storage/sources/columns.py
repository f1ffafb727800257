"""Columns as the readers first find them, and columns converted from those."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hch_core.arrays import Array
from hch_storage.sources.refusals import reading
from hch_storage.tables.columns import piece_spans
from hch_storage.tables.table import Column


class Stored(Column, Protocol):
    """An array as a file has it, before anything is known of its meaning."""

    def transposed(self) -> "Stored":
        """The same array with its axes reversed."""


@dataclass(frozen=True)
class Bundle:
    """The named arrays of one file. The only array of a format without names is under ""."""

    arrays: dict[str, Stored]
    distance: str | None = None  # the measure that the file names for its neighbours
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Deferred:
    """An array that a library can only load whole. A sparse one is made dense a piece at a time."""

    name: str
    load: Callable[[], Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    flipped: bool = False
    seekable = False

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.name):
            array = self.load()
            if sparse := hasattr(array, "tocsr"):
                if hasattr(array, "check_format"):
                    array.check_format()  # scipy's kernels trust the indices
                array = (array.T if self.flipped else array).tocsr()
            elif self.flipped:
                array = array.T
            for span in piece_spans(self, start, stop):
                piece = array[span].toarray() if sparse else array[span]
                yield piece.astype(self.dtype, order="C", casting="same_kind", copy=False)

    def transposed(self) -> "Deferred":
        return replace(self, shape=self.shape[::-1], flipped=not self.flipped)


@dataclass(frozen=True)
class Converted:
    """A column with `convert` applied to each piece, then shaped and typed as declared."""

    name: str
    source: Column
    shape: tuple[int, ...]
    dtype: np.dtype
    convert: Callable[[Array], Array] = np.asarray

    @property
    def seekable(self) -> bool:
        return self.source.seekable

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.name):
            for piece in self.source.pieces(start, stop):
                rows = self.convert(piece).reshape(len(piece), *self.shape[1:])
                yield rows.astype(self.dtype, order="C", copy=False)
