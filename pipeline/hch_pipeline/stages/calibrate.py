"""Measuring a run's `Curve`, from where a search ranks each query's true neighbours."""

from dataclasses import replace
from functools import partial
from operator import add

import numpy as np

from hch_core.arrays import Array, Codes, Matrix, Vector, spans
from hch_core.metrics import distance_histograms
from hch_core.numerics.threads import Map
from hch_core.search.curve import LONGEST_SHORTLIST, Curve, shortlist_steps, steps
from hch_core.search.keys import rows_of
from hch_core.training.reserved import reserved_rows
from hch_pipeline.inputs.queries import FEWEST_QUERIES, Queries
from hch_pipeline.stages.ranking import (
    code_stretches,
    folded,
    listed_batches,
    read_stretch,
    true_neighbors_in,
)
from hch_pipeline.stages.stopping import with_stopping
from hch_pipeline.stages.visits import Visits
from hch_storage.folder.live_rows import Shard, take_live
from hch_storage.folder.reader import RunReader
from hch_storage.search.plan import Plan
from hch_storage.search.searcher import Searcher

_MOST_QUERIES = 1000
_LENGTHS = (1024, 8192, LONGEST_SHORTLIST)  # of the shortlists that are tried in turn
_KEYS_AT_ONCE = 1 << 20
_BITS_PER_RESCORED_ROW = 32_000  # scanning so many takes as long as rescoring a row
_BITS_PER_ENTRY = 96  # what else a scan spends on each


def measure_curve(reader: RunReader, queries: Queries, truth: Matrix | None, run: Map) -> Curve:
    """`truth` is that of the recall queries. What came with the source is not trusted to fit the metric."""
    if queries.own_rows is None and len(queries.vectors) < FEWEST_QUERIES:
        queries, truth = Queries.sampled(reader.vectors, [], run), None
    elif queries.truth is not None:
        queries, truth = Queries(queries.vectors[:_MOST_QUERIES]), None
    truth = true_neighbors_in(reader, queries, run) if truth is None else truth
    asked = queries.for_recall(reader.rows)
    usable = queries.have_neighbors(asked, reader.model.normalizer.metric)
    if queries.own_rows is not None and queries.own_rows.min() >= 0 and reader.index:
        unseen = usable & np.isin(queries.own_rows[asked], reserved_rows(reader.rows))
        usable = unseen if unseen.any() else usable
    chosen = np.flatnonzero(usable)[:: -(-usable.sum() // _MOST_QUERIES)]
    own_rows = None if queries.own_rows is None else queries.own_rows[asked[chosen]]
    asking = Queries(queries.vectors[asked[chosen]], None, truth[chosen], own_rows)
    curve = _through_lists(reader, asking, run) if reader.index else _by_hamming(reader, asking, run)
    return with_stopping(curve, reader, asking, run)


def _by_hamming(reader: RunReader, queries: Queries, run: Map) -> Curve:
    """A true neighbour is as likely at any place among the codes that tie with it."""
    assert queries.truth is not None
    model = reader.model
    codes = model.encode(queries.vectors)
    (counts,) = folded(partial(_count_codes, model.bits), [codes], code_stretches(reader.codes), add, run)
    if queries.own_rows is not None:
        counts[:, 0] -= queries.own_rows >= 0
    true_codes = take_live(reader.codes, queries.truth.ravel()).reshape(*queries.truth.shape, -1)
    distances = np.bitwise_count(true_codes ^ codes[:, None]).sum(axis=2, dtype=np.int64)
    tied = np.take_along_axis(counts, distances, axis=1)[..., None]
    nearer = np.take_along_axis(counts.cumsum(axis=1) - counts, distances, axis=1)[..., None]
    found = np.clip((shortlist_steps(reader.rows) - nearer) / np.maximum(tied, 1), 0, 1).mean(axis=1)
    return Curve.of(reader.rows, [0], np.zeros(1), np.ones((len(codes), 1)), found[:, None])


def _count_codes(bits: int, task: tuple[Codes, list[Shard]]) -> Matrix:
    codes, stretch = task
    return distance_histograms(codes, read_stretch(stretch), bits)


def _through_lists(reader: RunReader, queries: Queries, run: Map) -> Curve:
    assert reader.index and queries.truth is not None
    nprobes, count = steps(1, reader.index.summary.lists), len(queries.vectors)
    own = np.full(count, -1) if queries.own_rows is None else queries.own_rows
    batches = [
        replace(queries, vectors=queries.vectors[span], truth=queries.truth[span], own_rows=own[span])
        for span in listed_batches(reader, count)
    ]
    results = run(partial(_rank_truth, reader, np.array(nprobes)), batches)
    entries, visited, ranks = map(np.concatenate, zip(*results, strict=True))
    costs = entries.mean(axis=0) * (reader.record.settings["bits"] + _BITS_PER_ENTRY) / _BITS_PER_RESCORED_ROW
    found = (ranks[..., None] < shortlist_steps(reader.rows)).mean(axis=1, dtype=np.float32)
    return Curve.of(reader.rows, nprobes, costs, visited.mean(axis=1), found)


def _rank_truth(reader: RunReader, nprobes: Vector, queries: Queries) -> tuple[Matrix, Array, Array]:
    """For each nprobe: the entries that each query scans, and of each of its true rows whether it is among
    them, and how many rank before it. One broad search tells that of all the narrower ones."""
    assert queries.truth is not None and queries.own_rows is not None
    truth, searcher = queries.truth, Searcher(reader, slice(0, reader.stored_rows))
    visits, open_queries = Visits(searcher, queries.vectors), np.arange(len(truth))
    needed = visits.before_meeting(truth)
    visited = needed[..., None] < nprobes
    ranks = np.full(visited.shape, LONGEST_SHORTLIST)
    index = searcher.prepare(Plan(1, uses_lists=True)).filtered
    for length in _LENGTHS:
        for some in (open_queries[span] for span in spans(len(open_queries), _KEYS_AT_ONCE // length)):
            breadth = max(int(needed[some].max()), 0) + 1
            keys = np.sort(index.shortlists(queries.vectors[some], length, length, breadth, 1), axis=1)
            rows = _up_to_truth(reader.positions_of(rows_of(keys)), truth[some])
            for query, ranked, before in zip(some, rows, visits.before_list(some, rows), strict=True):
                others = ranked != queries.own_rows[query]
                ranks[query] = _ranks_among(ranked[others], before[others], truth[query], nprobes)
        open_queries = np.flatnonzero((ranks[..., -1] == LONGEST_SHORTLIST).any(axis=1))
    entries = visits.sizes[np.argsort(visits.list_ranks, axis=1)].cumsum(axis=1)[:, nprobes - 1]
    return entries, visited, np.where(visited, ranks, LONGEST_SHORTLIST)


def _up_to_truth(ranked: Matrix, truth: Matrix) -> Matrix:
    """Rows beyond a query's last true one tell nothing. They become -1, and need no lists looked up."""
    are_true = np.array([np.isin(rows, true_rows) for rows, true_rows in zip(ranked, truth, strict=True)])
    return np.where(np.logical_or.accumulate(are_true[:, ::-1], axis=1)[:, ::-1], ranked, -1)


def _ranks_among(ranked: Vector, visits_before: Vector, truth: Vector, nprobes: Vector) -> Matrix:
    """(true rows, nprobes): how many of the `ranked` rows that each nprobe scans come before each."""
    ranks = np.full((len(truth), len(nprobes)), LONGEST_SHORTLIST)
    for number, position in np.argwhere(truth[:, None] == ranked):
        ranks[number] = np.searchsorted(np.sort(visits_before[:position]), nprobes)
    return ranks
