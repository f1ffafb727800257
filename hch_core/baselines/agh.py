"""Two-layer anchor graph hashing (Liu, Wang, Kumar and Chang)."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from hch_core.arrays import Matrix, Vector
from hch_core.baselines.hasher import Hasher
from hch_core.numerics.kmeans import kmeans
from hch_core.numerics.nearest import nearest

ANCHORS = 300
ROWS_PER_ANCHOR = 4  # at least
LINKS = 2  # anchors to a row
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class AnchorGraphHasher(Hasher):
    """An eigenfunction y gives two bits: its sign, and whether `|y|` passes the threshold of that side."""

    anchors: Matrix
    bandwidth: float
    table: Matrix  # (anchors, eigenfunctions)
    thresholds: Matrix  # (2, eigenfunctions): for y > 0, and for the rest
    bits: int

    def project(self, rows: Matrix) -> Matrix:
        first = anchor_weights(rows, self.anchors, self.bandwidth) @ self.table
        second = np.abs(first) - np.where(first > 0, *self.thresholds)
        return np.hstack([first, second])[:, : self.bits]


def learn(rows: Matrix, bits: int, rng: np.random.Generator) -> AnchorGraphHasher:
    """The `ceil(bits / 2)` smoothest eigenfunctions of the anchor graph, and their thresholds."""
    anchors = kmeans(rows, min(ANCHORS, max(LINKS, len(rows) // ROWS_PER_ANCHOR)), rng)
    bandwidth = float(np.sqrt(nearest(rows, anchors, LINKS)[0][:, -1]).mean() ** 2) or 1.0
    weights = anchor_weights(rows, anchors, bandwidth)
    count = -(-bits // 2)
    table = eigenfunctions(weights)[:, :count]
    mixtures = table @ rng.standard_normal((table.shape[1], count - table.shape[1]))
    table = np.hstack([table, mixtures])
    return AnchorGraphHasher(anchors, bandwidth, table, second_thresholds(weights, weights @ table), bits)


def anchor_weights(rows: Matrix, anchors: Matrix, bandwidth: float) -> csr_array:
    """Z: Gaussian weights on each row's nearest anchors, summing to 1. The graph is `Z diag(1'Z)^-1 Z'`."""
    squared_distances, ids = nearest(rows, anchors, LINKS)
    weights = softmax(-squared_distances.astype(np.float64) / bandwidth, axis=1)
    starts = np.arange(len(rows) + 1) * ids.shape[1]
    return csr_array((weights.ravel(), ids.ravel(), starts), shape=(len(rows), len(anchors)))


def eigenfunctions(weights: csr_array) -> Matrix:
    """W such that `Z W` holds the graph's unit eigenvectors, smoothest first, without the constant one."""
    scale = _degree_scale(weights)
    constant = weights.sum(axis=0) * scale / np.sqrt(weights.shape[0])
    small_graph = (weights.T @ weights).toarray() * np.outer(scale, scale)
    eigenvalues, vectors = np.linalg.eigh(small_graph - np.outer(constant, constant))
    kept = np.flatnonzero(eigenvalues > NEGLIGIBLE)[::-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(eigenvalues[kept])


def second_thresholds(weights: csr_array, embedding: Matrix) -> Matrix:
    """For each column y, the two thresholds on `|y|` that leave the smoothest vector of mean zero.

    With p marking y > 0 and L the Laplacian, their difference is `p'L|y| / p'Lp`.
    """
    positive, size = (embedding > 0).astype(np.float64), np.abs(embedding)
    laplacian_positive = positive - weights @ (_degree_scale(weights)[:, None] ** 2 * (weights.T @ positive))
    cut = (laplacian_positive * positive).sum(axis=0)
    gap = (laplacian_positive * size).sum(axis=0) / np.where(cut > NEGLIGIBLE, cut, np.inf)
    negative = (size - gap * positive).mean(axis=0)
    return np.stack([negative + gap, negative])


def _degree_scale(weights: csr_array) -> Vector:
    """`diag(1'Z)^-1/2`, with 0 for an anchor that no row links to."""
    degrees = weights.sum(axis=0)
    return np.where(degrees > 0, degrees, np.inf) ** -0.5
