"""What a search for a recall really finds, beside an exact search."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.errors import InputError
from hch_core.numerics.threads import Map
from hch_core.search.keys import rows_of, scores_of
from hch_core.settings import TRUE_NEIGHBORS
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.stages.ranking import nearest_keys
from hch_storage.folder.live_rows import between, shards_of
from hch_storage.folder.reader import RunReader
from hch_storage.search.filters import Filter
from hch_storage.search.options import SearchOptions
from hch_storage.search.searcher import Asked, Searcher

_MOST_QUERIES = 1000


def check_recall(
    searcher: Searcher, queries: Queries, recall: float, wanted: Filter | None, run: Map
) -> dict[str, Any]:
    """A hit counts if it is as near as the last true row. The error is the standard error of the mean."""
    reader, are_stored = searcher.reader, queries.own_rows is not None
    allowed = searcher.allowed(wanted)
    allowed = np.ones(reader.stored_rows, bool) if allowed is None else allowed
    passing = int(allowed.sum())
    if (k := min(TRUE_NEIGHBORS, passing - are_stored)) < 1:
        raise InputError(
            f"{reader.folder}: the filters keep {passing} row(s), too few to check. Loosen them."
        )
    queries = queries.at_most(min(len(queries.for_recall(passing)), _MOST_QUERIES))
    everyone = np.arange(len(queries.vectors))

    def exact_scores(rows: Matrix) -> Matrix:
        others = reader.rows_at(queries.others(reader.positions_of(rows), everyone, k))
        return scores_of(searcher.exact_rows.rescored(queries.vectors, np.ascontiguousarray(others)))

    search = searcher.prepared(Asked(SearchOptions(k, recall=recall), wanted, are_stored))
    found = exact_scores(search.search(queries.vectors, None)[1])
    true = exact_scores(_true_rows(searcher, allowed, queries.vectors, k + are_stored, run))
    recalls = (found <= true.max(axis=1, keepdims=True)).mean(axis=1)
    recalls = recalls[queries.have_neighbors(everyone, reader.model.normalizer.metric)]
    return {
        "asked": recall,
        "found": float(recalls.mean()),
        "error": float(recalls.std() / math.sqrt(max(len(recalls) - 1, 1))),
        "k": k,
        "queries": len(recalls),
        "queries_are_rows": are_stored,
        "rows": passing,
    }


def recall_of_version(reader: RunReader, recall: float, run: Map) -> dict[str, Any] | None:
    """The check with the run's own queries; None if it cannot be made, or that recall is out of reach."""
    if not (reader.record.keeps_vectors and reader.rows > 1 and reader.curve):
        return None
    if reader.curve.best(rescoring=True) < recall:
        return None
    return check_recall(Searcher(reader), Queries.of_changed(reader, run), recall, None, run)


def _true_rows(searcher: Searcher, allowed: Vector, vectors: Matrix, k: int, run: Map) -> Matrix:
    reader, left_out = searcher.reader, np.flatnonzero(~allowed)
    parts, first = [], 0
    for part in reader.vectors:
        stop = first + part.stored.shape[0]
        parts.append(replace(part, removed=between(left_out, first, stop)))
        first = stop
    keys = nearest_keys(list(shards_of(parts)), reader.model.normalizer, vectors, k, run)
    return np.flatnonzero(allowed)[rows_of(keys)]
