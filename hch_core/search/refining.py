"""Scan, then rescore: an index gives each query a shortlist, and a finer distance ranks it again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hch_core.arrays import Matrix
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.threads import in_batches
from hch_core.search.index import Index
from hch_core.search.keys import batch_size, ranked_hits

Scorer: TypeAlias = Callable[
    [Matrix, Matrix], Matrix
]  # queries and their shortlists, to finer keys of those rows

PAIR_WORK = 100
QUERY_WORK = 20_000


@dataclass
class Refiner:
    """Wraps any index, as faiss's IndexRefine does. Its queries have been checked."""

    index: Index
    scorer: Scorer
    normalizer: Normalizer
    k: int
    length: int  # of a shortlist
    probe: int | None

    def shortlists(self, queries: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        """The keys that the scan gave, and those of the same rows after rescoring."""
        scanned = self.index.shortlists(queries, self.k, self.length, self.probe, n_jobs)
        return scanned, self.scorer(queries, scanned) if scanned.size else scanned

    def search(self, queries: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        """Threads share the queries, or a lone one's scan."""
        if len(queries) == 1:
            return ranked_hits(self.shortlists(queries, n_jobs)[1], self.k, self.normalizer)

        def best(span: slice) -> tuple[Matrix, Matrix]:
            return ranked_hits(self.shortlists(queries[span], 1)[1], self.k, self.normalizer)

        work = len(queries) * (PAIR_WORK * self.length + QUERY_WORK)
        distances, rows = zip(
            *in_batches(best, len(queries), work, n_jobs, batch_size(self.length)), strict=True
        )
        return np.concatenate(distances), np.concatenate(rows)
