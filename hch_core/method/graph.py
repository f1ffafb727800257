"""The S and H steps on one block. S is held as `weights` (n, K) on each row's `candidates` (n, K)."""

import numpy as np

from hch_core.arrays import Matrix, Vector, aligned_zeros
from hch_core.numerics.compiled import kernel, lean_kernel
from hch_core.numerics.lanes import load, multiply_add, store

_STRIP = 32  # columns of H whose sums stay in registers


def similarity_step(distances: Matrix, alpha: float | str, neighbors: int) -> tuple[Matrix, Vector]:
    """Each row of -Z / (2 alpha) projected on the simplex (Eq. 29), and each row's alpha.

    The weights are (level - Z)+ / (2 alpha). With alpha "auto" the level is the distance of the candidate
    after the first `neighbors`, so that just those get weight.
    """
    ordered = np.sort(distances, axis=1)
    if isinstance(alpha, str):
        levels = ordered[:, min(neighbors, ordered.shape[1] - 1)] - ordered[:, 0]
    else:
        counts = np.arange(1, ordered.shape[1] + 1, dtype=np.float32)
        levels = ((2 * alpha + (ordered - ordered[:, :1]).cumsum(axis=1)) / counts).min(axis=1)
    _below_levels(distances, ordered, levels, weights := np.empty(distances.shape, distances.dtype))
    sums = np.einsum("ij->i", weights)
    _divide_rows(weights, sums)
    return weights, np.where(levels > 0, sums / 2, 0)


@lean_kernel
def _below_levels(distances: Matrix, ordered: Matrix, levels: Vector, weights: Matrix) -> None:
    """(level - Z)+, both counted from the row's least Z. At a level of 0 the nearest get equal weights."""
    for i in range(len(weights)):
        least, level = ordered[i, 0], levels[i]
        for k in range(weights.shape[1]):
            weights[i, k] = distances[i, k] - least
        for k in range(weights.shape[1]):
            excess = weights[i, k]
            weights[i, k] = level - excess if excess < level else np.float32(excess == 0)


@lean_kernel
def _divide_rows(weights: Matrix, sums: Vector) -> None:
    for i in range(len(weights)):
        for k in range(weights.shape[1]):
            weights[i, k] /= sums[i]


@kernel
def least_similarity_terms(distances: Matrix, alphas: Vector) -> tuple[float, float]:
    """The sums of S * Z and of alpha |S|^2, at the S that minimises their total under these alphas.

    Michelot's iteration finds each row's level: it drops the candidates above it until none is left to drop.
    """
    graph = similarity = 0.0
    zero, excess = np.float32(0), np.empty(distances.shape[1], np.float32)
    for i in range(len(distances)):
        least, mass = distances[i, 0], np.float32(2) * alphas[i]
        for k in range(len(excess)):
            least = distances[i, k] if distances[i, k] < least else least
        for k in range(len(excess)):
            excess[k] = distances[i, k] - least
        level, kept = mass, np.float32(np.inf)
        while mass > 0:
            count, total, squares = zero, zero, zero
            for k in range(len(excess)):
                below = np.float32(excess[k] <= level)
                count += below
                total += below * excess[k]
                squares += below * excess[k] * excess[k]
            if count >= kept:
                mean = (np.float64(level) * total - squares) / mass
                graph += mean
                similarity += (level - mean) / 2
                break
            level, kept = (mass + total) / count, count
        graph += least
    return graph, similarity


def mutual_weights(candidates: Matrix, weights: Matrix, one_sided: float) -> Matrix:
    """Weights W whose (W + W') / 2 is mostly the geometric mean of S and S'.

    An edge that only one end chose tends to cross classes, or to lead to a hub. It keeps only the share
    `one_sided` of its weight.
    """
    _fill_mutual(candidates, weights, one_sided, mutual := np.zeros(weights.shape, weights.dtype))
    return mutual


@lean_kernel
def _fill_mutual(candidates: Matrix, weights: Matrix, one_sided: float, mutual: Matrix) -> None:
    for i in range(len(weights)):
        for k in range(weights.shape[1]):
            if weights[i, k] > 0:
                j, back = candidates[i, k], np.float32(0)
                for other in range(weights.shape[1]):
                    back += weights[j, other] * np.float32(candidates[j, other] == i)
                mutual[i, k] = (1 - one_sided) * np.sqrt(weights[i, k] * back) + one_sided * weights[i, k]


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
    bits = target.shape[1]
    if bits % _STRIP:
        target = np.pad(target, ((0, 0), (0, -bits % _STRIP)))
    diagonal = np.float32(lam + weight * len(centres))
    h, moved = aligned_zeros((2, *target.shape), np.float32)
    np.divide(target, diagonal, out=h)
    _jacobi(edges(candidates, weights), target, diagonal, sweeps, h, moved, np.empty(len(h), np.float32))
    return np.ascontiguousarray((moved if sweeps % 2 else h)[:, :bits])


@kernel
def edges(candidates: Matrix, weights: Matrix) -> tuple[Vector, Vector, Vector]:
    """S + S' by rows, as starts, ends of edges and weights; an edge that is in both stands twice."""
    count, width = weights.shape
    starts = np.zeros(count + 2, np.int64)
    for i in range(count):
        for k in range(width):
            starts[i + 2] += weights[i, k] > 0
            starts[candidates[i, k] + 2] += weights[i, k] > 0
    for i in range(count + 1):
        starts[i + 1] += starts[i]
    ends, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.float32)
    for i in range(count):
        for k in range(width):
            if weights[i, k] > 0:
                j = np.int64(candidates[i, k])
                for row, end in ((i, j), (j, i)):
                    ends[starts[row + 1]], values[starts[row + 1]] = end, weights[i, k]
                    starts[row + 1] += 1
    return starts[:-1], ends, values


@lean_kernel
def _jacobi(
    graph: tuple[Vector, Vector, Vector],
    target: Matrix,
    diagonal: float,
    sweeps: int,
    h: Matrix,
    moved: Matrix,
    scales: Vector,
) -> None:
    """Sweeps go from `h` to `moved` and back. `target` has whole strips of columns."""
    (starts, ends, values), width = graph, h.shape[1]
    for i in range(len(h)):
        degree = diagonal
        for edge in range(starts[i], starts[i + 1]):
            degree += values[edge]
        scales[i] = np.float32(1) / degree
    for _ in range(sweeps):
        for i in range(len(h)):
            for column in range(0, width, _STRIP):
                total = load(target, i * width + column, _STRIP)
                for edge in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    total = multiply_add(load(h, ends[edge] * width + column, _STRIP), values[edge], total)
                store(moved, i * width + column, total * scales[i])
        h, moved = moved, h


def candidate_distances(h: Matrix, candidates: Matrix) -> Matrix:
    """Z: the squared distance from each row to each of its candidates."""
    _measure_candidates(h, candidates, distances := np.empty(candidates.shape, np.float32))
    return distances


@lean_kernel
def _measure_candidates(h: Matrix, candidates: Matrix, distances: Matrix) -> None:
    for i in range(len(h)):
        for k in range(candidates.shape[1]):
            j, total = candidates[i, k], np.float32(0)
            for b in range(h.shape[1]):
                total += (h[i, b] - h[j, b]) ** 2
            distances[i, k] = total
