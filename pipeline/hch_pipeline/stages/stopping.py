"""Measuring what a run's searches need in order to tell when a query has gone far enough."""

from dataclasses import asdict, replace
from functools import partial

import numpy as np

from hch_core.arrays import Matrix, spans
from hch_core.numerics.threads import Map
from hch_core.search.curve import Curve
from hch_core.search.keys import as_keys, rows_of, scores_of
from hch_core.search.list_rules import JOURNEY_ROWS, Journeys, ListRules
from hch_core.search.stopping import GAIN, OFFSET, missed_shares
from hch_core.settings import TRUE_NEIGHBORS
from hch_pipeline.inputs.queries import Queries
from hch_pipeline.stages.evaluate import nearest_by_codes
from hch_pipeline.stages.ranking import listed_batches, nearest_keys
from hch_pipeline.stages.visits import Visits
from hch_storage.folder.live_rows import gather_live, shards_of
from hch_storage.folder.reader import RunReader
from hch_storage.search.searcher import Searcher

_JOURNEYS = 500  # at most
_JUDGED_VALUES = 1 << 23  # of the vectors in the shortlists that are judged
_JUDGED_QUERIES = 100
_JUDGED_ROWS = 400  # at most, for each
_JUDGED_RECALL = 0.9
_USUAL_SHARE = 0.9  # of like queries end with their first shortlist


def with_stopping(curve: Curve, reader: RunReader, queries: Queries, run: Map) -> Curve:
    """For the queries that the curve was measured with."""
    curve = replace(curve, caution=_caution(curve, reader, queries.at_most(_JUDGED_QUERIES), run))
    if not reader.index:
        return curve
    queries, inner_product = queries.at_most(_JOURNEYS), reader.model.normalizer.metric.inner_product
    normalizer, are_stored = reader.model.normalizer, queries.own_rows is not None
    keys = nearest_keys(list(shards_of(reader.vectors)), normalizer, queries.vectors, JOURNEY_ROWS + 1, run)
    keys = _without_own(keys, queries)
    batches = [(queries.vectors[span], keys[span]) for span in listed_batches(reader, len(keys))]
    journeys = Journeys(*map(np.concatenate, zip(*run(partial(_journeys, reader), batches), strict=True)))
    return replace(curve, list_rules=asdict(ListRules.fitted(journeys, are_stored, inner_product)))


def _without_own(keys: Matrix, queries: Queries) -> Matrix:
    if queries.own_rows is None:
        return keys
    own_last = np.argsort(rows_of(keys) == queries.own_rows[:, None], axis=1, kind="stable")
    return np.take_along_axis(keys, own_last[:, :-1], axis=1)


def _journeys(reader: RunReader, batch: tuple[Matrix, Matrix]) -> Journeys:
    vectors, true_keys = batch
    searcher = Searcher(reader, slice(0, reader.stored_rows))
    visits = Visits(searcher, vectors)
    scores, edges = searcher.list_index.list_scores(vectors)
    order = np.argsort(scores, axis=1, kind="stable")[:, : max(searcher.list_index.list_count, 1)]
    return Journeys.of(
        np.take_along_axis(scores, order, 1).clip(max=1e30) + edges[:, OFFSET, None],
        np.pad(visits.sizes, (0, scores.shape[1]))[order].cumsum(axis=1),
        scores_of(true_keys) * edges[:, GAIN, None],
        visits.before_meeting(rows_of(true_keys)),
    )


def _caution(curve: Curve, reader: RunReader, queries: Queries, run: Map) -> list[float]:
    """By what factor `judge` overrates what a shortlist misses: on average, and for all but a few queries."""
    length = min(curve.shortlist_for(_JUDGED_RECALL), _JUDGED_ROWS)
    length = max(length, 2 * TRUE_NEIGHBORS)
    if reader.rows <= 2 * length:
        return [1.0, 1.0]
    queries = queries.at_most(max(_JUDGED_VALUES // (length * reader.model.columns), 8))
    found = queries.others(
        nearest_by_codes(reader, curve, queries.vectors, length + 1, run),
        np.arange(len(queries.vectors)),
        length,
    )
    normalizer, (distinct, place) = reader.model.normalizer, np.unique(found.clip(0), return_inverse=True)
    vectors, asked = gather_live(reader.vectors, distinct, run), normalizer.queries(queries.vectors)
    scores = np.empty(found.shape, np.float32)
    for span in spans(len(found), 1):
        rows = normalizer.queries(vectors[place[span].ravel()])
        scores[span] = (
            -(rows * asked[span]).sum(axis=1)
            if normalizer.metric.inner_product
            else np.square(rows - asked[span]).sum(axis=1)
        )
    expected = missed_shares(as_keys(scores, found.clip(0)), TRUE_NEIGHBORS)
    missed = max(1 - curve.shortlist_recall(length), 0.01)
    return [round(float(each) / missed, 2) for each in (expected.mean(), np.quantile(expected, _USUAL_SHARE))]
