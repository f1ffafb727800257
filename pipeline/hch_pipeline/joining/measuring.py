"""In how many lists a row must ask, by an exact search for a sample of the rows."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.threads import Map
from hch_core.search.curve import steps
from hch_core.search.keys import NO_KEY, as_keys, rows_of, scores_of, smallest_keys
from hch_core.search.pairs import Goal
from hch_pipeline.joining.corpus import ASKS, IS_FOUND, Corpus, Stretch
from hch_pipeline.joining.lists import JoinLists
from hch_storage.objects.array_folder import ArrayFolder

_SAMPLE_ROWS = 1000, 4000  # the least and the most
_SAMPLE_PAIRS = 6e8  # between those, so many are scored
_SAMPLE_KEYS = 1 << 20
_ENOUGH_ROWS = 200  # with a partner; made-up pairs stand in for those that lack
_ROW_LEEWAY = 3  # times as large a share as the pairs may miss
_TILE_ROWS = 1024
_ROUNDING = 2e-6  # what a score from a product may be off by, for the rows' squared lengths


class Measured(NamedTuple):
    lists: int  # in which a row asks
    recall: float | None  # the share of the sample's true pairs that those hold; None if it has none
    error: float | None  # the standard error of that
    pairs_per_row: float


def measure(
    corpus: Corpus, goal: Goal, recall: float, lists: JoinLists, work: ArrayFolder, run: Map
) -> tuple[Measured, Matrix]:
    """Also returns the lists in which each row of the sample asks. `work` must hold the centres.

    The share of all pairs must reach the recall. A few large groups may have most of the pairs, so the
    average row's share must come near it too.
    """
    askers, rng = corpus.having(ASKS), np.random.default_rng(1)
    count = int(np.clip(_SAMPLE_PAIRS / len(corpus.having(IS_FOUND)), *_SAMPLE_ROWS))
    count = min(count, len(askers), max(_SAMPLE_KEYS // max(goal.most, 1), _ENOUGH_ROWS))
    drawn = np.sort(rng.choice(askers, count, replace=False))
    sample = corpus.take(drawn, run)
    ranks, tried = lists.ranks(sample), np.array(steps(1, lists.count))
    needs = np.searchsorted(tried, ranks, "right").astype(np.uint8)  # the first of `tried` to reach each list
    work.save("sample", rows=sample, tags=corpus.tags[drawn], needs=needs)
    counts = _true_pairs(corpus, goal, needs, len(tried), work, run)
    found = counts.cumsum(axis=1)
    judged = found[found[:, -1] > 0]
    if len(judged) < _ENOUGH_ROWS and not goal.inner_product:
        homes = lists.homes(_made_up_partners(sample, goal.limit, rng)[: _ENOUGH_ROWS - len(judged)])
        made_up = needs[np.arange(len(homes)), homes, None] <= np.arange(len(tried))
        judged = np.vstack([judged, made_up])
    chosen = _least_sufficing(judged, recall)
    measured = Measured(int(tried[chosen]), None, None, float(found[:, chosen].mean()))
    if found.any():
        shares, errors = _share(found)
        measured = measured._replace(recall=float(shares[chosen]), error=float(errors[chosen]))
    return measured, ranks < measured.lists


def _least_sufficing(found: Matrix, recall: float) -> int:
    if not len(found):
        return found.shape[1] - 1
    shares, errors = _share(found)
    missed_by_rows = 1 - np.mean(found / found[:, -1:], axis=0)
    suffices = (shares - errors >= recall) & (missed_by_rows <= _ROW_LEEWAY * (1 - recall))
    return int(np.append(suffices[:-1], True).argmax())


def _share(found: Matrix) -> tuple[Vector, Vector]:
    """Of each column in the last, and its standard error, with the rows as what was drawn."""
    shares = found.sum(axis=0) / found[:, -1].sum()
    return shares, np.sqrt(np.square(found - shares * found[:, -1:]).sum(axis=0)) / found[:, -1].sum()


def _made_up_partners(sample: Matrix, limit: float, rng: np.random.Generator) -> Matrix:
    """As far away as a partner may be, towards another row."""
    towards = rng.permutation(sample) - sample
    squares = np.maximum(np.square(towards).sum(axis=1, keepdims=True, dtype=np.float64), 1e-30)
    return (sample + towards * np.sqrt(np.minimum(limit / squares, 1))).astype(np.float32)


def _true_pairs(corpus: Corpus, goal: Goal, needs: Matrix, width: int, work: ArrayFolder, run: Map) -> Matrix:
    """For each row of the sample, the count of its partners that each number of lists is first to reach."""
    shared = work, corpus.normalizer, goal
    if not goal.nearest:
        return sum(run(partial(_count_partners, *shared, width), corpus.stretches()))  # type: ignore[return-value]
    keys = reduce(
        partial(smallest_keys, goal.most), run(partial(_nearest_homes, *shared), corpus.stretches())
    )
    askers, places = np.nonzero(keys != NO_KEY)
    return _counted(askers, needs[askers, rows_of(keys[askers, places])], len(needs), width)


def _counted(askers: Vector, needs: Vector, count: int, width: int) -> Matrix:
    return np.bincount(askers * width + needs, minlength=count * width).reshape(count, width)


class _Comparison:
    """Of the sample with those rows of a stretch that can be found."""

    def __init__(self, work: ArrayFolder, normalizer: Normalizer, goal: Goal, stretch: Stretch) -> None:
        self.sample, self._goal = work.load("sample"), goal
        self._lists = JoinLists.loaded(work.load("centres"))
        are_found = stretch.roles & IS_FOUND > 0
        self._rows, self._tags = normalizer.queries(stretch.read()[are_found]), stretch.tags[are_found]
        self.tiles = list(spans(len(self._rows), _TILE_ROWS))

    def below(self, tile: slice, limits: Vector) -> tuple[Vector, Vector, Vector]:
        """The pairs that score at most their asker's limit: those askers, the rows, and the scores."""
        askers, rows = self.sample["rows"], self._rows[tile]
        own, others = np.zeros(len(askers), np.float32), np.zeros(len(rows), np.float32)
        if not self._goal.inner_product:
            own, others = (np.einsum("ij,ij->i", each, each) * (1 - _ROUNDING) for each in (askers, rows))
        partial_scores = askers @ (rows.T * np.float32(-1 if self._goal.inner_product else -2))
        partial_scores += others
        asking, found = np.divmod(np.flatnonzero(partial_scores <= (limits - own)[:, None]), len(rows))
        allowed = self._goal.allows(self.sample["tags"][asking], self._tags[tile][found])
        asking, found = asking[allowed], found[allowed]
        return asking, tile.start + found, partial_scores[asking, found] + own[asking]

    def homes(self, rows: Array) -> Array:
        distinct, places = np.unique(rows, return_inverse=True)
        return self._lists.homes(self._rows[distinct])[places]


def _count_partners(
    work: ArrayFolder, normalizer: Normalizer, goal: Goal, width: int, stretch: Stretch
) -> Matrix:
    comparison = _Comparison(work, normalizer, goal, stretch)
    needs = comparison.sample["needs"]
    counts = np.zeros((len(needs), width), np.int64)
    for tile in comparison.tiles:
        askers, rows, _ = comparison.below(tile, np.full(len(needs), goal.limit, np.float32))
        counts += _counted(askers, needs[askers, comparison.homes(rows)], len(needs), width)
    return counts


def _nearest_homes(work: ArrayFolder, normalizer: Normalizer, goal: Goal, stretch: Stretch) -> Matrix:
    """Keys of each asker's nearest, which name their rows' lists."""
    comparison = _Comparison(work, normalizer, goal, stretch)
    keys = np.full((len(comparison.sample["rows"]), goal.most), NO_KEY)
    for tile in comparison.tiles:
        askers, rows, scores = comparison.below(
            tile, np.minimum(scores_of(keys[:, -1]), np.float32(goal.limit))
        )
        places = np.arange(len(askers)) - np.searchsorted(askers, askers)
        more = np.full((len(keys), places.max(initial=0) + 1), NO_KEY)
        more[askers, places] = as_keys(scores, rows)
        keys = smallest_keys(goal.most, keys, more)
    are_found = keys != NO_KEY
    keys[are_found] += comparison.homes(rows_of(keys[are_found])) - rows_of(keys[are_found])
    return keys
