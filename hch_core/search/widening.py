"""A search in rounds: a query that has not gone far enough is searched again, in more lists or more rows."""

import math
from dataclasses import dataclass, field

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.threads import in_batches
from hch_core.search.index import Index
from hch_core.search.keys import NO_KEY, batch_size, ranked_hits, rows_of, smallest_keys
from hch_core.search.list_index import ListIndex, Reach
from hch_core.search.refining import PAIR_WORK, QUERY_WORK, Scorer
from hch_core.search.stopping import NO_EDGES, ListRule, Stopping, judge, log_ranks

# Of the lists in one round. Few steps let queries share a round, and better hits may yet shorten a long way.
_GROWTHS = np.array([2, 4, 8])
_SHORTLIST_GROWTH = 3


def next_nprobes(nprobe: int | Vector, wanted: int | Vector) -> Vector:
    """For queries that have visited `nprobe` lists, and by their hits so far are to visit more."""
    return nprobe * _GROWTHS[np.searchsorted(_GROWTHS[:-1], wanted / nprobe)]


@dataclass
class Round:
    """What is the same for all queries that search so far."""

    nprobe: int
    length: int
    reach: Reach | None  # None without lists
    log_ranks: Vector  # empty if the shortlist is not to grow


@dataclass
class Widening:
    """Its queries have been checked. A query's hits do not depend on the others in its batch."""

    index: Index
    scorer: Scorer | None  # None where the index's own ranking is the one asked for
    normalizer: Normalizer
    k: int
    nprobe: int  # of the first round
    length: int  # likewise; k without rescoring
    stopping: Stopping
    strays: Vector  # rows that are rescored for every query, whatever their codes say
    stray_scorer: Scorer | None  # it is given bare rows
    rule: tuple[float, ...] = field(init=False)
    first_round: Round = field(init=False)
    _rounds: dict[tuple[int, int], Round] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        numbers = *(self.stopping.lists or ListRule()), self.stopping.missed, self.stopping.error
        self.rule = tuple(map(float, numbers))
        self.first_round = self._round(self.nprobe, self.length)

    def search(self, queries: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        """Threads share the queries, or a lone one's scan."""
        if len(queries) <= 1:
            return ranked_hits(self._candidates(queries, n_jobs), self.k, self.normalizer)

        def best(span: slice) -> Matrix:
            return smallest_keys(self.k, self._candidates(queries[span], 1))

        rescored = self.length + len(self.strays)
        work = len(queries) * (PAIR_WORK * rescored + QUERY_WORK)
        found = in_batches(best, len(queries), work, n_jobs, batch_size(rescored))
        return ranked_hits(np.concatenate(found), self.k, self.normalizer)

    def _candidates(self, queries: Matrix, n_jobs: int | None) -> Matrix:
        keys = self._keys(queries, self.first_round, n_jobs)
        if not (len(self.strays) and self.stray_scorer and keys.size):
            return keys
        width = min(self.k, len(self.index))
        keys[np.isin(rows_of(keys), self.strays)] = NO_KEY
        return smallest_keys(width, keys, self.stray_scorer(queries, np.tile(self.strays, (len(queries), 1))))

    def _keys(self, queries: Matrix, this: Round, n_jobs: int | None) -> Matrix:
        """Among them are each query's best `k`, after this round and any later ones."""
        keys, edges = self._scanned(queries, this, n_jobs)
        if self.scorer and keys.size:
            if len(this.log_ranks):
                keys.sort(axis=1)
            keys = self.scorer(queries, keys)
        if not (len(edges) or len(this.log_ranks)):
            return keys
        verdicts, room = np.empty((len(keys), 2)), np.empty(keys.shape[1] + 1, np.int64)
        if judge(keys, self.k, edges, self.rule, this.log_ranks, room, verdicts):
            self._go_on(queries, keys, verdicts, this, n_jobs)
        return keys

    def _scanned(self, queries: Matrix, this: Round, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        if not (this.reach and isinstance(self.index, ListIndex)):
            return self.index.shortlists(queries, self.k, this.length, None, n_jobs), NO_EDGES
        keys, edges = self.index.scan(queries, self.k, this.length, this.reach, estimates=bool(self.scorer))
        return keys, edges if self.stopping.lists else NO_EDGES

    def _go_on(
        self, queries: Matrix, keys: Matrix, verdicts: Matrix, this: Round, n_jobs: int | None
    ) -> None:
        """Put the hits of later rounds in the place of those of the queries that need them."""
        need_lists, need_rows = verdicts[:, 0] > -np.inf, verdicts[:, 1] > self.stopping.missed
        growths = np.zeros(len(queries), np.int64)
        if need_lists.any() and isinstance(self.index, ListIndex):
            wanted = self.index.lists_below(queries[need_lists], verdicts[need_lists, 0])
            growths[need_lists] = next_nprobes(this.nprobe, wanted)
        needs = 2 * growths + need_rows
        for need in set(needs.tolist()) - {0}:
            if not (later := self.after(this, need // 2, bool(need % 2))):
                continue
            which = np.flatnonzero(needs == need)
            keys[which] = NO_KEY
            for some in (which[span] for span in spans(len(which), batch_size(later.length))):
                keys[some, : self.k] = smallest_keys(self.k, self._keys(queries[some], later, n_jobs))

    def after(self, this: Round, wanted: int, needs_rows: bool) -> Round | None:
        """The next round of a query that wants so many lists, or 0. None if it can go no further."""
        nprobe = this.nprobe
        if wanted and isinstance(self.index, ListIndex):
            nprobe = min(int(next_nprobes(nprobe, wanted)), self.index.list_count)
        if nprobe <= this.nprobe and not needs_rows:
            return None
        return self._round(nprobe, this.length * _SHORTLIST_GROWTH if needs_rows else this.length)

    def _round(self, nprobe: int, length: int) -> Round:
        if (nprobe, length) not in self._rounds:
            has_lists = nprobe and isinstance(self.index, ListIndex)
            reach = self.index.reach(self.k, nprobe) if has_lists else None  # type: ignore[attr-defined]
            may_grow = self.stopping.missed < math.inf and length < len(self.index)
            ranks = log_ranks(length) if may_grow else np.empty(0)
            self._rounds[nprobe, length] = Round(nprobe, length, reach, ranks)
        return self._rounds[nprobe, length]
