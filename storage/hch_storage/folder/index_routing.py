"""Building an index, first half: k-means on a sample gives the lists, and each row gets its own."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.model.compact import CompactModel
from hch_core.numerics.kmeans import first_centres, moved_centres, sums_by_centre
from hch_core.numerics.threads import Map
from hch_core.search.list_centres import ListCentres, chosen_lists, near_together, nearest_lists, on_sphere
from hch_core.training.job import Piece, batches, shard_rows
from hch_storage.folder.index_files import LISTS
from hch_storage.folder.live_rows import between
from hch_storage.folder.model_file import read_model
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_span
from hch_storage.tables.table import Column

_SAMPLE_PER_LIST = 64
_SEEDS_PER_LIST = 2  # some rows are the same
_ROUNDS = 6


@dataclass(frozen=True)
class NewPart:
    """The rows that a part of the index is to hold, and where it grows."""

    path: Location
    model: Location
    vectors: Column
    codes: Column
    first: int = 0  # the number of its first row among the run's stored rows

    @property
    def task_rows(self) -> int:
        return 2 * shard_rows(self.vectors.shape[1])

    def read_model(self) -> CompactModel:
        model = read_model(self.model)
        assert isinstance(model, CompactModel)
        return model

    def work(self, name: str) -> Location:
        """A file that the finished part does not keep."""
        return self.path / f"work/{name}.bin"


def fit_centres(part: NewPart, count: int, left_out: Vector, seed: int, run: Map) -> ListCentres:
    """At most `count`, fitted to none of the sorted rows `left_out`."""
    rows, model = part.vectors.shape[0], part.read_model()
    tasks = [(span, between(left_out, span.start, span.stop)) for span in spans(rows, part.task_rows)]
    pieces, seeds = zip(*run(partial(_draw_sample, part, count / max(rows, 1), seed), tasks), strict=True)
    if not sum(piece.rows for piece in pieces):
        return ListCentres.of(np.zeros((1, part.vectors.shape[1]), np.float32))
    centres = near_together(first_centres(np.concatenate(seeds), count, np.random.default_rng(seed)))
    groups = batches([piece for piece in pieces if piece.rows], part.task_rows)
    for number in range(_ROUNDS):
        write_arrays(file := part.work(f"centres-{number}"), {"centres": centres}, durable=False)
        sums, counts = np.zeros(centres.shape), np.zeros(len(centres), np.int64)
        for more_sums, more_counts in run(partial(_sum_sample, part, file), groups):
            sums += more_sums
            counts += more_counts
        centres = on_sphere(moved_centres(centres, sums, counts), model.normalizer)
    fitted = ListCentres.of(centres)
    if model.cell_count == 1:
        return fitted
    write_arrays(file := part.work("centres"), {"centres": fitted.floats}, durable=False)
    counts = np.zeros((len(centres), model.cell_count), np.int32)
    for lists, cells in run(partial(_locate_sample, part, file), groups):
        np.add.at(counts, (lists, cells), 1)
    return fitted.hosting(counts)


def _draw_sample(
    part: NewPart, lists_per_row: float, seed: int, task: tuple[slice, Vector]
) -> tuple[Piece, Matrix]:
    """Save a sample of some rows, and return a few of them to start the centres from."""
    span, left_out = task
    rows, model = read_span(part.vectors, span), part.read_model()
    chosen = np.random.default_rng([seed, span.start]).permutation(np.delete(np.arange(len(rows)), left_out))
    chosen = chosen[: int(_SAMPLE_PER_LIST * lists_per_row * len(rows)) + 1]
    sample, cells = model.normalizer(rows[chosen]), model.cells_of(read_span(part.codes, span)[chosen])
    are_kept = ~model.normalizer.are_zero(sample)
    sample, name = sample[are_kept], f"sample-{span.start}"
    write_arrays(part.work(name), {"rows": sample, "cells": cells[are_kept]}, durable=False)
    return Piece(name, len(sample)), sample[: int(_SEEDS_PER_LIST * lists_per_row * len(rows)) + 1].copy()


def _sum_sample(part: NewPart, file: Location, pieces: list[Piece]) -> tuple[Matrix, Vector]:
    rows = np.concatenate([read_arrays(part.work(piece.name))["rows"] for piece in pieces])
    centres = read_arrays(file)["centres"]
    sums, counts = sums_by_centre(rows, nearest_lists(rows, centres, 1)[:, 0], len(centres))
    return sums.astype(np.float32), counts


def _locate_sample(part: NewPart, file: Location, pieces: list[Piece]) -> tuple[Vector, Vector]:
    """Each row's nearest list, and its cell."""
    saved = [read_arrays(part.work(piece.name)) for piece in pieces]
    rows, cells = (np.concatenate([each[name] for each in saved]) for name in ("rows", "cells"))
    return nearest_lists(rows, read_arrays(file)["centres"], 1)[:, 0].astype(np.uint16), cells


def assign_rows(part: NewPart, centres: Location, spill: bool, run: Map) -> tuple[StoredArray, Vector]:
    """Store each row's lists. Also returns the lists' spreads."""
    lists = StoredArray(part.path / LISTS, (part.vectors.shape[0], 2), np.dtype(np.uint16), part.task_rows)
    digests, spreads = [], np.zeros(len(read_arrays(centres)["scales"]), np.float32)
    for digest, more in run(partial(_assign_shard, part, centres, spill, lists), lists.shards):
        digests.append(digest)
        spreads = np.maximum(spreads, more)
    return lists.completed(digests), spreads


def _assign_shard(
    part: NewPart, centres: Location, spill: bool, lists: StoredArray, shard: int
) -> tuple[int, Vector]:
    model, span = part.read_model(), lists.rows_of(shard)
    rows, cells = model.normalizer(read_span(part.vectors, span)), model.cells_of(read_span(part.codes, span))
    fitted = ListCentres(**read_arrays(centres))
    chosen, spreads = chosen_lists(rows, cells, model.normalizer.are_zero(rows), fitted, spill)
    return lists.write_shard(shard, chosen), spreads
