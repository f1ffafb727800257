"""Arrays and DataFrames that a Python program gives in place of files."""

import hashlib
import os
from collections.abc import Iterator, KeysView, ValuesView
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.checks import widened
from hch_core.errors import InputError
from hch_core.lazy import PickledBare, cached
from hch_storage.objects.location import Location, Place
from hch_storage.sources.columns import Deferred, Stored
from hch_storage.sources.entries import exact_entries
from hch_storage.sources.frames import Flaws, as_arrow, storable
from hch_storage.sources.refusals import converting, shown
from hch_storage.tables.columns import InMemoryColumn, all_pieces
from hch_storage.tables.table import Given, InMemory, Readable

_SMALL_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class InMemoryArray(InMemory):
    array: Stored = field(repr=False)

    def digest(self) -> str:
        total = hashlib.sha256(repr((self.array.shape, self.array.dtype)).encode())
        for piece in all_pieces(self.array):
            total.update(repr(piece.tolist()).encode() if piece.dtype == TEXT else piece.tobytes())
        return total.hexdigest()


class TableFile(NamedTuple):
    """A data file of a Delta or Iceberg table."""

    path: str
    mark: str
    rows: int  # live ones


@dataclass(frozen=True, eq=False)
class InMemoryTable(InMemory, PickledBare):
    """A DataFrame as Parquet, so that the rules for a file's columns serve it too."""

    parquet: Any = field(repr=False)  # an Arrow buffer
    flaws: Flaws = field(default_factory=dict)
    partitions: tuple[str, ...] = ()  # the columns that its files are sorted into folders by
    files: tuple[TableFile, ...] = ()  # that gave its rows, in their order

    @cached
    def file(self) -> Any:
        """For its schema and statistics. Threads that read rows each open their own."""
        from pyarrow import parquet

        return parquet.ParquetFile(self.parquet)

    @cached
    def small_batch(self) -> Any:
        """All its rows, read once, if they are few: each reading of Parquet would slow a small add."""
        names = self.column_names
        if len(self.parquet) > _SMALL_BYTES or len(set(names)) < len(names):
            return None
        batches = self.file.read(use_threads=False).to_batches()
        return batches[0] if len(batches) == 1 else None

    @cached
    def column_names(self) -> list[str]:
        return self.file.schema_arrow.names

    def digest(self) -> str:
        return hashlib.sha256(self.parquet).hexdigest()


def located(place: Place | InMemory) -> Readable:
    return place if isinstance(place, InMemory) else Location.of(place)


def path_or_data(argument: str, value: Any) -> Given:
    """What a public function was given for that argument."""
    if isinstance(value, str | os.PathLike | Location):
        return Location.of(value).url
    name = f"the {type(value).__name__} given as {argument}"
    if hasattr(value, "tocsr"):
        return InMemoryArray(name, Deferred(name, value.tocsr, value.shape, value.dtype))
    with converting(name):
        arrow, flaws = as_arrow(name, value) or (None, {})
        if hasattr(arrow, "schema"):
            return as_parquet(name, arrow, flaws)
        array = _as_array(name, value if arrow is None else _arrow_values(arrow))
    return InMemoryArray(name, InMemoryColumn(array))


def as_parquet(name: str, table: Any, flaws: Flaws) -> InMemoryTable:
    import pyarrow.parquet

    table, more_flaws = storable(table)
    file = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(table, file, compression="none", use_dictionary=False)
    return InMemoryTable(name, file.getvalue(), flaws | more_flaws)


def _arrow_values(column: Any) -> Any:
    """Arrow would give integers beside a null as floats, and has no NumPy type for a UUID or a decimal."""
    from pyarrow import types

    arrow_type = getattr(column.type, "storage_type", column.type)
    kinds = (
        types.is_integer,
        types.is_floating,
        types.is_list,
        types.is_large_list,
        types.is_fixed_size_list,
    )
    if any(is_kind(arrow_type) for is_kind in kinds) and not column.null_count:
        return column.to_numpy()
    return column.to_pylist()


def _as_array(name: str, value: Any) -> Array:
    if np.ma.is_masked(value):
        raise InputError(f"{name}: has masked entries. Fill them in, or leave their rows out.")
    if isinstance(value, Iterator | KeysView | ValuesView):
        value = list(value)
    array = widened(np.asarray(widened(value)))
    # NumPy would take NaN for the text "nan", and integers on both sides of 2^63 for floats.
    is_guessed = not hasattr(value, "dtype") and (array.dtype.kind in "SU" or _may_be_rounded(array))
    if array.dtype == object or is_guessed:
        return _from_objects(name, np.asarray(value, object))
    return array


def _may_be_rounded(array: Array) -> bool:
    is_column = array.ndim > 0 and array.size == len(array)
    return is_column and array.dtype.kind == "f" and bool((np.abs(array) >= 2**53).any())


def _from_objects(name: str, entries: Array) -> Array:
    """Text, numbers, or a column of vectors."""
    if not entries.ndim:
        raise InputError(f"{name}: is no array. Give a path, an array, a list or a DataFrame.")
    if (exact := exact_entries(entries.ravel().tolist())) is not None:
        return exact.reshape(entries.shape)
    is_text = isinstance(entries.flat[0], str | UUID)
    kind = str | UUID if is_text else Real | np.ndarray | list | tuple
    odd = next((place for place, entry in np.ndenumerate(entries) if not isinstance(entry, kind)), None)
    if odd is None and (array := widened(np.array(entries.tolist()))).dtype != object:
        return array
    row = odd[0] if odd else 0
    raise InputError(
        f"{name}: row {row:,} holds {shown(repr(entries[row]))}. Give each a value, all text or all numbers."
    )
