"""Every row within a distance. A query asks for more rows, until its last one lies beyond."""

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_storage.search.searcher import Asked, Searcher

_FIRST_HITS = 16
_GROWTH = 4
_HITS_AT_ONCE = 1 << 20


def all_within(
    searcher: Searcher, asked: Asked, queries: Matrix, n_jobs: int | None
) -> tuple[Vector, Vector, Vector]:
    """`offsets`, distances and rows: query q's hits are at `offsets[q] : offsets[q + 1]`, nearest first."""
    options, waiting, length = asked.options, np.arange(len(queries)), _FIRST_HITS
    assert options.within is not None
    found = [(waiting[:0], np.empty(0), waiting[:0])]
    while len(waiting):
        longer = options._replace(
            k=length, shortlist=options.shortlist and max(options.shortlist, 2 * length)
        )
        prepared, later = searcher.prepared(Asked(longer, asked.filter)), []
        for some in (waiting[span] for span in spans(len(waiting), max(_HITS_AT_ONCE // length, 1))):
            distances, rows = prepared.search(queries[some], n_jobs)
            are_near = distances <= options.within
            go_on = are_near.sum(axis=1) == length
            lines, ranks = np.nonzero(are_near & ~go_on[:, None])
            found.append((some[lines], distances[lines, ranks], rows[lines, ranks]))
            later.append(some[go_on])
        waiting, length = np.concatenate(later), length * _GROWTH
    asking, distances, rows = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(asking, kind="stable")
    return np.searchsorted(asking[order], np.arange(len(queries) + 1)), distances[order], rows[order]
