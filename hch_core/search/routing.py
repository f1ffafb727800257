"""Which lists a query visits: those whose centres score best."""

import math
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.method.metric import Metric
from hch_core.method.normalizing import Normalizer, normalize
from hch_core.model.compact import CompactModel
from hch_core.numerics.compiled import strict_kernel, strict_subkernel
from hch_core.numerics.lanes import load, store
from hch_core.numerics.nearest_lanes import lowest_lane, smaller
from hch_core.numerics.scan_lanes import at_most
from hch_core.numerics.vector_products import WIDE, Quantized, dot, panel_product, quantize, widened
from hch_core.search.keys import ROW_MASK, key_of, score_of, select_smallest
from hch_core.search.stopping import FIRST, GAIN, NEXT, OFFSET

NEAR_LISTS = 4  # a query scans so many before its others, since they leave the fewest rows to rank
QUERIES_PER_PASS = 32  # queries that pass over a panel of centres while it is in the cache
_REACH = 3.0  # standard deviations
_LARGEST = np.finfo(np.float32).max


class RoutedCentres(NamedTuple):
    """The part of a `Router` that adding rows does not change."""

    quantized: Quantized  # with one more list, of the zero vectors
    squares: Vector  # of each centre's length
    columns: int

    @classmethod
    def of(cls, centres: Matrix, dtype: type) -> "RoutedCentres":
        """`dtype` is int8 or int16."""
        quantized = Quantized.of(np.vstack([centres, np.zeros_like(centres[:1])]), dtype)
        return cls(quantized, np.einsum("ij,ij->i", centres, centres), centres.shape[1])


class Router(NamedTuple):
    """A list scores `offset - 2 q.centre`, where q has unit length for an inner product. Less is better."""

    panels: Array
    scales: Vector
    in_bytes: bool
    offsets: Vector  # infinite for a list that is never visited

    @classmethod
    def of(cls, centres: RoutedCentres, spreads: Vector, metric: Metric) -> "Router":
        """The last list, of the zero vectors, scores best of all.

        For an inner product, a list counts as better by how far its rows may reach towards a query.
        """
        count, reach = len(centres.squares), _REACH / np.sqrt(centres.columns) * spreads
        offsets = np.full(widened(count + 1), np.inf, np.float32)
        offsets[:count] = -2 * reach if metric.inner_product else centres.squares
        offsets[count] = -np.inf
        return cls(*centres.quantized, offsets)

    def ranks(self, normalizer: Normalizer, vectors: Matrix) -> Matrix:
        """(queries, lists): how many lists each query would visit before each."""
        count = np.count_nonzero(self.offsets < np.inf)
        visits = route(*self, normalizer.as_floats(vectors), *preparation(normalizer), count)[1]
        ranks = np.full((len(vectors), len(self.offsets)), count, np.int32)
        np.put_along_axis(ranks, np.sort(visits, axis=1) & ROW_MASK, np.arange(count), axis=1)
        return ranks

    def without_empty(self, sizes: Vector) -> "Router":
        offsets = self.offsets.copy()
        offsets[: len(sizes)][sizes == 0] = np.inf
        return self._replace(offsets=offsets)


def cell_router(model: CompactModel, dtype: type) -> Router:
    """With a list for each cell."""
    spreads = np.sqrt([np.square(model.decoder(cell)).sum() for cell in range(model.cell_count)])
    return Router.of(RoutedCentres.of(model.expanded(model.centres), dtype), spreads, model.normalizer.metric)


def near_cell_count(model: CompactModel, nprobe: int, lists: int) -> int:
    """In so many of the lists, a query meets the rows of so many cells.

    A list holds rows of several cells, and each would cost a table. The far ones seldom repay it.
    Cells with spreads may lie around each other, so none of those counts as far.
    """
    if model.spreads is not None:
        return model.cell_count
    near = 1 + math.ceil(1.6 * nprobe**0.75)  # at least 3: a row may have been encoded in its third nearest
    return min(max(near, math.ceil(4 * model.cell_count * nprobe / lists)), model.cell_count)


def preparation(normalizer: Normalizer) -> tuple[Vector, Vector, float, bool, bool]:
    """What `route` needs to normalize the queries."""
    metric = normalizer.metric
    origin = (normalizer.centre / normalizer.radius).astype(np.float32)
    return normalizer.query_centre, origin, 1 / normalizer.radius, metric.unit_length, metric.inner_product


@strict_kernel
def route(
    panels: Array,
    scales: Vector,
    in_bytes: bool,
    offsets: Vector,
    vectors: Matrix,
    centre: Vector,
    origin: Vector,
    scale: float,
    unit_length: bool,
    inner_product: bool,
    count: int,
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """The normalized queries, filled up with zeros; the keys of each one's `count` best lists; their edges;
    and all the lists' scores, of the last queries that passed together.

    The very best list comes first, and then the next few. At least `count` offsets must be finite.
    A query's edges are the scores of its first list and of the next that it does not visit, an offset to
    add to those, and a gain for its hits' scores. With these two, the scores of lists and of hits compare.
    """
    columns = vectors.shape[1] + -vectors.shape[1] % WIDE
    queries, visits = np.zeros((len(vectors), columns), np.float32), np.empty((len(vectors), count), np.int64)
    normalize(vectors, unit_length, centre, scale, queries)
    together = min(QUERIES_PER_PASS, len(vectors))
    integers, factors = np.empty((together, 2 * columns), np.uint8), np.empty((together, 2), np.float64)
    scores, keys = np.empty((together, len(offsets)), np.float32), np.empty(len(offsets), np.int64)
    minima, edges = np.empty(len(offsets), np.float32), np.empty((len(vectors), 4), np.float32)
    for first in range(0, len(vectors), QUERIES_PER_PASS):
        some = queries[first : first + QUERIES_PER_PASS]
        _score_lists(
            Quantized(panels, scales, in_bytes), offsets, some, inner_product, integers, factors, scores
        )
        for query in range(len(some)):
            _keep_best(scores[query], minima, keys, visits[first + query], edges[first + query])
            _fill_units(some[query], origin, inner_product, edges[first + query])
    return queries, visits, edges, scores


@strict_subkernel
def _fill_units(query: Vector, origin: Vector, inner_product: bool, edges: Vector) -> None:
    """Scores become squared distances, or minus twice the products with the query at unit length."""
    squares = dot(query, query)
    edges[OFFSET], edges[GAIN] = squares, 1
    if inner_product:
        along = np.float32(0)
        for column in range(len(origin)):
            along += query[column] * origin[column]
        edges[GAIN] = 2 / max(np.sqrt(squares), np.float32(1e-30))
        edges[OFFSET] = -along * edges[GAIN]


@strict_subkernel
def _score_lists(
    centres: Quantized,
    offsets: Vector,
    queries: Matrix,
    unit: bool,
    integers: Matrix,
    factors: Matrix,
    scores: Matrix,
) -> None:
    for query in range(len(queries)):
        step, excess = quantize(queries[query], centres.in_bytes, integers[query])
        length = max(np.sqrt(dot(queries[query], queries[query])), np.float32(1e-30)) if unit else 1.0
        factors[query, 0], factors[query, 1] = -2 * step / length, excess
    for panel in range(len(centres.panels)):
        for query in range(len(queries)):
            products = panel_product(integers[query], np.int64(factors[query, 1]), centres, panel)
            store(
                scores[query], panel * WIDE, products * factors[query, 0] + load(offsets, panel * WIDE, WIDE)
            )


@strict_subkernel
def _keep_best(scores: Vector, minima: Vector, keys: Vector, best: Vector, edges: Vector) -> None:
    """The lists are dealt into buckets. The best of enough buckets set a limit that few more lists meet."""
    count, limit = len(best) + 1, _LARGEST
    buckets = (2 * count + WIDE - 1) // WIDE * WIDE
    if 2 * buckets <= len(scores):
        for first in range(0, buckets, WIDE):
            least = load(scores, first, WIDE)
            for start in range(first + buckets, len(scores), buckets):
                least = smaller(least, load(scores, start, WIDE))
            store(minima, first, least)
        for bucket in range(buckets):
            keys[bucket] = key_of(minima[bucket], bucket)
        select_smallest(keys, buckets, count)
        limit = min(score_of(keys[count - 1]), limit)
    found = 0
    for start in range(0, len(scores), WIDE):
        passing = at_most(load(scores, start, WIDE), limit)
        while passing:
            number = start + lowest_lane(passing)
            keys[np.uint64(found)] = key_of(scores[np.uint64(number)], number)
            found += 1
            passing &= passing - 1
    select_smallest(keys, found, min(count, found))
    edges[FIRST], edges[NEXT] = np.inf, score_of(keys[count - 1]) if found >= count else np.inf
    count -= 1
    select_smallest(keys, count, min(NEAR_LISTS, count))
    select_smallest(keys, min(NEAR_LISTS, count), 1)
    for rank in range(count):
        best[rank] = keys[rank]
        if score_of(keys[rank]) > -np.inf:  # which is the zero vectors' list
            edges[FIRST] = min(edges[FIRST], score_of(keys[rank]))
