"""Random walks among the rows of a sample. A walk tends to end at a row of the same kind as its start."""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.method.graph import edges, mutual_weights, similarity_step
from hch_core.numerics.compiled import lean_kernel
from hch_core.numerics.kmeans import kmeans
from hch_core.numerics.nearest import nearest

_LINKS = 20
_CELL_ROWS = 512
_CELLS_OF_A_ROW = 5
_SLOTS = 32
_STRICT = 10, 0.007  # a graph's positive weights per row, and the share kept by an edge that one end chose
_LOOSE = 19, 0.3
_LOOSE_STEPS = 3
_LENGTHS = (4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128)
_LEAST_LIKENESS = 0.42  # of a short walk's ends, against that of neighbours
_LIKENESS_WALKS = 8192
_WIDEST_REACH = 1 / 16  # of the rows
_TRIAL_STARTS = 256
_TRIAL_WALKS = 256  # from each start
_WALKS_TOGETHER = 4096


def nearest_cells(rows: Matrix, rng: np.random.Generator) -> Matrix:
    """The few k-means cells that each row is nearest to, its own first."""
    return nearest(rows, kmeans(rows, -(-len(rows) // _CELL_ROWS), rng), _CELLS_OF_A_ROW)[1]


def cell_links(rows: Matrix, cells: Matrix, cell: int) -> tuple[Vector, Matrix, Matrix]:
    """The rows of a cell, and the squared distances and numbers of their nearest, whatever cell those are in.

    The rows must be distinct. One that finds too few others is linked to itself for the rest.
    """
    own, around = np.flatnonzero(cells[:, 0] == cell), np.flatnonzero(cells == cell) // cells.shape[1]
    distances, found = nearest(rows[own], rows[around], _LINKS + 1)
    ids = np.repeat(own[:, None], _LINKS, axis=1)
    ids[:, : found.shape[1] - 1] = around[found[:, 1:]]
    return own, np.pad(distances, ((0, 0), (0, _LINKS + 1 - found.shape[1])), "edge")[:, 1:], ids


@dataclass(frozen=True)
class Walks:
    """Two graphs as tables (n, 32): a step goes to one of a row's entries, at random.

    The strict graph has hardly any edge that only one end chose, so long walks on it stay within a kind. It
    also traps them in small cliques, which a few last steps on the loose graph leave.
    """

    strict: Matrix
    loose: Matrix

    @classmethod
    def on(cls, distances: Matrix, ids: Matrix) -> "Walks":
        return cls(step_table(distances, ids, *_STRICT), step_table(distances, ids, *_LOOSE))

    def ends(self, starts: Vector, length: int, rng: np.random.Generator) -> Vector:
        """A walk of length 1 is a single strict step."""
        ends = walk(self.strict, starts, length, rng)
        return ends if length == 1 else walk(self.loose, ends, _LOOSE_STEPS, rng)

    def lose_their_way(self, rows: Matrix, rng: np.random.Generator) -> bool:
        """Whether even the shortest walks end at rows that are little like their starts.

        The graph then has too many edges between kinds, and only a direct neighbour is a safe far partner.
        """
        starts, mean = rng.integers(len(rows), size=_LIKENESS_WALKS), rows.mean(axis=0)
        step, shortest = (
            np.vdot(rows[starts] - mean, rows[self.ends(starts, length, rng)] - mean)
            for length in (1, _LENGTHS[0])
        )
        return bool(shortest < _LEAST_LIKENESS * step)

    def best_length(self, rng: np.random.Generator) -> int:
        """Walks grow while their reach grows in proportion, and stays a small part of the rows.

        Slower growth means that they have filled the region that they began in, and now only leak from it.
        """
        places = np.repeat(rng.integers(len(self.strict), size=_TRIAL_STARTS), _TRIAL_WALKS)
        best, reach_per_step = 0, 0.0
        for length in _LENGTHS:
            places = walk(self.strict, places, length - best, rng)
            rows = reach(places.reshape(_TRIAL_STARTS, _TRIAL_WALKS))
            if best and (rows / length < reach_per_step or rows > _WIDEST_REACH * len(self.strict)):
                break
            best, reach_per_step = length, rows / length
        return best


def reach(ends: Matrix) -> float:
    """How many rows the walks from one start spread over: 1 / the chance that two of them end together.

    Each row of `ends` is of one start, and the mean over the starts is geometric.
    """
    count = ends.shape[1]
    meetings = np.maximum(_equal_pairs(np.sort(ends, axis=1)), 0.5)
    return float(np.exp(np.log(count * (count - 1) / 2 / meetings).mean()))


def _equal_pairs(ordered: Matrix) -> Vector:
    """In each sorted row: an entry pairs with those before it in its run."""
    places = np.arange(1, ordered.shape[1], dtype=np.int16)
    run_starts = np.maximum.accumulate(places * (ordered[:, 1:] != ordered[:, :-1]), axis=1)
    return (places - run_starts).sum(axis=1)


def step_table(distances: Matrix, ids: Matrix, neighbors: int, one_sided: float) -> Matrix:
    """Each row's neighbours in the mutual graph, repeated in proportion to their weights."""
    weights = similarity_step(distances, "auto", neighbors)[0]
    table = np.empty((len(ids), _SLOTS), np.int32)
    _quantiles(*edges(ids, mutual_weights(ids, weights, one_sided)), table)
    return table


@lean_kernel
def _quantiles(starts: Vector, ends: Vector, weights: Vector, table: Matrix) -> None:
    for i in range(len(table)):
        edge, last = starts[i], starts[i + 1] - 1
        total = np.float32(0)
        for each in range(edge, last + 1):
            total += weights[each]
        share, passed = total / _SLOTS, weights[edge]
        for slot in range(_SLOTS):
            while passed < (slot + 0.5) * share and edge < last:
                edge += 1
                passed += weights[edge]
            table[i, slot] = ends[edge]


def walk(table: Matrix, starts: Vector, steps: int, rng: np.random.Generator) -> Vector:
    """Where a walk from each start is after `steps`."""
    places = starts.astype(np.int32)
    for span in spans(len(places), _WALKS_TOGETHER):
        count = span.stop - span.start
        _follow(table, np.frombuffer(rng.bytes(steps * count), np.uint8).reshape(steps, count), places[span])
    return places


@lean_kernel
def _follow(table: Matrix, choices: Matrix, places: Vector) -> None:
    for step in range(len(choices)):
        for i in range(len(places)):
            places[i] = table[places[i], choices[step, i] % _SLOTS]
