"""What every cell of a grid is given alike: the rows, the queries and their true neighbours."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, rows_before_removal, spans
from hch_core.method.metric import METRICS
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.threads import Map, on_threads
from hch_core.training.reserved import scored_rows
from hch_core.training.stages.sample import first_distinct
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.stages.ranking import true_neighbors
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.live_rows import take_stored
from hch_storage.folder.scratch import Scratch
from hch_storage.objects.location import Location
from hch_storage.objects.row_reader import take_rows
from hch_storage.tables.columns import read_all

_NORMALIZER_ROWS = 2048


@dataclass(frozen=True)
class Bench:
    """Small enough to send with every task, which reads what it needs from storage."""

    dataset: Dataset
    place: Location  # where the true neighbours are kept
    metric: str  # of the true neighbours
    max_queries: int | None
    held_out: tuple[int, ...] = ()  # stored rows that are the queries instead, and no part of the rows
    top_k: int | None = None  # for mAP over the first results

    @property
    def shape(self) -> tuple[int, int]:
        count, columns = self.dataset.vectors.shape
        return count - len(self.held_out), columns

    @property
    def shards(self) -> list[slice]:
        return list(spans(self.shape[0], self.dataset.stored("vectors").shard_rows))

    def shard(self, number: int) -> Matrix:
        if not self.held_out:
            return self.dataset.vectors.shard(number)
        return self.take(np.r_[self.shards[number]])

    def take(self, rows: Vector) -> Matrix:
        return take_rows(self.dataset.stored("vectors"), rows_before_removal(rows, self._held))

    def labels(self) -> Array | None:
        stored = self.dataset.arrays.get("labels")
        return np.delete(read_all(stored), self._held, axis=0) if stored else None

    def labels_of(self, rows: Vector) -> Array | None:
        stored = self.dataset.arrays.get("labels")
        return take_stored([stored], rows_before_removal(rows, self._held)) if stored else None

    def queries(self) -> Queries:
        if self.held_out:
            labels = self.dataset.arrays.get("labels")
            return Queries(
                take_rows(self.dataset.stored("vectors"), self._held),
                take_stored([labels], self._held) if labels else None,
            )
        first: dict[str, Any] = {
            name: array[: self.max_queries]
            for name, array in vars(Queries.of(self.dataset, on_threads())).items()
            if array is not None
        }
        return Queries(**first)

    def asked_rows(self) -> Vector:
        """The rows that are also queries."""
        if self.held_out or "queries" in self.dataset.arrays:
            return np.empty(0, np.int64)
        return scored_rows(self.shape[0])[: self.max_queries]

    def unasked_rows(self) -> Vector:
        return np.delete(np.arange(self.shape[0]), self.asked_rows())

    def holding_out(self, rows: Vector) -> "Bench":
        return replace(self, held_out=tuple(np.sort(rows).tolist()), max_queries=None)

    def key(self, *more: Any) -> str:
        """A file name for something that depends on this bench, and on `more`."""
        stored = {name: self.dataset.stored(name).digests for name in self.dataset.arrays}
        # Files named for "cosine" took zero rows to be near all others.
        metric = self.metric.replace("cosine", "1 - cos")
        text = json.dumps([stored, metric, self.max_queries, self.held_out, *more], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    def truth(self) -> Matrix:
        """The true neighbours of the recall queries, once `store_truth` has run."""
        return self._store.load(self._truth_name)["rows"]

    def store_truth(self, run: Map) -> None:
        some = self.take(np.unique(np.linspace(0, self.shape[0] - 1, _NORMALIZER_ROWS, dtype=np.int64)))
        shards = [_Shard(self, number, span.start) for number, span in enumerate(self.shards)]
        truth = true_neighbors(shards, self.shape[0], fit_normalizer(some, self.metric), self.queries(), run)
        self._store.save(self._truth_name, rows=truth)

    @property
    def _held(self) -> Vector:
        return np.array(self.held_out, np.int64)

    @property
    def _store(self) -> Scratch:
        return Scratch(self.place, self.dataset.stored("vectors"))

    @property
    def _truth_name(self) -> str:
        return f"truth-{self.key()}"


def fit_normalizer(rows: Matrix, metric: str) -> Normalizer:
    """The normalizer that HCH would fit to these rows, from the first that differ."""
    return Normalizer.fit(rows[first_distinct(rows, _NORMALIZER_ROWS)], METRICS[metric])


class _Shard(NamedTuple):
    bench: Bench
    number: int
    first: int

    def read(self) -> Matrix:
        return self.bench.shard(self.number)
