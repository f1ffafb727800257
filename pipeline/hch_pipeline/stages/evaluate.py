"""Evaluate: recall of the true neighbours, and with labels mAP and its kin."""

from functools import partial
from itertools import chain
from operator import add
from typing import Any

import numpy as np

from hch_core.arrays import Array, Codes, Matrix, even_spans
from hch_core.labels import are_labelled
from hch_core.metrics import (
    RECALL_DEPTH,
    Histograms,
    histograms,
    label_scores,
    neighbor_recall,
)
from hch_core.model.base import Model
from hch_core.numerics.threads import Map
from hch_core.search.curve import Curve
from hch_core.search.index import index_for
from hch_core.search.keys import rows_of
from hch_core.settings import TRUE_NEIGHBORS
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.stages.ranking import (
    QUERIES_PER_TASK,
    QUERY_VALUES,
    code_stretches,
    folded,
    listed_batches,
    ranked,
    read_stretch,
)
from hch_storage.folder.live_rows import Shard
from hch_storage.folder.model_file import read_model
from hch_storage.folder.names import MODEL
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location
from hch_storage.search.options import NEAR_EXACT, SearchOptions
from hch_storage.search.plan import Plan, default_nprobe
from hch_storage.search.searcher import Asked, Searcher


def evaluate(
    reader: RunReader,
    queries: Queries,
    truth: Matrix,
    curve: Curve | None,
    run: Map,
    top_k: int | None = None,
    for_labels: Queries | None = None,
) -> dict[str, Any]:
    """`truth` has the true neighbours of the recall queries. mAP is of `for_labels`, by default all."""
    model, asked = reader.model, queries.for_recall(reader.rows)
    vectors = queries.vectors[asked]
    if reader.index:
        first, found = _through_lists(reader, curve, vectors, run)
    else:
        first = found = nearest_by_codes(reader, curve, vectors, RECALL_DEPTH + 1, run)
    counted = queries.have_neighbors(asked, model.normalizer.metric)
    scores = {
        "rows": reader.rows,
        "bits": model.bits,
        "queries": len(queries.vectors),
        "queries_are_rows": queries.own_rows is not None,
        "recall": neighbor_recall(truth[counted], queries.others(found, asked, RECALL_DEPTH)[counted]),
        "recall_at_10": neighbor_recall(
            truth[counted], queries.others(first, asked, TRUE_NEIGHBORS)[counted]
        ),
        "recall_queries": int(counted.sum()),
        "true_neighbors": truth.shape[1],
        "map": None,
    } | ({"top_k": top_k, "map_at_k": None} if top_k else {})
    if model.ranked_by == "hamming":
        scores |= score_labels(reader, for_labels or queries, model, run, top_k)
    return scores


def nearest_by_codes(reader: RunReader, curve: Curve | None, queries: Matrix, k: int, run: Map) -> Matrix:
    """The positions of each query's first `k`, as the codes rank them."""
    if reader.index:
        plan = Plan(k, uses_lists=True, usual_probe=default_nprobe(reader, curve, TRUE_NEIGHBORS, True))
        return _listed(reader, [plan], queries, run)[0]
    task = partial(_nearest_codes, reader.training.path / MODEL, reader.model.default_probe(reader.rows))
    return rows_of(ranked(task, queries, code_stretches(reader.codes), k, run))


def score_rescoring(
    reader: RunReader,
    queries: Queries,
    truth: Matrix,
    shortlist: int | None,
    probe: int | None,
    nprobe: int | None,
) -> dict[str, Any]:
    """Recall among the first 10 and 100 results of each way to search, through the code that searches."""
    asked, searcher, scores = queries.for_recall(reader.rows), Searcher(reader), {}
    counted = queries.have_neighbors(asked, reader.model.normalizer.metric)
    hamming = reader.model.ranked_by == "hamming"
    asked, depth = asked[counted], RECALL_DEPTH + (queries.own_rows is not None)
    offered = {"decoder": True, "fine": reader.training.fine, "exact": reader.record.keeps_vectors}
    ways = [way for way, is_offered in offered.items() if is_offered]
    for rescore in (None, *ways) if hamming else ways:
        listed = shortlist if rescore in NEAR_EXACT or (rescore and hamming) else None
        options = SearchOptions(min(depth, listed or depth), rescore, listed, probe, nprobe)
        found = reader.positions_of(searcher.prepared(Asked(options)).search(queries.vectors[asked], None)[1])
        scores[rescore or "hamming"] = {
            f"recall_at_{k}": neighbor_recall(truth[counted], queries.others(found, asked, k))
            for k in (TRUE_NEIGHBORS, RECALL_DEPTH)
        }
    return scores


def score_labels(
    reader: RunReader, queries: Queries, model: Model, run: Map, top_k: int | None = None
) -> dict[str, Any]:
    """mAP and its kin, over the rows that have labels; nothing where either side has none."""
    parts = [
        (part, own) for part, own in zip(reader.codes, reader.labels, strict=True) if own and own.shape[0]
    ]
    queries = queries.unlearned(reader)
    if queries.labels is None or not parts:
        return {}
    bits, codes = model.bits, model.encode(queries.vectors)
    stored, labels = map(list, zip(*parts, strict=True))
    stretches = list(zip(code_stretches(stored), code_stretches(labels, stored), strict=True))
    count = max(-(-len(codes) // min(QUERIES_PER_TASK, QUERY_VALUES // bits)), 2)
    batches = [(codes[span], queries.labels[span]) for span in even_spans(len(codes), min(count, len(codes)))]
    task = partial(_count_distances, bits, reader.record.uses_labels)
    totals = iter(folded(task, batches, stretches, add, run))
    totals = chain([first := next(totals)], totals)
    scores = label_scores(
        (total if queries.own_rows is None else total.without_self() for total in totals), top_k
    )
    return scores | {"labelled_rows": int(first.found[0].sum()), "map_queries": len(codes)}


def _count_distances(
    bits: int, has_gaps: bool, task: tuple[tuple[Codes, Array], tuple[list[Shard], list[Shard]]]
) -> Histograms:
    (codes, labels), (code_shards, label_shards) = task
    stored, stored_labels = read_stretch(code_shards), read_stretch(label_shards)
    kept = are_labelled(stored_labels) if has_gaps else slice(None)
    return histograms(codes, stored[kept], labels, stored_labels[kept], bits)


def _nearest_codes(model: Location, probe: int | None, k: int, task: tuple[Matrix, list[Shard]]) -> Matrix:
    queries, stretch = task
    index = index_for(read_model(model), read_stretch(stretch), n_jobs=1)
    return np.sort(index.shortlists(queries, k, k, probe, 1), axis=1) + stretch[0].first


def _through_lists(reader: RunReader, curve: Curve | None, queries: Matrix, run: Map) -> list[Matrix]:
    """The first rows and the shortlist, each one longer than is scored, since a query may find itself."""
    plans = []
    for k, is_rescored in ((TRUE_NEIGHBORS, False), (RECALL_DEPTH, True)):
        nprobe = default_nprobe(reader, curve, TRUE_NEIGHBORS, is_rescored)
        plans.append(Plan(k + 1, uses_lists=True, usual_probe=nprobe))
    return _listed(reader, plans, queries, run)


def _listed(reader: RunReader, plans: list[Plan], queries: Matrix, run: Map) -> list[Matrix]:
    batches = [queries[span] for span in listed_batches(reader, len(queries))]
    results = run(partial(_nearest_listed, reader, plans), batches)
    return [np.concatenate(found) for found in zip(*results, strict=True)]


def _nearest_listed(reader: RunReader, plans: list[Plan], queries: Matrix) -> list[Matrix]:
    searcher = Searcher(reader, slice(0, reader.stored_rows))
    return [reader.positions_of(searcher.prepare(plan).search(queries, 1)[1]) for plan in plans]
