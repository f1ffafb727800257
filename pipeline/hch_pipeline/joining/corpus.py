"""The rows of a join, what part each plays, and which are identical."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.threads import Map
from hch_core.training.job import shard_rows
from hch_storage.tables.columns import read_span, windows
from hch_storage.tables.table import Column

ASKS, IS_FOUND = 1, 2  # the bits of a role
_HASHED_ROWS = 1024


class Stretch(NamedTuple):
    """A task's share of a `Corpus`."""

    vectors: Column
    span: slice
    roles: Vector
    numbers: Vector
    tags: Vector

    def read(self) -> Matrix:
        return read_span(self.vectors, self.span)


@dataclass(frozen=True)
class Corpus:
    """The driver holds a few numbers for each row, and no vectors."""

    vectors: Column
    normalizer: Normalizer
    roles: Vector  # uint8; 0 takes no part
    numbers: Vector  # uint32 and distinct, by which pairs name the rows
    tags: Vector  # uint32: see `Goal.only_earlier`

    def having(self, role: int) -> Vector:
        return np.flatnonzero(self.roles & role)

    def stretches(self, size: int | None = None) -> list[Stretch]:
        """Those with a row that takes part."""
        return [
            Stretch(window, span, self.roles[span], self.numbers[span], self.tags[span])
            for window, span in _windows(self.vectors, size)
            if self.roles[span].any()
        ]

    def take(self, rows: Vector, run: Map) -> Matrix:
        """These sorted rows, normalized."""
        tasks = []
        for window, span in _windows(self.vectors):
            start, stop = np.searchsorted(rows, [span.start, span.stop])
            if start < stop:
                tasks.append((window, span, rows[start:stop] - span.start))
        taken, filled = np.empty((len(rows), self.vectors.shape[1]), np.float32), 0
        for some in run(_take, tasks):
            taken[filled : filled + len(some)] = self.normalizer.queries(some)
            filled += len(some)
        return taken


def _windows(vectors: Column, size: int | None = None) -> Iterator[tuple[Column, slice]]:
    stretches = list(spans(vectors.shape[0], size or shard_rows(vectors.shape[1])))
    return zip(windows(vectors, stretches), stretches, strict=True)


def _take(task: tuple[Column, slice, Vector]) -> Matrix:
    vectors, span, rows = task
    return read_span(vectors, span)[rows]


class Twins(NamedTuple):
    """Sets of identical rows."""

    sets: Vector  # for each row, a number that only its twins share
    own_scores: Vector  # of each row with itself; infinite for a zero vector under cosine

    @classmethod
    def of(cls, vectors: Column, normalizer: Normalizer, run: Map) -> "Twins":
        """By hashes of 128 bits."""
        found = np.concatenate(list(run(partial(_hashes, normalizer), list(_windows(vectors)))))
        order = np.argsort(found[:, 0], kind="stable")
        first, second = found[order, 0], found[order, 1]
        sets = np.zeros(len(found), np.uint32)
        sets[order[1:]] = np.cumsum((first[1:] != first[:-1]) | (second[1:] != second[:-1]), dtype=np.uint32)
        return cls(sets, found[:, 2].view(np.float64).astype(np.float32))


def _hashes(normalizer: Normalizer, task: tuple[Column, slice]) -> Array:
    """(rows, 3) uint64: two sums of a row's words times random factors, and the bits of its own score."""
    rows = read_span(*task)
    as_bytes = rows.view(np.uint8).reshape(len(rows), -1)
    words = np.pad(as_bytes, ((0, 0), (0, -as_bytes.shape[1] % 4))).view("<u4")
    factors = np.random.default_rng(0).integers(1 << 64, size=(2, words.shape[1]), dtype=np.uint64)
    found, scores = np.empty((len(rows), 3), np.uint64), np.zeros(len(rows))
    for span in spans(len(rows), _HASHED_ROWS):
        found[span, :2] = np.einsum("ij,kj->ik", words[span].astype(np.uint64), factors)
    if normalizer.metric.inner_product:
        scores = -np.square(normalizer.queries(rows)).sum(axis=1, dtype=np.float64)
    elif normalizer.metric.unit_length:
        unsure = np.flatnonzero(rows[:, 0] == 0)
        scores[unsure[~rows[unsure].any(axis=1)]] = np.inf
    found[:, 2] = scores.view(np.uint64)
    return found


def places_in_sets(sets: Vector, order: Vector) -> tuple[Vector, Vector]:
    """For each of the rows in `order`: how many of its set come before it there, and the first of those."""
    by_set = np.argsort(sets[order], kind="stable")
    ordered, every = sets[order[by_set]], np.arange(len(order))
    are_first = np.append(True, ordered[1:] != ordered[:-1])[: len(order)]
    starts = np.maximum.accumulate(np.where(are_first, every, 0))
    places, firsts = np.empty(len(order), np.uint32), np.empty(len(order), np.uint32)
    places[by_set], firsts[by_set] = every - starts, order[by_set[starts]]
    return places, firsts
