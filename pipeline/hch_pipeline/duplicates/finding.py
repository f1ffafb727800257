"""Finding which rows to drop. Rows go by their rank: those of `--against` first, and then as preferred."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Vector
from hch_core.method.normalizing import Normalizer
from hch_core.search.greedy import DROPPED, KEPT, OPEN, Choice
from hch_core.search.keys import NO_KEY, as_keys, rows_of
from hch_core.search.pairs import Goal
from hch_pipeline.joining.corpus import ASKS, IS_FOUND, Corpus, Twins, places_in_sets
from hch_pipeline.joining.join import Join
from hch_pipeline.joining.measuring import Measured
from hch_pipeline.joining.tasks import Pairs
from hch_pipeline.joining.workplace import Workplace
from hch_storage.tables.table import Column

_PARTNERS_PER_LIST = 8  # a row that needs more asks again in a later pass


class Duplicates(NamedTuple):
    keys: Vector  # for each rank, that of the kept row for which it is dropped; else NO_KEY
    have_one: Vector  # for each rank, whether it is in some pair
    measured: Measured


@dataclass(frozen=True)
class Ranked:
    """The rows of a `dedup`, of which only the first of each set of identical ones takes part in the join."""

    corpus: Corpus
    others: int  # so many of the first ranks are of `--against`
    twins: Vector  # the ranks of the others in those sets
    twin_keys: Vector  # for each of them, that of the first

    @classmethod
    def of(
        cls,
        vectors: Column,
        normalizer: Normalizer,
        order: Vector,
        others: int,
        limit: float,
        place: Workplace,
    ) -> "Ranked":
        """`order` has the position in `vectors` of each rank."""
        with place.stage("hash"):
            sets, own_scores = Twins.of(vectors, normalizer, place.run)
        ranks = np.full(len(sets), len(order), np.uint32)
        ranks[order] = np.arange(len(order))
        roles, tags = np.zeros(len(sets), np.uint8), ranks
        if others:
            roles[order[others:]], tags = ASKS, (ranks >= others).astype(np.uint32)
        found = order[:others] if others else order
        roles[found] = IS_FOUND if others else ASKS | IS_FOUND
        places, firsts = places_in_sets(sets, found)
        are_twins = (places > 0) & (own_scores[found] <= limit)
        twins, firsts = found[are_twins], firsts[are_twins]
        roles[twins], roles[own_scores == np.inf] = 0, 0
        twins, firsts = (twins[:0], firsts[:0]) if others else (twins, firsts)
        corpus = Corpus(vectors, normalizer, roles, ranks, tags)
        return cls(corpus, others, ranks[twins], as_keys(own_scores[twins], ranks[firsts].astype(np.int64)))

    @property
    def count(self) -> int:
        """Of the numbers that a `Choice` needs."""
        return len(self.corpus.roles) + 1

    def with_twins(self, keys: Vector) -> Vector:
        """A twin goes for the sake of the first of its set, or of the row for which that goes."""
        of_firsts = keys[rows_of(self.twin_keys)]
        keys[self.twins] = np.where(of_firsts == NO_KEY, self.twin_keys, of_firsts)
        return keys


def goal_for(normalizer: Normalizer, within: float, has_others: bool) -> Goal:
    """Against other rows, which are all kept, the nearest will do."""
    return Goal.of(normalizer, within, 1 if has_others else _PARTNERS_PER_LIST, has_others, only_earlier=True)


def find_duplicates(
    ranked: Ranked, goal: Goal, recall: float, place: Workplace, lists_all: bool
) -> Duplicates:
    """Unless it `lists_all`, some kept rows that have a duplicate may go unnoticed."""
    join, choice = Join(ranked.corpus, goal, recall, place), Choice(ranked.count)
    passes = _Passes(join, ranked)
    passes.decide(choice)
    if lists_all and not goal.nearest:
        passes.meet_the_rest()
    return Duplicates(ranked.with_twins(choice.keys), passes.have_one, join.measured)


class _Passes:
    """A later pass runs only the tasks in which its askers had pairs."""

    def __init__(self, join: Join, ranked: Ranked) -> None:
        self._join, self.have_one = join, np.zeros(ranked.count, bool)
        self.have_one[ranked.twins] = self.have_one[rows_of(ranked.twin_keys)] = True
        self._are_cut_short, self._cutting_tasks = np.zeros(ranked.count, bool), set[int]()

    def decide(self, choice: Choice) -> None:
        """Each pass decides at least the first open row, and nearly always most of them."""
        stretches = self._join.pairs()
        while True:
            needed = set[int]()
            for _, pairs in stretches:
                self._note(pairs)
                choice.decide(pairs.askers, pairs.keys, pairs.are_cut_short)
                needed.update(np.unique(pairs.tasks[choice.states[pairs.askers] == OPEN]).tolist())
            if not needed:
                return
            are_open = choice.states == OPEN
            stretches = self._join.pairs(_roles(are_open, choice.states != DROPPED), needed)
            choice.states[are_open] = KEPT  # unless the next pass finds a duplicate

    def meet_the_rest(self) -> None:
        """Rows that are in no pair so far may be among the partners that were cut off."""
        while tasks := self._cutting_tasks:
            roles = _roles(self._are_cut_short, ~self.have_one)
            self._are_cut_short[:], self._cutting_tasks = False, set()
            for _, pairs in self._join.pairs(roles, tasks):
                self._note(pairs)

    def _note(self, pairs: Pairs) -> None:
        self.have_one[pairs.askers] = self.have_one[rows_of(pairs.keys)] = True
        self._are_cut_short[pairs.askers[pairs.are_cut_short]] = True
        self._cutting_tasks.update(np.unique(pairs.tasks[pairs.are_cut_short]).tolist())


def _roles(ask: Vector, are_found: Vector) -> Vector:
    return np.uint8(ASKS) * ask + np.uint8(IS_FOUND) * are_found
