"""Fitting a run's rules for the lists, from how far some queries must go to meet their true neighbours."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.search.curve import steps
from hch_core.search.stopping import ListRule
from hch_core.search.widening import next_nprobes

FITTED_KS = (1, 10, 100)
JOURNEY_ROWS = 160  # true rows of a query: the most that a rule is fitted for, and room for its near copies
_MISSES = np.geomspace(0.5, 0.003, 16)  # the shares of the true rows that rules are fitted to miss
_COPY_SHARE = 0.1  # a row is a near copy of a query within this share of its last true row's squared distance
_ROUND_ENTRIES = 6000  # a round costs as much as scanning so many more entries
_LATER_ROUND_COST = 2.5  # times a first round's, since it has few queries to share the work with
_FIRST_ROUNDS = (0.7, 1.0, 1.4, 2.0)  # that are tried, as shares of the lists that a fixed search needs
_SPARE_COST = 1.2  # of a fixed search's, which a rule may spend to be safe for unlike queries
_HALVINGS = 9
_STRICTER = 1.35  # times as far beyond the k-th hit as a fitted rule goes
_UNFITTED = 1.04  # times the safe ratio, where no rule was fitted
_NOTED_LISTS = 1024  # a journey notes each of its first lists
_NOTED_GROWTH = 1.01  # and beyond those, one whenever their count has grown by this factor


def _noted_counts(lists: int) -> Vector:
    """The counts of visited lists at which a journey is noted. A large index adds only a few."""
    first = min(lists, _NOTED_LISTS)
    later = np.geomspace(first, lists, math.ceil(math.log(lists / first, _NOTED_GROWTH)) + 1)
    return np.union1d(np.arange(1, first + 1), later.round().astype(np.int64))


class Journeys(NamedTuple):
    """A line for each query. Scores are as `judge` compares them."""

    lists: Vector  # that it can visit; the same for all
    centres: Matrix  # the noted lists' scores, rising
    entries: Matrix  # in all the lists up to each noted one
    true_scores: Matrix  # rising
    visits_before: Matrix  # each true row is met

    @classmethod
    def of(cls, centres: Matrix, entries: Matrix, true_scores: Matrix, visits_before: Matrix) -> "Journeys":
        """From `centres` and `entries` that have a column for every list."""
        queries, lists = centres.shape
        noted = _noted_counts(lists) - 1
        return cls(np.full(queries, lists), centres[:, noted], entries[:, noted], true_scores, visits_before)

    def without_copies(self) -> "Journeys":
        """A stored row finds its own near copies at once, and a new query has none."""
        copies = (self.true_scores < _COPY_SHARE * self.true_scores[:, -1:]).sum(axis=1)
        width = self.true_scores.shape[1]
        kept = np.minimum(copies[:, None] + np.arange(width), width - 1)
        scores, visits = (
            np.take_along_axis(each, kept, 1) for each in (self.true_scores, self.visits_before)
        )
        return self._replace(true_scores=scores, visits_before=visits)


def safe_ratio(k: int, missed: float) -> float:
    """About the least that served queries far from their hits, on all the sets of docs/benchmarks.md."""
    return 0.86 - 0.08 * math.log(missed) + float(np.interp(math.log10(k), [0, 1, 2], [0.12, 0, -0.08]))


@dataclass(frozen=True)
class ListRules:
    """For each of `FITTED_KS` and each share to miss: the first round's lists, and a `ListRule`."""

    misses: list[float]
    table: list[list[list[float]]]

    @classmethod
    def fitted(cls, asked: Journeys, are_stored: bool, inner_product: bool) -> "ListRules":
        hard = asked.without_copies() if are_stored and not inner_product else asked
        fits = [_Fit(asked, hard, k, inner_product) for k in FITTED_KS]
        table = [[fit.cheapest(missed) for missed in _MISSES] for fit in fits]
        return cls(_MISSES.round(5).tolist(), np.round(table, 4).tolist())

    def chosen(self, k: int, missed: float) -> tuple[int, ListRule]:
        def between(values: Matrix, known: Vector, wanted: float) -> Vector:
            return np.array([np.interp(math.log(wanted), np.log(known), column) for column in values.T])

        rising = np.array(self.misses[::-1])
        for_each_k = np.array([between(np.array(lines[::-1]), rising, missed) for lines in self.table])
        nprobe, *rule = between(for_each_k, np.array(FITTED_KS), k).tolist()
        return max(round(nprobe * max(k / FITTED_KS[-1], 1) ** 0.75), 1), ListRule(*rule)


def stricter(rule: ListRule | None, k: int, missed: float, inner_product: bool) -> ListRule:
    """For other queries or rows than the rule was fitted to; or where none was fitted."""
    if inner_product:
        return ListRule(slack=max(rule.slack / 3, rule.slack) if rule else 0.0)
    if rule is None:
        return ListRule(_UNFITTED * safe_ratio(k, missed))
    ratio = max(1 + _STRICTER * (rule.ratio - 1), safe_ratio(k, missed))
    return ListRule(ratio, rule.margin * (1 + _STRICTER) / 2)


class _Fit:
    """Rules must hold for the `hard` journeys, and be cheap for those that were `asked`."""

    def __init__(self, asked: Journeys, hard: Journeys, k: int, inner_product: bool) -> None:
        self._asked, self._hard, self._inner_product = asked, hard, inner_product
        self._k, self._lists = min(k, asked.true_scores.shape[1]), int(asked.lists[0])
        self._counts = _noted_counts(self._lists)
        self._lines = np.arange(len(asked.centres))
        self._visits = hard.visits_before[:, : self._k]
        # Each query's centres, shifted into a range of their own, so that one search serves all queries.
        self._low, self._high = float(asked.centres.min()), float(asked.centres.max())
        self._shifts = self._lines * (2 * (self._high - self._low) + 1)
        self._all_centres = (asked.centres + self._shifts[:, None]).ravel()

    def cheapest(self, missed: float) -> list[float]:
        fixed = next((n for n in steps(1, self._lists) if self._suffices(np.full(1, n), missed)), self._lists)
        most_cost, tried = _SPARE_COST * self._cost(fixed, None), []
        for nprobe in {min(max(round(share * fixed), 1), self._lists) for share in _FIRST_ROUNDS}:
            rule = self._safer(nprobe, self._least_rule(nprobe, missed), missed, most_cost)
            cost = self._cost(nprobe, rule)
            tried.append((max(cost, most_cost), -rule.ratio, -rule.slack, cost, nprobe, rule))
        *_, nprobe, rule = min(tried)  # the safest that is cheap enough, or else the cheapest
        return [nprobe, *rule]

    def _least_rule(self, nprobe: int, missed: float) -> ListRule:
        """Either of its two conditions is nearly enough by itself."""
        kth, first = self._hard.true_scores[:, self._k - 1 : self._k], self._hard.centres[:, :1]
        met_at = np.take_along_axis(self._hard.centres, self._column_of(self._visits + 1), 1)
        are_later, positive = self._visits >= nprobe, np.maximum(kth, 1e-12)

        def rule_at(share: float) -> ListRule:
            def quantile(values: Matrix) -> float:
                return float(np.quantile(values[are_later] if are_later.any() else values, share))

            if self._inner_product:
                return ListRule(slack=quantile(met_at - kth))
            return ListRule(quantile(met_at / positive), quantile((met_at - first) / positive))

        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            reached = self._rounds(self._hard, nprobe, rule_at(share))[0]
            low, high = (low, share) if self._suffices(reached, missed) else (share, high)
        return rule_at(high)

    def _safer(self, nprobe: int, rule: ListRule, missed: float, most_cost: float) -> ListRule:
        """As near to what serves unlike queries too as that cost allows."""
        goal = stricter(rule, self._k, missed, self._inner_product)
        for share in (1, 0.9, 0.8, 0.7, 0.6, 0.4, 0.2):
            safer = ListRule(*(own + share * (other - own) for own, other in zip(rule, goal, strict=True)))
            if self._cost(nprobe, safer) <= most_cost:
                return safer
        return rule

    def _suffices(self, nprobes: Vector, missed: float) -> bool:
        """With a margin for the luck of the queries."""
        lost = (self._visits >= nprobes[:, None]).mean(axis=1)
        return bool(lost.mean() + lost.std() / math.sqrt(len(lost)) <= missed)

    def _column_of(self, counts: Matrix | int) -> Matrix:
        """Where the journeys note so many lists, or a few more."""
        return np.searchsorted(self._counts, np.minimum(counts, self._lists))

    def _cost(self, nprobe: int, rule: ListRule | None) -> float:
        return float(self._rounds(self._asked, nprobe, rule)[1].mean())

    def _rounds(self, journeys: Journeys, nprobe: int, rule: ListRule | None) -> tuple[Vector, Vector]:
        """The lists that each query visits in the end, and the cost of all its rounds."""
        nprobes = np.full(len(self._lines), nprobe)
        costs = journeys.entries[:, self._column_of(nprobe)] + float(_ROUND_ENTRIES)
        if rule is None:
            return nprobes, costs
        limits = rule.limits(journeys.true_scores[:, self._k - 1], journeys.centres[:, 0])
        limits = np.clip(limits.astype(np.float64), self._low, self._high + 0.5)
        passed = np.searchsorted(self._all_centres, limits + self._shifts) - self._lines * len(self._counts)
        wanted = np.where(passed, self._counts[passed - 1], 0)
        while len(going_on := np.flatnonzero(nprobes < wanted)):
            nprobes[going_on] = np.minimum(next_nprobes(nprobes[going_on], wanted[going_on]), self._lists)
            entries = journeys.entries[going_on, self._column_of(nprobes[going_on])]
            costs[going_on] += _LATER_ROUND_COST * (entries + _ROUND_ENTRIES)
        return nprobes, costs
