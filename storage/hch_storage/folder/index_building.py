"""Building a run's index, adding a part to it, and rewriting it in a vacuum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hch_core.arrays import Array, rows_before_removal, spans
from hch_core.model.compact import CompactModel
from hch_core.numerics.threads import Map, on_threads
from hch_core.search.keys import check_searchable
from hch_core.search.list_centres import ListCentres, default_list_count
from hch_core.training.reserved import reserved_rows
from hch_storage.folder.dataset import store_column
from hch_storage.folder.index_files import CENTRES, LISTS, IndexFiles
from hch_storage.folder.index_packing import pack_lists
from hch_storage.folder.index_routing import Census, NewPart, assign_rows, fit_centres, list_sizes
from hch_storage.folder.live_rows import LiveRows, between
from hch_storage.folder.model_file import read_model
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import INDEX, MODEL
from hch_storage.folder.summaries import IndexSummary
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import Joined, all_pieces
from hch_storage.tables.table import Column


def build_index(
    reader: RunReader,
    name: str,
    done: IndexSummary,
    run: Map,
    checkpoint: Callable[[IndexSummary], None] = lambda summary: None,
) -> IndexSummary:
    """One part of all the stored rows. It goes on from what is `done`: at first, only the options."""
    codes, model = Joined(tuple(part.stored for part in reader.codes)), reader.path / MODEL
    check_searchable(codes.shape[0])
    vectors: Column = Joined(tuple(part.stored for part in reader.vectors))
    if not reader.record.keeps_vectors:
        vectors = _Decoded(model, codes, vectors.shape)
    part = NewPart(reader.path / INDEX / name, model, vectors, codes)
    if done.centres is None:
        left_out = np.union1d(reader.removed, rows_before_removal(reserved_rows(reader.rows), reader.removed))
        count = done.asked or max(default_list_count(reader.rows), 1)
        centres = fit_centres(part, count, left_out, reader.record.settings["seed"], run)
        digest = write_arrays(part.path / CENTRES, centres.arrays())
        checkpoint(done := replace(done, lists=len(centres.scales), centres=digest))
    if not done.parts:
        centres = ListCentres(**read_arrays(part.path / CENTRES, done.centres))
        lists, census = assign_rows(part, centres, done.spill, run)
        part.work.save("lists", **census._asdict())
        checkpoint(done := replace(done, parts=[{"name": name, "lists": lists.entry()}]))
    if "directory" not in done.parts[0]:
        lists = StoredArray.of(part.path / LISTS, done.parts[0]["lists"])
        entry = _packed(part, lists, Census(**part.work.load("lists")), run)
        checkpoint(done := replace(done, parts=[entry]))
    part.work.clear(run)
    return done


def extended_index(index: IndexFiles, name: str, vectors: Column, codes: Column) -> IndexSummary:
    """With one more part, of rows that are being added. They go into the same lists."""
    first = sum(part.lists.shape[0] for part in index.parts)
    check_searchable(first + codes.shape[0])
    part = NewPart(index.path / INDEX / name, index.path / MODEL, vectors, codes, first)
    lists, census = assign_rows(part, index.centres(), index.summary.spill, on_threads())
    entry = _packed(part, lists, census, on_threads())
    part.work.location.remove()
    return replace(index.summary, parts=[*index.summary.parts, entry])


def vacuumed_index(reader: RunReader, index: IndexFiles, path: Location) -> IndexSummary:
    """One part in the new run at `path`, in which each row that is left has the lists that it had."""
    vectors, codes = Joined(tuple(reader.vectors)), Joined(tuple(reader.codes))
    part = NewPart(path / INDEX / index.parts[0].path.name, reader.path / MODEL, vectors, codes)
    live, first = [], 0
    for old in index.parts:
        live.append(LiveRows(old.lists, between(reader.removed, first, first + old.lists.shape[0])))
        first += old.lists.shape[0]
    with index.naming_damage():
        write_arrays(part.path / CENTRES, index.centres().arrays())
        spreads = index.spreads([old.directory() for old in index.parts])
        lists = store_column(Joined(tuple(live)), part.path / LISTS, part.task_rows)
    sizes = list_sizes(np.empty(0, np.uint16), len(spreads))
    for piece in all_pieces(lists):
        sizes += list_sizes(piece, len(spreads))
    entry = _packed(part, lists, Census(sizes, spreads), on_threads())
    part.work.location.remove()
    return replace(index.summary, parts=[entry])


def _packed(part: NewPart, lists: StoredArray, census: Census, run: Map) -> dict[str, Any]:
    digest, size = pack_lists(part, lists, census, run)
    return {"name": part.path.name, "lists": lists.entry(), "directory": digest, "bytes": size}


@dataclass(frozen=True)
class _Decoded:
    """A `Column` that stands in for vectors that were not kept."""

    model: Location
    codes: Column
    shape: tuple[int, ...]
    dtype = np.dtype(np.float32)
    seekable = True

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        model = read_model(self.model)
        assert isinstance(model, CompactModel)
        for codes in self.codes.pieces(start, stop):
            yield from (model.decode(codes[span]) for span in spans(len(codes), model.tile_rows))
