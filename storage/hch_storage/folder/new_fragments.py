"""Storing a fragment's rows: in memory if they are few, to be saved in one object, and else as Zarr."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hch_core.arrays import TEXT
from hch_core.numerics.threads import Map, on_threads
from hch_core.training.job import shard_rows
from hch_storage.folder.dataset import Dataset, FragmentArray, store_column, write_group
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.id_index import ID_INDEX, StoredIdIndex
from hch_storage.folder.names import CODES, FINE, FRAGMENTS
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.folder.removal import ARRAY
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.layout import remove_own
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_all
from hch_storage.tables.table import Column

_SMALL_ROWS = 4096
_SMALL_BYTES = 4 << 20


def may_be_small(vectors: Column) -> bool:
    rows, columns = vectors.shape
    return rows <= _SMALL_ROWS and rows * columns * vectors.dtype.itemsize <= _SMALL_BYTES


def stored_rows(
    change: Change,
    like: Dataset,
    columns: Mapping[str, Column],
    keeps_vectors: bool = True,
    as_zarr: bool = False,
) -> Fragment:
    """A fragment without codes, of arrays by their stored names, with the other facts of `like`."""
    columns, vectors = dict(columns), columns["vectors"]
    if not keeps_vectors:
        del columns["vectors"]
    size, path = shard_rows(vectors.shape[1]), None
    arrays = None if as_zarr or not may_be_small(vectors) else _held(columns)
    if arrays is None:
        path = change.new_folder(FRAGMENTS)
        arrays = {name: store_column(column, path / name, size) for name, column in columns.items()}
        write_group(path)
    if not keeps_vectors:
        arrays["vectors"] = _shape_only(vectors, path or change.root)
    data = replace(like, arrays=arrays)
    return Fragment(data, path, id_index=index_ids(data, path, on_threads()) if path else None)


def index_ids(data: Dataset, path: Location, run: Map) -> int | None:
    """Store the index of its ids, if it has any. Returns the checksum."""
    ids = data.arrays.get("ids")
    return StoredIdIndex.built(ids, path / ID_INDEX, run).checksum if ids else None


def with_copied_codes(
    change: Change, reader: RunReader, fragment: Fragment, codes_in: Callable[[str], Column]
) -> Fragment:
    """`codes_in(name)` gives its rows of the array "codes" or "fine". They get the form that it has."""

    def stored(name: str) -> FragmentArray:
        if not fragment.path:
            return HeldArray(read_all(codes_in(name)))
        size = shard_rows(fragment.data.vectors.shape[1])
        return store_column(codes_in(name), new_codes_folder(change, reader, name), size)

    return replace(fragment, codes=stored(CODES), fine=stored(FINE) if reader.training.fine else None)


def new_codes_folder(change: Change, reader: RunReader, name: str = CODES) -> Location:
    return change.new_folder(f"{reader.training.name}/{name}")


def without_vectors(change: Change, fragment: Fragment) -> Fragment:
    """For a new fragment, once it is encoded and indexed."""
    if fragment.path:
        remove_own(fragment.path, {"vectors": ARRAY})
    vectors = _shape_only(fragment.data.vectors, fragment.path or change.root)
    return replace(fragment, data=replace(fragment.data, arrays=fragment.data.arrays | {"vectors": vectors}))


def _shape_only(vectors: Column, path: Location) -> StoredArray:
    """An array that was never written."""
    return StoredArray(path / "vectors", vectors.shape, vectors.dtype, shard_rows(vectors.shape[1]))


def _held(columns: Mapping[str, Column]) -> dict[str, FragmentArray] | None:
    """None if their texts make them too large."""
    values = {name: read_all(column) for name, column in columns.items()}
    characters = sum(int(np.strings.str_len(each).sum()) for each in values.values() if each.dtype == TEXT)
    return {name: HeldArray(each) for name, each in values.items()} if characters <= _SMALL_BYTES else None
