"""The stored rows in a query's order, by Hamming distance or by a method's own affinity."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array, Codes, Matrix, Vector, spans
from hch_core.metrics import Histograms, histograms
from hch_core.search.hamming_index import HammingIndex
from hch_core.search.rescoring import top_k
from hch_pipeline.inputs.queries import Queries

_HISTOGRAM_VALUES = 1 << 20
_AFFINITY_VALUES = 1 << 24


@dataclass(frozen=True)
class HammingRanking:
    query_codes: Codes
    codes: Codes
    bits: int

    def first(self, asked: Vector, k: int) -> Matrix:
        """The `k` best rows for the queries `asked`, ties by row number."""
        return HammingIndex(self.codes).search(self.query_codes[asked], k, n_jobs=1)[1]

    def levels(self, queries: Queries, labels: Array) -> Iterator[Histograms]:
        """For each batch of labelled queries, the counts in each tie. A query's own row is left out."""
        assert queries.labels is not None
        for span in spans(len(self.query_codes), _HISTOGRAM_VALUES // self.bits):
            counts = histograms(self.query_codes[span], self.codes, queries.labels[span], labels, self.bits)
            if queries.own_rows is not None:
                itself = self._own_levels(span, queries.own_rows)
                counts = Histograms(counts.found - itself, np.maximum(counts.relevant - itself, 0))
            yield counts

    def _own_levels(self, span: slice, own_rows: Vector) -> Matrix:
        """Where each query finds its own row: not at distance 0, if stored rows are encoded differently."""
        distances = np.bitwise_count(self.query_codes[span] ^ self.codes[own_rows[span]]).sum(axis=1)
        return distances[:, None] == np.arange(self.bits + 1)


@dataclass(frozen=True)
class AffinityRanking:
    query_codes: Codes
    codes: Codes
    affinity: Callable[[Matrix, Codes], Matrix]

    def first(self, asked: Vector, k: int) -> Matrix:
        rows = np.arange(len(self.codes))
        batches = (costs for _, costs in self._costs(self.query_codes[asked]))
        return np.concatenate([top_k(costs, np.broadcast_to(rows, costs.shape), k)[1] for costs in batches])

    def levels(self, queries: Queries, labels: Array) -> Iterator[Histograms]:
        assert queries.labels is not None
        for span, batch in self._costs(self.query_codes):
            for query, costs in enumerate(batch, span.start):
                label = queries.labels[query]
                relevant = labels[:, label != 0].any(axis=1) if labels.ndim > 1 else labels == label
                own = [] if queries.own_rows is None else queries.own_rows[query]
                yield _ties(np.delete(costs, own), np.delete(relevant, own))

    def _costs(self, query_codes: Codes) -> Iterator[tuple[slice, Matrix]]:
        for span in spans(len(query_codes), max(_AFFINITY_VALUES // len(self.codes), 1)):
            yield span, -self.affinity(query_codes[span], self.codes)


def _ties(costs: Vector, relevant: Vector) -> Histograms:
    """One query's levels: each tie that holds a relevant row, and the runs of other rows around them."""
    values, hits = np.unique(costs[relevant], return_counts=True)
    ordered = np.sort(costs)
    edges = np.column_stack([np.searchsorted(ordered, values, side) for side in ("left", "right")])
    found = np.diff(edges.ravel(), prepend=0, append=len(costs))
    among_them = np.zeros_like(found)
    among_them[1::2] = hits
    return Histograms(found[None], among_them[None])
