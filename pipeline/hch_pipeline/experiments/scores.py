"""The scores of one trained method."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from hch_core.arrays import Codes, Matrix
from hch_core.method.metric import METRICS
from hch_core.metrics import RECALL_DEPTH, Histograms, label_scores, neighbor_recall
from hch_core.model.base import Model
from hch_core.model.encoder import Encoder
from hch_core.search.index import index_for
from hch_pipeline.experiments.bench import Bench
from hch_pipeline.experiments.rankings import AffinityRanking, HammingRanking
from hch_pipeline.experiments.stopwatch import timed

RECALL_LEVELS = (0.01, *(step / 20 for step in range(1, 21)))


def scores(bench: Bench, encoder: Encoder, bits: int) -> dict[str, Any]:
    """Those that need labels are None without them, and for `compact`."""
    (codes, seconds), queries, labels = stored_codes(bench, encoder), bench.queries(), bench.labels()
    encoded, asked = encoder.encode_queries(queries.vectors, 1), queries.for_recall(len(codes))
    by_label = dict.fromkeys(
        ["map", "precision_radius_2", "precision_by_recall", *["map_at_k"] * bool(bench.top_k)]
    )
    if isinstance(encoder, Model) and encoder.ranked_by == "decoder":
        index = index_for(encoder, codes, 1)
        found = index.search(encoded[asked], RECALL_DEPTH + 1, n_jobs=1)[1]
    else:
        hamming = HammingRanking(encoded, codes, bits)
        ranking = (
            hamming if encoder.ranked_by == "hamming" else AffinityRanking(encoded, codes, encoder.affinity)
        )
        found = ranking.first(asked, RECALL_DEPTH + 1)
        if labels is not None and queries.labels is not None:
            by_distance = [] if encoder.ranked_by == "decoder" else list(hamming.levels(queries, labels))
            by_label |= _mean_precisions(
                by_distance if ranking is hamming else ranking.levels(queries, labels), bench.top_k
            )
            if by_distance:
                by_label["precision_radius_2"] = label_scores(by_distance)["precision_radius_2"]
    counted = queries.have_neighbors(asked, METRICS[bench.metric])
    recall = neighbor_recall(bench.truth()[counted], queries.others(found, asked, RECALL_DEPTH)[counted])
    return by_label | {"recall": recall, "encode_seconds": seconds}


def stored_codes(bench: Bench, encoder: Encoder) -> tuple[Codes, float]:
    """Every row's code, and the seconds that encoding took, without reading."""
    codes, seconds = [], 0.0
    for rows in map(bench.shard, range(len(bench.shards))):
        own, own_seconds = timed(partial(encoder.encode, rows, 1))
        codes.append(own)
        seconds += own_seconds
    return np.concatenate(codes), seconds


def _mean_precisions(batches: Iterable[Histograms], top_k: int | None) -> dict[str, Any]:
    each = [
        np.column_stack(
            [
                batch.average_precisions(),
                batch.average_precisions_at(top_k) if top_k else np.zeros(len(batch.found)),
                precisions_by_recall(batch),
            ]
        )
        for batch in batches
    ]
    mean_ap, at_k, *curve = np.concatenate(each).mean(axis=0).tolist()
    return {"map": mean_ap, "precision_by_recall": curve} | ({"map_at_k": at_k} if top_k else {})


def precisions_by_recall(counts: Histograms) -> Matrix:
    """(queries, RECALL_LEVELS). Relevant rows lie evenly through a tie; 0 where nothing is relevant."""
    seen, hits = counts.found.cumsum(axis=1), counts.relevant.cumsum(axis=1)
    wanted = hits[:, -1:] * np.array(RECALL_LEVELS)
    at = np.arange(len(hits))[:, None], np.array(list(map(np.searchsorted, hits, wanted - 1e-9)))
    unneeded = (hits[at] - wanted) * counts.found[at] / np.maximum(counts.relevant[at], 1)
    return wanted / np.where(wanted > 0, seen[at] - unneeded, 1)
