"""What every reader returns, whatever the format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self, TypeAlias

import numpy as np

from hch_core.arrays import Array
from hch_storage.objects.location import Location


@dataclass(frozen=True, eq=False)
class InMemory(ABC):
    """Stands where a file's `Location` would. Only this process can read it."""

    name: str

    def __str__(self) -> str:
        return self.name

    def absolute(self) -> Self:
        return self

    @abstractmethod
    def digest(self) -> str:
        """Of the content, as a file's checksum is."""


Given: TypeAlias = str | InMemory  # a path or URL, or data from a Python program
Readable: TypeAlias = Location | InMemory


class Column(Protocol):
    """An array in a file, read in pieces. It is cheap to send to a worker, and holds no open file.

    Vectors are (n, d) in their own numeric type. Labels are (n,) numbers or text, or an (n, classes)
    boolean matrix where a row can have several. Ids are (n,) int64 or text. Text is numpy's `StringDType`.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def seekable(self) -> bool:
        """Whether starting at a late row costs no more than starting at the first."""

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        """Rows `start` to `stop`, in order, in C-ordered pieces of at most a few tens of megabytes."""


@dataclass(frozen=True)
class Cells:
    """How a file spells values of metadata that have no type yet."""

    decimal: str = ""  # its mark
    are_quoted: bool = False  # as JSON's strings are: they may be dates, but no numbers and no nulls


@dataclass(frozen=True)
class Nullable:
    """An (n,) column of metadata. Where a row has no value, `values` has a stand-in."""

    values: Column
    known: Column  # of booleans
    cells: Cells | None = None  # while the values are text that may yet get another type
    trait: str = ""  # what its type does not tell; see `metadata.TRAITS`
    is_ranked: bool = False  # its texts came as categories with an order of their own


@dataclass(frozen=True)
class Table:
    """Vectors with their labels, ids and metadata, all of one length."""

    name: str  # for messages: the file, and the key within it; free of credentials
    vectors: Column
    labels: Column | None = None
    ids: Column | None = None
    column_names: tuple[str, ...] = ()  # of the vectors, where the file names every column
    metadata: Mapping[str, Nullable | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Source:
    """All that a file, or a set of files, holds."""

    rows: Table
    files: tuple[Readable, ...]  # everything that was read, for the fingerprint
    queries: Table | None = None  # the source's own test split
    neighbors: Column | None = None  # (queries, k) row numbers of the true neighbours, nearest first
    metric: str | None = None  # "cosine" or "euclidean", where the source names one
    holdout_per_class: int = 0  # queries per class that the literature holds out of this layout
    notes: tuple[str, ...] = ()  # what was set aside or inferred, for the user to see
    offered: tuple[str, ...] = ()  # the names of its columns or arrays
    shards: tuple[tuple[str, int], ...] = ()  # the name and rows of each file, if each can be read by itself


@dataclass(frozen=True)
class Wanted:
    """What a command needs of a source."""

    columns: tuple[str, ...] = ()  # the names of the columns that its model was trained on
    labels: bool = True  # else they are left unread, whole or not
    text_ids: bool = False  # the ids in a text file stay text, since they are to meet a run's that are
    hex_ids: bool = False  # its run's ids are 32 hex digits, so ids of 16 bytes are to be spelled alike
    metadata: tuple[str, ...] = ()  # columns that are no part of the vectors, where the file has them
    reads_metadata: bool = False  # else those are left unread
    partial_labels: bool = False  # a row without a label gets -1 or empty text, and is not refused
    types: Mapping[str, str] = field(default_factory=dict)  # of metadata, where --types names them

    def as_labels(self, names: Sequence[str]) -> list[str]:
        """Of columns named as labels are, those that may be taken for them without being chosen.

        One that is asked for as metadata serves only a training that needs labels, and has no others.
        """
        asked = {name.casefold() for name in self.metadata}
        others = [name for name in names if name.casefold() not in asked]
        return others or (list(names) if self.partial_labels else [])


EVERYTHING = Wanted()
