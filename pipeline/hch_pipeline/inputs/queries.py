"""The queries that a run is scored on."""

from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.labels import are_labelled
from hch_core.method.metric import Metric
from hch_core.numerics.threads import Map
from hch_core.search.rescoring import without_own
from hch_core.settings import TRUE_NEIGHBORS
from hch_core.training.reserved import scored_rows, withheld_rows
from hch_storage.folder.dataset import Dataset
from hch_storage.folder.live_rows import LiveRows, gather_live
from hch_storage.folder.reader import RunReader
from hch_storage.tables.columns import read_all

_RECALL_PRODUCTS = 1e11  # what finding the true neighbours may cost, in multiplications
_LABEL_PAIRS = 1e11  # of a query and a code, that a training's mAP may compare
_LEAST_QUERIES = 300
FEWEST_QUERIES = 200  # of the source's own, to tune searches by; else stored rows are asked


@dataclass(frozen=True)
class Queries:
    vectors: Matrix
    labels: Array | None = None
    truth: Matrix | None = None  # the true neighbours that came with the source
    own_rows: Vector | None = None  # where the queries are stored rows: each is scored against the others

    @classmethod
    def of(cls, dataset: Dataset, run: Map) -> "Queries":
        """Those that were ingested; else a sample of the rows."""
        arrays = dataset.arrays
        if "queries" in arrays:
            vectors, labels, truth = (
                read_all(arrays[name]) if name in arrays else None
                for name in ("queries", "query_labels", "neighbors")
            )
            return cls(vectors, labels, None if truth is None else truth[:, :TRUE_NEIGHBORS])  # type: ignore[arg-type]
        whole = np.empty(0, np.int64)
        return cls.sampled(
            [LiveRows(dataset.vectors, whole)],
            [LiveRows(arrays["labels"], whole)] if "labels" in arrays else [],
            run,
        )

    @classmethod
    def of_changed(cls, reader: RunReader, run: Map) -> "Queries":
        """Of a run whose rows have changed, so that the known neighbours may no longer be the nearest."""
        if "queries" in reader.datasets[0].arrays:
            return replace(cls.of(reader.datasets[0], run), truth=None)
        parts = [
            (rows, labels)
            for rows, labels in zip(reader.vectors, reader.labels, strict=True)
            if rows.shape[0]
        ]
        alike = list(takewhile(lambda part: bool(part[1]) == bool(parts[0][1]), parts))
        return cls.sampled([rows for rows, _ in alike], [labels for _, labels in alike if labels], run)

    @classmethod
    def sampled(cls, vectors: list[LiveRows], labels: list[LiveRows], run: Map) -> "Queries":
        rows = scored_rows(sum(part.shape[0] for part in vectors))
        own_labels = gather_live(labels, rows, run) if labels else None
        return cls(gather_live(vectors, rows, run), own_labels, own_rows=rows)

    def with_added_rows(self, reader: RunReader, run: Map) -> "Queries":
        """The source's queries may meet none of the added rows, so those ask too, by their share of all rows.

        A query that is no stored row then has -1 as its own.
        """
        rows = scored_rows(reader.rows)
        added = rows[rows >= reader.positions_of(reader.manifest.trained_rows)]
        if self.own_rows is not None or not len(added):
            return self
        old = self.at_most(len(rows) - len(added)).vectors
        vectors = np.concatenate([old, gather_live(reader.vectors, added, run)])
        return Queries(vectors, own_rows=np.concatenate([np.full(len(old), -1), added]))

    def for_recall(self, rows: int) -> Vector:
        """The queries to measure recall on: all, unless an exact search of `rows` costs too much."""
        count, columns = self.vectors.shape
        affordable = max(int(_RECALL_PRODUCTS / (rows * columns)), _LEAST_QUERIES)
        wanted = count if self.truth is not None else min(count, affordable)
        return np.arange(wanted) * count // wanted

    def for_labels(self, rows: int) -> "Queries":
        """Those that a training measures mAP on: all, unless comparing them with `rows` costs too much."""
        count, wanted = len(self.vectors), max(int(_LABEL_PAIRS / rows), _LEAST_QUERIES)
        if count <= wanted:
            return self
        chosen = np.sort(np.random.default_rng(0).choice(count, wanted, replace=False))
        return self._only(chosen)

    def at_most(self, count: int) -> "Queries":
        """Evenly spaced."""
        kept = min(count, len(self.vectors))
        return self._only(np.arange(kept) * len(self.vectors) // max(kept, 1))

    def unlearned(self, reader: RunReader) -> "Queries":
        """Those that have a label, and one that the run's training never saw."""
        if self.labels is None or not reader.record.uses_labels:
            return self
        kept = are_labelled(self.labels)
        if self.own_rows is not None:  # once the rows have changed, nothing tells which those were
            kept &= np.isin(self.own_rows, withheld_rows(0 if reader.changed else reader.rows))
        return self._only(kept) if kept.any() else replace(self, labels=None)

    def _only(self, chosen: Vector) -> "Queries":
        return Queries(**{name: array[chosen] for name, array in vars(self).items() if array is not None})

    def have_neighbors(self, asked: Vector, metric: Metric) -> Vector:
        """For each query `asked`, whether recall counts it: under cosine, a zero vector has no nearest."""
        counted = metric.have_neighbors(self.vectors[asked])
        return counted if counted.any() else ~counted

    def others(self, found: Matrix, asked: Vector, k: int) -> Matrix:
        """The first `k` of the rows found for the queries `asked`, a query's own row left out."""
        if self.own_rows is None:
            return found[:, :k]
        return without_own(found, found, self.own_rows[asked], min(k, found.shape[1] - 1))[1]
