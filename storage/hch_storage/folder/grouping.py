"""Bringing fine codes from the order of the rows into that of the lists, and back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.numerics.threads import Map
from hch_core.search.blocks import NO_LIST
from hch_storage.folder.grouped import HOMES, GroupedCodes, record_type
from hch_storage.folder.list_files import Directory, write_lists
from hch_storage.folder.names import FINE
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.folder.shuffling import Shuffle
from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, read_span
from hch_storage.tables.table import Column

_FILES_PER_TASK = 8


def with_grouped_fine(change: Change, reader: RunReader, run: Map) -> RunReader:
    """For a version whose index is complete. Fine codes that lie in the order of the rows are stored anew."""
    fragments = list(reader.fragments)
    for number, fragment in enumerate(fragments):
        if isinstance(fragment.fine, StoredArray):
            fine = grouped(fragment.fine, reader, reader.firsts[number], _new_folder(change, reader), run)
            fragments[number] = replace(fragment, fine=fine, file=None)
    return replace(reader, fragments=tuple(fragments)) if reader.training.fine else reader


def with_ungrouped_fine(change: Change, reader: RunReader, run: Map) -> RunReader:
    """For work that reads all the rows in order. It is not to be published so."""
    return ungrouped_into(lambda number: _new_folder(change, reader), reader, run)


def ungrouped_into(folder_for: Callable[[int], Location], reader: RunReader, run: Map) -> RunReader:
    """`folder_for` is given a fragment's number."""
    fragments = list(reader.fragments)
    for number, fragment in enumerate(fragments):
        if isinstance(fragment.fine, GroupedCodes):
            fine = _ungrouped(fragment.fine, folder_for(number), run)
            fragments[number] = replace(fragment, fine=fine)
    return replace(reader, fragments=tuple(fragments)) if reader.training.fine else reader


def _new_folder(change: Change, reader: RunReader) -> Location:
    return change.new_folder(f"{reader.training.name}/{FINE}")


def grouped(fine: StoredArray, reader: RunReader, first_row: int, path: Location, run: Map) -> GroupedCodes:
    """The fine codes of the stored rows from `first_row` on, by the lists that the reader's index gives."""
    assert reader.index
    lists = Joined(tuple(part.lists for part in reader.index.parts))
    homes = StoredArray(path / HOMES, fine.shape[:1], np.dtype(np.uint16), fine.shard_rows)
    digests, sizes = [], np.zeros(NO_LIST, np.int64)
    for digest, numbers, counts in run(partial(_store_homes, lists, first_row, homes), homes.shards):
        digests.append(digest)
        sizes[numbers] += counts
    homes = homes.completed(digests)
    dtype = np.dtype([("list", "<u2"), ("record", record_type(fine.shape[1]))])
    shuffle = Shuffle(ArrayFolder(path / "work"), dtype, "list")
    with_homes = partial(_with_homes, fine, homes, dtype)
    written = shuffle(
        with_homes, shuffle.stretches(fine.shape[0]), shuffle.even_tasks(sizes), partial(_pack, path), run
    )
    shuffle.work.clear(run)
    return GroupedCodes(path, fine.shape[1], homes, Directory.of(written).write(path))


def _store_homes(lists: Column, first_row: int, homes: StoredArray, shard: int) -> tuple[int, Vector, Vector]:
    """Returns the shard's digest, the lists that are homes there, and of how many rows."""
    span = homes.rows_of(shard)
    own = read_span(lists, slice(first_row + span.start, first_row + span.stop)).min(axis=1)
    numbers, counts = np.unique(own, return_counts=True)
    return homes.write_shard(shard, own), numbers, counts.astype(np.int32)


def _with_homes(fine: StoredArray, homes: StoredArray, dtype: np.dtype, span: slice) -> Array:
    sent = np.empty(span.stop - span.start, dtype)
    sent["list"] = read_span(homes, span)
    sent["record"]["row"], sent["record"]["code"] = np.r_[span], read_span(fine, span)
    return sent


def _pack(path: Location, received: Array) -> Matrix:
    records = received["record"].take(np.argsort(received["list"], kind="stable"))
    numbers, counts = np.unique(received["list"], return_counts=True)
    edges = np.append(0, counts.cumsum()) * records.itemsize
    return write_lists(path, records.view(np.uint8), numbers, counts, edges)


def _ungrouped(codes: GroupedCodes, path: Location, run: Map) -> StoredArray:
    fine = StoredArray(path, codes.shape, codes.dtype, codes.homes.shard_rows)
    shuffle = Shuffle(ArrayFolder(path / "work"), record_type(codes.row_bytes), "row", fine.shard_rows)
    files = codes.directory.by_file()
    stretches = [np.concatenate(files[span]) for span in spans(len(files), _FILES_PER_TASK)]
    task_of = shuffle.even_tasks(np.full(max(len(fine.shards), 1), fine.shard_rows))
    results = shuffle(partial(_records, codes), stretches, task_of, partial(_store_shards, fine), run)
    shuffle.work.clear(run)
    return fine.completed([digest for digests in results for digest in digests])


def _records(codes: GroupedCodes, lines: Vector) -> Array:
    return np.concatenate(codes.visit(lines, lambda line, records: records))


def _store_shards(fine: StoredArray, records: Array) -> list[int]:
    """From all the records of some consecutive shards."""
    codes = records["code"][np.argsort(records["row"])]
    first = int(records["row"].min()) // fine.shard_rows
    stretches = enumerate(spans(len(codes), fine.shard_rows), first)
    return [fine.write_shard(shard, codes[span]) for shard, span in stretches]
