"""Metadata: columns of numbers, text, booleans or dates beside the vectors, with nulls."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from hch_core.arrays import Array
from hch_storage.tables.columns import InMemoryColumn, Joined, piece_spans, read_all
from hch_storage.tables.lists import LIST_TRAITS
from hch_storage.tables.table import Nullable

DATE = np.dtype("datetime64[D]")
TIME = np.dtype("datetime64[us]")  # in UTC
LARGEST_WHOLE_FLOAT = 2**53  # beyond it, a float stands for several integers
ZONED = "zoned"  # its times came with a zone, and so are known to be in UTC
TRAITS = ("", ZONED, *LIST_TRAITS)  # where two meet in a column, the later holds
Metadata: TypeAlias = Mapping[
    str, Nullable | None
]  # None for a column without a value, and so without a type

_KINDS = {"b": "booleans", "i": "numbers", "u": "numbers", "f": "numbers", "M": "dates", "T": "text"}


def kind_of(dtype: np.dtype) -> str:
    """Types of one kind can stand in one column."""
    return _KINDS[dtype.kind]


def in_memory(values: Array, known: Array) -> Nullable:
    return Nullable(InMemoryColumn(values), InMemoryColumn(known))


@dataclass(frozen=True)
class Repeated:
    """A `Column` with the same value in every row."""

    value: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    seekable = True

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for span in piece_spans(self, start, stop):
            yield np.full(span.stop - span.start, self.value, self.dtype)


def constant(value: Any, dtype: np.dtype, rows: int) -> Nullable:
    """`value` is None for nulls."""
    filler = np.zeros(1, dtype)[0] if value is None else value
    return Nullable(Repeated(filler, (rows,), dtype), Repeated(value is not None, (rows,), np.dtype(bool)))


def joined_nullable(parts: Sequence[Nullable | None], counts: Sequence[int]) -> Nullable | None:
    """End to end. A part that is None has so many nulls."""
    first = next(filter(None, parts), None)
    if first is None:
        return None
    dtype = first.values.dtype
    whole = [part or constant(None, dtype, count) for part, count in zip(parts, counts, strict=True)]
    values, known = Joined(tuple(part.values for part in whole)), Joined(tuple(part.known for part in whole))
    trait, is_ranked = joint_trait(part.trait for part in whole), any(part.is_ranked for part in whole)
    return Nullable(values, known, trait=trait, is_ranked=is_ranked)


def joined_metadata_columns(
    names: Sequence[str], parts: Sequence[Sequence[Nullable | None]], counts: Sequence[int]
) -> Metadata:
    """Each part has so many rows, and a column for each name, or for the first few."""
    return {
        name: joined_nullable([part[number] if number < len(part) else None for part in parts], counts)
        for number, name in enumerate(names)
    }


def rows_of_nullable(column: Nullable, rows: Array) -> Nullable:
    return replace(in_memory(read_all(column.values)[rows], read_all(column.known)[rows]), trait=column.trait)


def joint_trait(traits: Iterable[str]) -> str:
    return max(traits, key=TRAITS.index)


def traits_of(metadata: Metadata) -> dict[str, str]:
    return {name: column.trait for name, column in metadata.items() if column and column.trait}
