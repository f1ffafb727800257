"""Building an index, first half: k-means on a sample gives the lists, and each row gets its own."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Arrays, Matrix, Vector, spans
from hch_core.model.compact import CompactModel
from hch_core.numerics.kmeans import first_centres, moved_centres, sums_by_centre
from hch_core.numerics.threads import Map
from hch_core.search.list_centres import ListCentres, chosen_lists, near_together, on_sphere
from hch_core.training.job import shard_rows, task_rows
from hch_core.training.store import Piece, batches
from hch_core.training.trees import folded, joined, merged, summed
from hch_storage.folder.index_files import LISTS
from hch_storage.folder.index_finders import load_finder, save_finder
from hch_storage.folder.live_rows import between
from hch_storage.folder.model_file import read_model
from hch_storage.objects.array_folder import ArrayFolder
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray
from hch_storage.tables.columns import read_span
from hch_storage.tables.table import Column

_SAMPLE_PER_LIST = 64
_SEEDS_PER_LIST = 2  # some rows are the same
_ROUNDS = 6
_LISTS_PER_SHARD = 8192  # a task that must read more centres takes more shards


class Census(NamedTuple):
    """Of a part's lists."""

    sizes: Vector  # their entries, and last those of the zero vectors
    spreads: Vector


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

    @property
    def work(self) -> ArrayFolder:
        """For what the finished part does not keep."""
        return ArrayFolder(self.path / "work")


def fit_centres(part: NewPart, count: int, left_out: Vector, seed: int, run: Map) -> ListCentres:
    """At most `count`, fitted to none of the sorted rows `left_out`."""
    (rows, columns), model = part.vectors.shape, part.read_model()
    tasks = [(span, between(left_out, span.start, span.stop)) for span in spans(rows, part.task_rows)]
    pieces, seeds = zip(*run(partial(_draw_sample, part, count / max(rows, 1), seed), tasks), strict=True)
    if not (sampled := sum(piece.rows for piece in pieces)):
        return ListCentres.of(np.zeros((1, columns), np.float32))
    centres = near_together(first_centres(np.concatenate(seeds), count, np.random.default_rng(seed)))
    limit = 2 * task_rows(columns)
    groups = batches(merged(run, part.work, [piece for piece in pieces if piece.rows], limit), limit)
    for number in range(_ROUNDS):
        save_finder(part.work, finder := f"finder-{number}", centres, sampled, run)
        total = folded(run, part.work, f"sums-{number}", partial(_sum_sample, part, finder), groups, summed)
        centres = on_sphere(moved_centres(centres, total["sums"], total["counts"]), model.normalizer)
    fitted = ListCentres.of(centres)
    if model.cell_count == 1:
        return fitted
    save_finder(part.work, finder := f"finder-{_ROUNDS}", fitted.floats, sampled, run)
    counts = np.zeros((len(centres), model.cell_count), np.int32)
    for lists, cells in run(partial(_locate_sample, part, finder), groups):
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
    part.work.save(name, rows=sample, cells=cells[are_kept])
    return Piece(name, len(sample)), sample[: int(_SEEDS_PER_LIST * lists_per_row * len(rows)) + 1].copy()


def _sum_sample(part: NewPart, finder_name: str, pieces: list[Piece]) -> Arrays:
    rows, finder = joined(part.work, pieces)["rows"], load_finder(part.work, finder_name)
    sums, counts = sums_by_centre(rows, finder.nearest(rows, 1)[:, 0], len(finder.centres))
    return {"sums": sums.astype(np.float32), "counts": counts}


def _locate_sample(part: NewPart, finder_name: str, pieces: list[Piece]) -> tuple[Vector, Vector]:
    """Each row's nearest list, and its cell."""
    sample, finder = joined(part.work, pieces), load_finder(part.work, finder_name)
    return finder.nearest(sample["rows"], 1)[:, 0].astype(np.uint16), sample["cells"]


def assign_rows(part: NewPart, centres: ListCentres, spill: bool, run: Map) -> tuple[StoredArray, Census]:
    """Store each row's lists."""
    lists = StoredArray(part.path / LISTS, (part.vectors.shape[0], 2), np.dtype(np.uint16), part.task_rows)
    hosted = {} if centres.hosted is None else {"hosted": centres.hosted}
    part.work.save("hosted", **hosted)
    save_finder(part.work, "finder", centres.floats, lists.shape[0], run)
    together = -(-len(centres.scales) // _LISTS_PER_SHARD)
    stretches = [lists.shards[span] for span in spans(len(lists.shards), together)]
    total = folded(run, part.work, "census", partial(_assign_shards, part, spill, lists), stretches, _joint)
    return lists.completed(total["digests"].tolist()), Census(total["sizes"], total["spreads"])


def _assign_shards(part: NewPart, spill: bool, lists: StoredArray, shards: range) -> Arrays:
    model, finder = part.read_model(), load_finder(part.work, "finder")
    hosted = part.work.load("hosted").get("hosted")

    def assign(shard: int) -> Arrays:
        span = lists.rows_of(shard)
        rows = model.normalizer(read_span(part.vectors, span))
        cells = model.cells_of(read_span(part.codes, span))
        chosen, spreads = chosen_lists(rows, cells, model.normalizer.are_zero(rows), finder, hosted, spill)
        digests = np.array([lists.write_shard(shard, chosen)])
        return {"digests": digests, "sizes": list_sizes(chosen, len(spreads)), "spreads": spreads}

    return _joint(map(assign, shards))


def list_sizes(lists: Matrix, count: int) -> Vector:
    """The entries in each of so many lists, and in that of the zero vectors."""
    return np.bincount(lists.ravel(), minlength=count + 1)[: count + 1]


def _joint(results: Iterable[Arrays]) -> Arrays:
    each = list(results)
    return {
        "digests": np.concatenate([result["digests"] for result in each]),
        "sizes": np.sum([result["sizes"] for result in each], axis=0),
        "spreads": np.max([result["spreads"] for result in each], axis=0),
    }
