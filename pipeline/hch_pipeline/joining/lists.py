"""The lists of a join. A row lies in the list of its nearest centre, and asks in those of its nearest few."""

import math
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Arrays, Matrix, Vector, spans
from hch_core.method.metric import EUCLIDEAN
from hch_core.numerics.kmeans import first_centres, moved_centres, sums_by_centre
from hch_core.numerics.threads import Map, on_threads
from hch_core.search.blocks import NO_LIST
from hch_core.search.keys import rows_of
from hch_core.search.list_centres import ListCentres, on_sphere
from hch_core.search.routing import RoutedCentres, Router, route
from hch_pipeline.joining.corpus import IS_FOUND, Corpus

_LISTS_PER_ROOT = 2.5  # of the rows: routing a row then costs about as much as meeting its lists
_SAMPLE_PER_LIST = 32
_LEAST_PER_LIST = 8
_SAMPLE_VALUES = 1 << 25
_ROUNDS = 4
_VISITS = 1 << 20  # of the rows that are routed together
_ROUTED_ROWS = 4096


@dataclass(frozen=True)
class JoinLists:
    centres: ListCentres
    router: Router

    @classmethod
    def of(cls, centres: ListCentres) -> "JoinLists":
        count = len(centres.scales)
        routed = RoutedCentres.of(centres.floats, centres.integers.dtype.type)
        router = Router.of(routed, np.zeros(count), EUCLIDEAN)
        return cls(centres, router.without_empty(np.append(np.ones(count), 0)))

    @classmethod
    def single(cls, columns: int) -> "JoinLists":
        return cls.of(ListCentres.of(np.zeros((1, columns), np.float32)))

    @classmethod
    def fitted(cls, corpus: Corpus, run: Map) -> "JoinLists":
        """By k-means, on a sample of the rows that can be found."""
        rows, rng = corpus.having(IS_FOUND), np.random.default_rng(0)
        room = max(_SAMPLE_VALUES // corpus.vectors.shape[1], _LEAST_PER_LIST)
        count = min(math.ceil(_LISTS_PER_ROOT * len(rows) ** 0.5), room // _LEAST_PER_LIST, NO_LIST - 1)
        drawn = rng.choice(rows, min(_SAMPLE_PER_LIST * count, room, len(rows)), replace=False)
        sample = corpus.take(np.sort(drawn), run)
        lists = cls.of(ListCentres.of(first_centres(sample, count, rng)))
        for _ in range(_ROUNDS):
            pieces = [sample[span] for span in spans(len(sample), _ROUTED_ROWS)]
            homes = np.concatenate(list(on_threads()(lists.homes, pieces)))
            moved = moved_centres(lists.centres.floats, *sums_by_centre(sample, homes, lists.count))
            lists = cls.of(ListCentres.of(on_sphere(moved, corpus.normalizer)))
        return lists

    @classmethod
    def loaded(cls, arrays: Arrays) -> "JoinLists":
        return cls.of(ListCentres(**arrays))

    @property
    def count(self) -> int:
        return len(self.centres.scales)

    def homes(self, rows: Matrix) -> Vector:
        return self.nearest(rows, 1)[:, 0].astype(np.int64)

    def nearest(self, rows: Matrix, count: int, in_order: bool = False) -> Matrix:
        """uint16, for normalized rows. A row's very nearest list comes first."""
        found, origin = np.empty((len(rows), count), np.uint16), np.zeros(rows.shape[1], np.float32)
        unchanged = np.float64(origin), origin, 1.0, False, False
        for span in spans(len(rows), min(max(_VISITS // count, 1), _ROUTED_ROWS)):
            visits = route(*self.router, np.ascontiguousarray(rows[span]), *unchanged, count)[1]
            found[span] = rows_of(np.sort(visits) if in_order else visits)
        return found

    def ranks(self, rows: Matrix) -> Matrix:
        """(rows, lists) uint16: how many lists are nearer to the row."""
        ranks = np.empty((len(rows), self.count), np.uint16)
        np.put_along_axis(ranks, self.nearest(rows, self.count, True), np.arange(self.count), axis=1)
        return ranks
