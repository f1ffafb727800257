"""Building a run's index, the part of a new fragment, and one part from several."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.model.compact import CompactModel
from hch_core.numerics.threads import Map, on_threads
from hch_core.search.blocks import entries_of
from hch_core.search.keys import check_searchable
from hch_core.search.list_centres import ListCentres, ListFinder, chosen_lists, default_list_count
from hch_core.training.reserved import reserved_rows
from hch_storage.folder.dataset import store_column
from hch_storage.folder.decoded import DecodedRows
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.index_files import CENTRES, LISTS, HeldPart, IndexFiles, IndexPart
from hch_storage.folder.index_packing import pack_lists
from hch_storage.folder.index_routing import Census, NewPart, assign_rows, fit_centres, list_sizes
from hch_storage.folder.live_rows import LiveRows, between
from hch_storage.folder.names import INDEX, MODEL
from hch_storage.folder.publishing import Change
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import IndexSummary
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, all_pieces, read_all
from hch_storage.tables.table import Column


def build_index(
    reader: RunReader,
    path: Location,
    done: IndexSummary,
    run: Map,
    checkpoint: Callable[[IndexSummary], None] = lambda summary: None,
) -> IndexSummary:
    """One part of all the stored rows. It goes on from what is `done`: at first, only the options."""
    codes, model = Joined(tuple(part.stored for part in reader.codes)), reader.training.path / MODEL
    check_searchable(codes.shape[0])
    vectors: Column = Joined(tuple(part.stored for part in reader.vectors))
    if not reader.record.keeps_vectors:
        vectors = Joined(tuple(DecodedRows.of(reader.training, each) for each in reader.fragments))
    part = NewPart(path, model, vectors, codes)
    if done.centres is None:
        left_out = np.union1d(reader.removed, reader.rows_at(reserved_rows(reader.rows)))
        count = done.asked or max(default_list_count(reader.rows), 1)
        centres = fit_centres(part, count, left_out, reader.record.settings["seed"], run)
        digest = write_arrays(part.path / CENTRES, centres.arrays())
        checkpoint(done := replace(done, lists=len(centres.scales), centres=digest))
    if not done.parts:
        centres = ListCentres(**read_arrays(part.path / CENTRES, done.centres))
        lists, census = assign_rows(part, centres, done.spill, run)
        part.work.save("lists", **census._asdict())
        checkpoint(done := replace(done, parts=[{"lists": lists.entry()}]))
    if "directory" not in done.parts[0]:
        lists = StoredArray.of(part.path / LISTS, done.parts[0]["lists"])
        entry = _packed(part, lists, Census(**part.work.load("lists")), run)
        checkpoint(done := replace(done, parts=[entry | {"path": path.path_from(reader.root)}]))
    part.work.clear(run)
    return done


def new_index_folder(change: Change, reader: RunReader) -> Location:
    return change.new_folder(f"{reader.training.name}/{INDEX}")


def new_part(
    change: Change, reader: RunReader, fragment: Fragment, has_vectors: bool, run: Map
) -> IndexPart | HeldPart:
    """For an encoded fragment that is to follow the run's rows. They go into the same lists."""
    assert reader.index and fragment.codes
    model_file, vectors, index = reader.training.path / MODEL, fragment.data.vectors, reader.index
    rows: Column = vectors if has_vectors else DecodedRows.of(reader.training, fragment)
    check_searchable(reader.stored_rows + fragment.rows)
    if not fragment.path:
        return _held_part(reader, index, read_all(rows), read_all(fragment.codes))
    part = NewPart(new_index_folder(change, reader), model_file, rows, fragment.codes, reader.stored_rows)
    lists, census = assign_rows(part, index.centres(), index.summary.spill, run)
    entry = _packed(part, lists, census, run)
    part.work.location.remove()
    return IndexPart(part.path, entry)


def _held_part(reader: RunReader, index: IndexFiles, vectors: Array, codes: Array) -> HeldPart:
    model, centres = reader.model, index.centres()
    assert isinstance(model, CompactModel)
    rows, finder = model.normalizer(vectors), ListFinder.among_all(index.first_part.centre_floats)
    are_zero, cells = model.normalizer.are_zero(rows), model.cells_of(codes)
    lists, spreads = chosen_lists(rows, cells, are_zero, finder, centres.hosted, index.summary.spill)
    entries = entries_of(model, codes, reader.stored_rows + np.arange(len(codes)))
    entries["list"], entries["spill_list"] = lists.T
    misses = np.append(spreads, np.float32(0))[lists[:, 0]]
    return HeldPart(entries.view(np.uint8).reshape(len(entries), -1), misses)


def merged_part(
    change: Change, reader: RunReader, merged: Fragment, parts: Sequence[IndexPart | HeldPart], first_row: int
) -> IndexPart | HeldPart:
    """For a fragment that has the rows of these parts."""
    if not merged.path:
        return HeldPart.joined([part for part in parts if isinstance(part, HeldPart)])
    assert reader.index and merged.codes
    path, model_file = new_index_folder(change, reader), reader.training.path / MODEL
    part = NewPart(path, model_file, merged.data.vectors, merged.codes, first_row)
    lists = Joined(tuple(each.lists for each in parts))
    return IndexPart(path, _repacked(reader.index, part, lists, reader.index.spreads(parts)))


def vacuumed_index(change: Change, reader: RunReader, index: IndexFiles) -> IndexSummary:
    """One part of the live rows."""
    vectors, codes = Joined(tuple(reader.vectors)), Joined(tuple(reader.codes))
    part = NewPart(new_index_folder(change, reader), reader.training.path / MODEL, vectors, codes)
    live, first = [], 0
    for old in index.parts:
        live.append(LiveRows(old.lists, between(reader.removed, first, first + old.lists.shape[0])))
        first += old.lists.shape[0]
    write_arrays(part.path / CENTRES, index.centres().arrays())
    entry = _repacked(index, part, Joined(tuple(live)), index.spreads(index.parts))
    return replace(index.summary, parts=[entry | {"path": part.path.path_from(reader.root)}])


def _repacked(index: IndexFiles, part: NewPart, old_lists: Column, spreads: Vector) -> dict[str, Any]:
    """Each row keeps the lists that it had."""
    with index.naming_damage():
        lists = store_column(old_lists, part.path / LISTS, part.task_rows)
    sizes = list_sizes(np.empty(0, np.uint16), len(spreads))
    for piece in all_pieces(lists):
        sizes += list_sizes(piece, len(spreads))
    entry = _packed(part, lists, Census(sizes, spreads), on_threads())
    part.work.location.remove()
    return entry


def _packed(part: NewPart, lists: StoredArray, census: Census, run: Map) -> dict[str, Any]:
    digest, size = pack_lists(part, lists, census, run)
    return {"lists": lists.entry(), "directory": digest, "bytes": size}
