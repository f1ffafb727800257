"""Arrays and DataFrames that a Python program gives in place of files."""

import hashlib
import os
from dataclasses import dataclass, field
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_core.errors import InputError
from hch_storage.objects.location import Location, Place
from hch_storage.sources.columns import Deferred, Stored
from hch_storage.sources.refusals import shown
from hch_storage.tables.columns import InMemoryColumn, all_pieces
from hch_storage.tables.table import Given, InMemory, Readable


@dataclass(frozen=True, eq=False)
class InMemoryArray(InMemory):
    array: Stored = field(repr=False)

    def digest(self) -> str:
        total = hashlib.sha256(repr((self.array.shape, self.array.dtype)).encode())
        for piece in all_pieces(self.array):
            total.update(repr(piece.tolist()).encode() if piece.dtype == TEXT else piece.tobytes())
        return total.hexdigest()


@dataclass(frozen=True, eq=False)
class InMemoryTable(InMemory):
    """A DataFrame as Parquet, so that the rules for a file's columns serve it too."""

    parquet: Any = field(repr=False)  # an Arrow buffer

    def digest(self) -> str:
        return hashlib.sha256(self.parquet).hexdigest()


def located(place: Place | InMemory) -> Readable:
    return place if isinstance(place, InMemory) else Location.of(place)


def is_frame(value: Any) -> bool:
    """A table of pandas, Polars or Arrow."""
    return hasattr(value, "columns")


def path_or_data(argument: str, value: Any) -> Given:
    """What a public function was given for that argument."""
    if isinstance(value, str | os.PathLike | Location):
        return Location.of(value).url
    name = f"the {type(value).__name__} given as {argument}"
    if is_frame(value):
        return InMemoryTable(name, _as_parquet(name, value))
    if hasattr(value, "tocsr"):
        return InMemoryArray(name, Deferred(name, value.tocsr, value.shape, value.dtype))
    return InMemoryArray(name, InMemoryColumn(_as_array(name, value)))


def _as_parquet(name: str, frame: Any) -> Any:
    import pyarrow.parquet

    file = pyarrow.BufferOutputStream()
    try:
        pyarrow.parquet.write_table(pyarrow.table(frame), file, compression="none", use_dictionary=False)
    except (pyarrow.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{name}: has a column that Arrow cannot hold ({shown(str(error), 200)}). "
            "Give only the columns of vectors, ids and labels, each of one type."
        ) from error
    return file.getvalue()


def _as_array(name: str, value: Any) -> Array:
    if np.ma.is_masked(value):
        raise InputError(f"{name}: has masked entries. Fill them in, or leave their rows out.")
    try:
        array = np.asarray(value)
        if array.dtype == object or (array.dtype.kind in "SU" and not isinstance(value, np.ndarray)):
            array = _from_objects(name, np.asarray(value, object))  # numpy would take NaN for the text "nan"
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{name}: is no array ({shown(str(error), 200)}). Give rows of one length, in main memory."
        ) from error
    return array


def _from_objects(name: str, entries: Array) -> Array:
    """Text, numbers, or a column of vectors."""
    if not entries.ndim:
        raise InputError(f"{name}: is no array. Give a path, an array, a list or a DataFrame.")
    text = all(isinstance(first, str | UUID) for first in entries.flat[:1])
    kind = str | UUID if text else Real | np.ndarray | list | tuple
    odd = next((place for place, entry in np.ndenumerate(entries) if not isinstance(entry, kind)), None)
    if (
        odd is None
        and (array := entries.astype(TEXT) if text else np.array(entries.tolist())).dtype != object
    ):
        return array
    row = odd[0] if odd else 0
    raise InputError(
        f"{name}: row {row:,} holds {shown(repr(entries[row]))}. Give each a value, all text or all numbers."
    )
