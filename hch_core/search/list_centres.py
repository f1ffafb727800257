"""The centres of the lists, and the lists that a row goes into. Rows and centres are normalized."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Arrays, Matrix, Vector, group_indices, spans, unit
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.compiled import lean_kernel, subkernel
from hch_core.numerics.kmeans import assign, centre_sums, moved_centres
from hch_core.numerics.nearest import nearest
from hch_core.numerics.vector_products import quantized_rows
from hch_core.search.blocks import NO_LIST

_CANDIDATES = 1024  # lists that a row is compared with
_LISTS_PER_GUIDE = 32
_ROWS_AT_ONCE = 4096
_CHOICES = 16  # of those, the nearest that it may go into
_SOAR_WEIGHT = 1.5
_HOSTED_SHARE = 0.025  # of a list's rows
_UNHOSTED_CELL_PENALTY = 2.0  # on the squared distance to a list that does not host a row's cell
_COARSE = 0.05  # the share of the squared distance to its neighbour by which rounding may move a centre
_TRIED_CENTRES = 2048  # at most, in testing that
_NEAR_IN_ORDER = 16  # lists
_SPLITTING_CENTRES = 256  # at most, that choose the direction of a halving


def default_list_count(rows: int) -> int:
    return min(round(2 * rows**0.5), NO_LIST - 1)


class ListCentres(NamedTuple):
    """As a query meets them: small integers, and a scale for each."""

    integers: Matrix
    scales: Vector
    hosted: Matrix | None = None  # (lists, cells) as packed bits: the cells that are common in each list

    @classmethod
    def of(cls, centres: Matrix) -> "ListCentres":
        """In bytes, unless those cannot tell them apart. Near centres get near numbers."""
        centres = near_together(centres)
        rounded = cls(*quantized_rows(centres, np.int8))
        tried = slice(None, None, -(-len(centres) // _TRIED_CENTRES))
        gaps = nearest(centres[tried].copy(), centres, 2)[0][:, -1]
        are_moved = np.square(rounded.floats[tried] - centres[tried]).sum(axis=1) > _COARSE * gaps
        return cls(*quantized_rows(centres, np.int16)) if are_moved.mean() > 0.01 else rounded

    @property
    def floats(self) -> Matrix:
        return self.integers * self.scales[:, None]

    def hosting(self, counts: Matrix) -> "ListCentres":
        """From the (lists, cells) counts of a sample. Each cell is hosted at least where it is commonest."""
        enough = np.minimum(_HOSTED_SHARE * counts.sum(axis=1, keepdims=True), counts.max(axis=0))
        return self._replace(hosted=np.packbits(counts >= enough, axis=1, bitorder="little"))

    def arrays(self) -> Arrays:
        return {name: array for name, array in self._asdict().items() if array is not None}


def near_together(centres: Matrix) -> Matrix:
    """Ordered by halving them again and again, so that one query's lists lie in few stretches of a file."""
    if len(centres) <= _NEAR_IN_ORDER:
        return centres
    some = centres[:: -(-len(centres) // _SPLITTING_CENTRES)]
    offsets = some - some.mean(axis=0, dtype=np.float64)
    along = offsets[:, 0]
    for _ in range(8):  # towards their first principal component
        direction = unit((along @ offsets)[None])[0]
        along = offsets @ direction
    halves = np.array_split(centres[np.argsort(centres @ direction, kind="stable")], 2)
    return np.concatenate([near_together(half) for half in halves])


def on_sphere(centres: Matrix, normalizer: Normalizer) -> Matrix:
    """Under cosine, at the rows' own length: a short centre would be near every query."""
    return normalizer(normalizer.restore(centres)) if normalizer.metric.unit_length else centres


def guides_for(centres: Matrix, rows: int) -> Matrix:
    """For so many rows. Means of consecutive centres, which are `near_together`, start them."""
    if len(centres) <= 1.5 * _CANDIDATES or rows <= len(centres):
        return centres[:0]
    starts = np.arange(0, len(centres), _LISTS_PER_GUIDE)
    guides = np.add.reduceat(centres, starts)
    guides /= np.diff(starts, append=len(centres))[:, None]
    return moved_centres(guides, *centre_sums(centres, guides))


def candidates_of(guides: Matrix, centres: Matrix) -> Matrix:
    """The numbers of the centres nearest to each guide, in rising order."""
    halves = np.einsum("ij,ij->i", centres, centres) / 2
    nearest_first = np.argpartition(halves - guides @ centres.T, _CANDIDATES)
    return np.sort(nearest_first[:, :_CANDIDATES]).astype(np.uint16)


class ListFinder(NamedTuple):
    """Where there are many lists, a row meets only the centres around the nearest of a few guides."""

    centres: Matrix
    guides: Matrix  # none, if a row meets all
    candidates: Matrix  # of each guide

    @classmethod
    def among_all(cls, centres: Matrix) -> "ListFinder":
        return cls(centres, centres[:0], np.empty((0, 0), np.uint16))

    def nearest(self, rows: Matrix, count: int) -> Matrix:
        if not len(self.guides):
            return nearest(rows, self.centres, count)[1]
        guide_of = np.concatenate(
            [assign(rows[span], self.guides) for span in spans(len(rows), _ROWS_AT_ONCE)]
        )
        found = np.empty((len(rows), count), np.int64)
        for members in group_indices(guide_of):
            candidates = self.candidates[guide_of[members[0]]]
            found[members] = candidates[nearest(rows[members], self.centres[candidates], count)[1]]
        return found


def chosen_lists(
    rows: Matrix, cells: Vector, are_zero: Vector, finder: ListFinder, hosted: Matrix | None, spill: bool
) -> tuple[Matrix, Vector]:
    """Each row's two lists, and for each list the farthest that one of its first rows lies from the centre.

    The second list is the one whose miss points another way than the first's (SOAR; Sun et al., 2023). A row
    prefers lists that host its cell: else a list would hold a row or two of each of many cells, and a scan
    would spend more on going from one cell to the next than on their rows.
    """
    floats = finder.centres
    near = finder.nearest(rows, _CHOICES if spill or hosted is not None else 1)
    penalties = np.ones(near.shape, np.float32)
    if hosted is not None:
        penalties[hosted[near, cells[:, None] >> 3] >> (cells[:, None] & 7) & 1 == 0] = _UNHOSTED_CELL_PENALTY
    lists, misses = np.full((len(rows), 2), NO_LIST, np.uint16), np.empty(len(rows), np.float32)
    _choose(rows, floats, near, penalties, lists[:, : 1 + spill], misses)
    lists[are_zero] = len(floats), NO_LIST
    spreads = np.zeros(len(floats) + 1, np.float32)
    np.maximum.at(spreads, lists[:, 0], misses)
    return lists, spreads[:-1]


@lean_kernel
def _choose(
    rows: Matrix, centres: Matrix, near: Matrix, penalties: Matrix, lists: Matrix, misses: Vector
) -> None:
    for number in range(len(rows)):
        row, first, first_squares = rows[number], -1, np.float32(0)
        for copy in range(lists.shape[1]):
            least, least_squares = np.inf, np.float32(0)
            for rank, candidate in enumerate(near[number]):
                squares, along = _miss(row, centres[candidate], centres[max(first, 0)])
                loss = squares + copy * _SOAR_WEIGHT * np.float64(along) ** 2 / (first_squares + 1e-30)
                loss *= penalties[number, rank] ** (1 + copy)  # the second list matters less
                if candidate != first and loss < least:
                    lists[number, copy], least, least_squares = candidate, loss, squares
                if copy == 0 and penalties[number, rank] == 1:  # the others are farther
                    break
            if copy == 0:
                first, first_squares = int(lists[number, 0]), least_squares
        misses[number] = np.sqrt(first_squares)


@subkernel
def _miss(row: Vector, centre: Vector, first: Vector) -> tuple[float, float]:
    """The squared length of the row's offset from a centre, and its product with that from the first."""
    squares = along = np.float32(0)
    for column in range(len(row)):
        miss = row[column] - centre[column]
        squares += miss * miss
        along += miss * (row[column] - first[column])
    return squares, along  # type: ignore[return-value]
