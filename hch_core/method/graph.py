"""The S and H steps on one block. S is held as `weights` (n, K) on each row's `candidates` (n, K)."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import kernel

_ONE_SIDED = 0.1


def similarity_step(distances: Matrix, alpha: float | str, neighbors: int) -> tuple[Matrix, float]:
    """Each row of -Z / (2 alpha) projected on the simplex (Eq. 29), and the term alpha |S|^2.

    The weights are (level - Z)+ / (2 alpha). With alpha "auto" the level is the distance of the candidate
    after the first `neighbors`, so that just those get weight.
    """
    ordered = np.sort(distances, axis=1)
    excess, ordered = distances - ordered[:, :1], ordered - ordered[:, :1]
    if isinstance(alpha, str):
        level = ordered[:, min(neighbors, ordered.shape[1] - 1), None]
    else:
        levels = (2 * alpha + ordered.cumsum(axis=1)) / np.arange(1, ordered.shape[1] + 1, dtype=np.float32)
        level = levels.min(axis=1, keepdims=True)
    weights = np.maximum(level - excess, 0)
    twice_alpha = np.einsum("ij->i", weights)
    tied = twice_alpha == 0
    weights[tied] = excess[tied] == 0
    weights /= np.einsum("ij->i", weights)[:, None]
    return weights, float(twice_alpha @ np.einsum("ij,ij->i", weights, weights)) / 2


@kernel
def mutual_weights(candidates: Matrix, weights: Matrix) -> Matrix:
    """Weights W whose (W + W') / 2 is mostly the geometric mean of S and S'.

    An edge that only one end chose tends to cross classes, or to lead to a hub. It keeps a small share.
    """
    mutual = np.zeros_like(weights)
    for i in range(len(weights)):
        for k in range(weights.shape[1]):
            if weights[i, k] > 0:
                j, back = candidates[i, k], np.float32(0)
                for other in range(weights.shape[1]):
                    back += weights[j, other] * np.float32(candidates[j, other] == i)
                mutual[i, k] = (1 - _ONE_SIDED) * np.sqrt(weights[i, k] * back) + _ONE_SIDED * weights[i, k]
    return mutual


def class_pull(means: Matrix, own: int, beta: float) -> tuple[float, Matrix]:
    """The objective's term `weight * |h - centre|^2`, summed over centres: the weight and the centres.

    Codes are pushed from the other classes' means (Eq. 18), or with one class drawn to its own (Eq. 16).
    """
    return (beta, means) if len(means) == 1 else (-beta, np.delete(means, own, axis=0))


def code_step(
    projected: Matrix,
    candidates: Matrix,
    weights: Matrix,
    lam: float,
    pull: tuple[float, Matrix],
    sweeps: int,
) -> Matrix:
    """Jacobi sweeps on (2L + (lambda + weight * len(centres)) I) H = lambda Phi U + weight * sum(centres)."""
    weight, centres = pull
    target = lam * projected + (weight * centres.sum(axis=0)).astype(np.float32)
    return _jacobi(*_edges(candidates, weights), target, lam + weight * len(centres), sweeps)


@kernel
def _edges(candidates: Matrix, weights: Matrix) -> tuple[Vector, Vector, Vector]:
    """S + S' by rows, as starts, ends of edges and weights; an edge that is in both stands twice."""
    count, width = weights.shape
    starts = np.zeros(count + 2, np.int64)
    for i in range(count):
        for k in range(width):
            starts[i + 2] += weights[i, k] > 0
            starts[candidates[i, k] + 2] += weights[i, k] > 0
    starts = np.cumsum(starts)
    ends, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.float32)
    for i in range(count):
        for k in range(width):
            if weights[i, k] > 0:
                j = np.int64(candidates[i, k])
                for row, end in ((i, j), (j, i)):
                    ends[starts[row + 1]], values[starts[row + 1]] = end, weights[i, k]
                    starts[row + 1] += 1
    return starts[:-1], ends, values


@kernel
def _jacobi(
    starts: Vector, ends: Vector, values: Vector, target: Matrix, diagonal: float, sweeps: int
) -> Matrix:
    h, moved = target / np.float32(diagonal), np.empty_like(target)
    total = np.empty(target.shape[1], np.float32)
    for _ in range(sweeps):
        for i in range(len(h)):
            for b in range(len(total)):
                total[b] = target[i, b]
            degree = np.float32(diagonal)
            for edge in range(starts[i], starts[i + 1]):
                j, value = ends[edge], values[edge]
                degree += value
                for b in range(len(total)):
                    total[b] += value * h[j, b]
            for b in range(len(total)):
                moved[i, b] = total[b] * (np.float32(1) / degree)
        h, moved = moved, h
    return h


@kernel
def candidate_distances(h: Matrix, candidates: Matrix) -> Matrix:
    """Z: the squared distance from each row to each of its candidates."""
    distances = np.empty(candidates.shape, np.float32)
    for i in range(len(h)):
        for k in range(candidates.shape[1]):
            j, total = candidates[i, k], np.float32(0)
            for b in range(h.shape[1]):
                total += (h[i, b] - h[j, b]) ** 2
            distances[i, k] = total
    return distances
