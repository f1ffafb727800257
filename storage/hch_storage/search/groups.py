"""The best row of each of the k best groups. A query asks for more rows, until it has met so many."""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.search.rescoring import NO_HIT, farthest
from hch_storage.search.plan import DEFAULT_K
from hch_storage.search.searcher import Asked, Searcher

_GROWTH = 4
_HITS_AT_ONCE = 1 << 20


def best_of_groups(
    searcher: Searcher, asked: Asked, queries: Matrix, own_rows: Vector | None, n_jobs: int | None
) -> tuple[Matrix, Matrix]:
    """Distances and rows. A row without a value is a group by itself, and a query's own row is left out."""
    options, queries = asked.options, searcher.reader.model.checked_rows("queries", queries)
    assert options.group_by is not None
    values, known = searcher.attributes.metadata.single_values(options.group_by, "group-by")
    k = length = min(options.k or DEFAULT_K, searcher.reader.stored_rows)
    best: dict[int, tuple[Vector, Vector]] = {}
    while waiting := [query for query in range(len(queries)) if query not in best]:
        length *= _GROWTH
        shortlist = options.shortlist and max(options.shortlist, length)
        longer = options._replace(k=length, shortlist=shortlist, group_by=None)
        prepared = searcher.prepared(Asked(longer, asked.filter))
        for some in (waiting[span] for span in spans(len(waiting), max(_HITS_AT_ONCE // length, 1))):
            for query, distances, rows in zip(some, *prepared.search(queries[some], n_jobs), strict=True):
                others = np.flatnonzero(rows != (NO_HIT if own_rows is None else own_rows[query]))
                firsts = others[_firsts(values, known, rows[others])[:k]]
                if len(firsts) == k or len(rows) < length:
                    best[query] = distances[firsts], rows[firsts]
    return _padded([best[query] for query in range(len(queries))])


def _firsts(values: Array, known: Vector | None, rows: Vector) -> Vector:
    """The place of each group's first among the `rows`."""
    groups = values[rows].tolist()
    for place in [] if known is None else np.flatnonzero(~known[rows]).tolist():
        groups[place] = object()
    firsts: dict[object, int] = {}
    for place, group in enumerate(groups):
        firsts.setdefault(group, place)
    return np.array(list(firsts.values()), np.int64)


def _padded(each: list[tuple[Vector, Vector]]) -> tuple[Matrix, Matrix]:
    shape = len(each), max((len(rows) for _, rows in each), default=0)
    dtype = each[0][0].dtype if each else np.dtype(np.float32)
    all_distances, all_rows = np.full(shape, farthest(dtype), dtype), np.full(shape, NO_HIT)
    for query, (distances, rows) in enumerate(each):
        all_distances[query, : len(rows)], all_rows[query, : len(rows)] = distances, rows
    return all_distances, all_rows
