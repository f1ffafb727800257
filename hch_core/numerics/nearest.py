"""Exact nearest neighbours among float rows: one matrix product, then a selection that skips most of it."""

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.numerics.compiled import kernel

_LANES = 256
_FOLDED_LANES = 64
_TILE_SCORES = 1 << 19


def nearest(queries: Matrix, rows: Matrix, k: int) -> tuple[Matrix, Matrix]:
    """Squared distances and numbers of each query's `k` nearest rows, nearest first, ties by row number."""
    k = min(k, len(rows))
    some = np.sort(rows[:: len(rows) // 16 + 1], axis=0)
    centre = some[len(some) // 2]  # small norms keep float32 differences accurate
    # The score q.x - |x|^2 / 2 falls as the distance grows; one more column puts it in a single product.
    right = _centred_with(rows, centre, 0)
    right[:, -1] = np.einsum("ij,ij->i", right, right) / -2
    best = np.empty((len(queries), k), np.float32)
    ids = np.empty((len(queries), k), np.int64)
    tiles = max(len(queries) // max(_TILE_SCORES // len(rows), 192), 1)  # each product packs `right` anew
    tile = max(-(-len(queries) // tiles), 1)
    scores = np.empty((tile, len(rows)), np.float32)
    for span in spans(len(queries), tile):
        left = _centred_with(queries[span], centre, 1)
        _select_largest(np.matmul(left, right.T, out=scores[: len(left)]), best[span], ids[span])
        best[span] = np.einsum("ij,ij->i", left[:, :-1], left[:, :-1])[:, None] - 2 * best[span]
    return np.maximum(best, 0, out=best), ids


def _centred_with(rows: Matrix, centre: Vector, last: float) -> Matrix:
    extended = np.empty((len(rows), rows.shape[1] + 1), np.float32)
    np.subtract(rows, centre, out=extended[:, :-1])
    extended[:, -1] = last
    return extended


@kernel
def _select_largest(scores: Matrix, best: Matrix, ids: Matrix) -> None:
    """Column j is in lane j % 256. Only lanes whose peak passes a floor can hold one of the largest."""
    count, k = scores.shape[1], best.shape[1]
    peaks, folded = np.empty(_LANES, np.float32), np.empty(_FOLDED_LANES, np.float32)
    lanes, found = np.empty(_LANES + 1, np.uint32), np.empty(count + 1, np.uint32)
    for i in range(len(scores)):
        row = scores[i]
        peaks[:] = -np.inf
        for start in range(0, count, _LANES):
            _raise_to(peaks, row[start : start + _LANES])
        floor = _floor(peaks, folded, k)
        passing = total = 0
        for lane in range(_LANES):  # here and below, no branch to mispredict
            lanes[passing] = lane
            passing += peaks[lane] >= floor
        for start in range(0, count, _LANES):
            for p in range(passing):
                column = np.uint32(start + lanes[p])
                if column < count:
                    found[np.uint32(total)] = column
                    total += row[column] >= floor
        _keep_largest(row, found[:total], best[i], ids[i])


@kernel
def _raise_to(peaks: Vector, values: Vector) -> None:
    for j in range(len(values)):
        peaks[j] = values[j] if values[j] > peaks[j] else peaks[j]


@kernel
def _floor(peaks: Vector, folded: Vector, k: int) -> float:
    """A value that at least `k` scores reach: the k-th largest of 64 peaks."""
    folded[:] = -np.inf
    for start in range(0, _LANES, _FOLDED_LANES):
        _raise_to(folded, peaks[start : start + _FOLDED_LANES])
    floor = np.float32(-np.inf)
    for a in range(len(folded)):
        reaching = np.int32(0)
        for b in range(len(folded)):
            reaching = np.int32(reaching + np.int32(folded[b] >= folded[a]))
        floor = max(floor, folded[a] if reaching >= k else np.float32(-np.inf))
    return floor  # type: ignore[return-value]


@kernel
def _keep_largest(row: Vector, columns: Vector, best: Vector, ids: Vector) -> None:
    """Insertion sort of the largest `row[columns]` into `best`; the first of equal values wins."""
    k = len(best)
    for seen in range(len(columns)):
        value = row[columns[seen]]
        if seen >= k and value <= best[k - 1]:
            continue
        place = min(seen, k - 1)
        while place > 0 and best[place - 1] < value:
            best[place], ids[place] = best[place - 1], ids[place - 1]
            place -= 1
        best[place], ids[place] = value, columns[seen]
