"""The H step solved in a basis of anchors, so that it extends to rows that training never saw."""

from dataclasses import dataclass

import numpy as np
import scipy  # its parts load when first used, which spares a search their time

from hch_core.arrays import Matrix, Vector, unit
from hch_core.method.components import principal_axes
from hch_core.numerics.compiled import lean_kernel
from hch_core.numerics.nearest import nearest

NEAR_ANCHORS = 6
SHARPNESS = 3.0
_PASSES = 3
_RIDGE = 1e-4
_WHITEN = 0.1  # smoothing leaves a few directions with most of the variance; this gives some back
OWN_SHARE = 0.25  # of the row itself, which tells apart rows with the same anchors


def anchor_weights(reduced: Matrix, anchors: Matrix) -> tuple[Matrix, Matrix]:
    """z(x): the nearest anchors, and weights that sum to 1 and fade towards the next one's distance."""
    distances, ids = nearest(reduced, anchors, NEAR_ANCHORS + 1)
    near = max(distances.shape[1] - 1, 1)
    excess = distances - distances[:, :1]
    weights = np.exp(-SHARPNESS * excess[:, :near] / (excess[:, -1:] + 1e-12))
    return ids[:, :near].astype(np.uint16), weights / np.einsum("ij->i", weights)[:, None]


def add_anchor_sums(
    reduced: Matrix,
    z: tuple[Matrix, Matrix],
    graph: tuple[Matrix, Matrix],
    sums: tuple[Matrix, ...],
) -> None:
    """Add a block's Z'DZ, Z'WZ and Z'DR to `sums`; D holds the degrees of (W + W') / 2."""
    degrees = np.zeros(len(reduced), np.float32)
    _add_edges(*z, *graph, degrees, sums[1])
    _add_degrees(reduced, *z, degrees, sums[0], sums[2])


@lean_kernel
def _add_edges(
    anchors: Matrix, shares: Matrix, candidates: Matrix, weights: Matrix, degrees: Vector, adjacency: Matrix
) -> None:
    for i in range(len(degrees)):
        for k in range(weights.shape[1]):
            if weights[i, k] > 0:
                j = candidates[i, k]
                degrees[i] += weights[i, k] / 2
                degrees[j] += weights[i, k] / 2
                for a in range(anchors.shape[1]):
                    anchor, share = anchors[i, a], weights[i, k] * shares[i, a]
                    for b in range(anchors.shape[1]):
                        adjacency[anchor, anchors[j, b]] += share * shares[j, b]


@lean_kernel
def _add_degrees(
    reduced: Matrix, anchors: Matrix, shares: Matrix, degrees: Vector, mass: Matrix, moments: Matrix
) -> None:
    for i in range(len(reduced)):
        for a in range(anchors.shape[1]):
            anchor, share = anchors[i, a], degrees[i] * shares[i, a]
            for b in range(anchors.shape[1]):
                mass[anchor, anchors[i, b]] += share * shares[i, b]
            for column in range(reduced.shape[1]):
                moments[anchor, column] += share * reduced[i, column]


def solve_smoothing(mass: Matrix, adjacency: Matrix, moments: Matrix, smoothing: float) -> Matrix:
    """Three passes of G^-1 M over the anchors' rows, with G = M + t (M - A), at unit length between them."""
    degrees = mass.sum(axis=1)
    moments = moments - np.outer(degrees, moments.sum(axis=0) / degrees.sum())
    mass = mass + _RIDGE * np.trace(mass) / len(mass) * np.eye(len(mass))
    laplacian = mass - (adjacency + adjacency.T) / 2
    factor = scipy.linalg.cho_factor(mass + smoothing * laplacian, overwrite_a=True, check_finite=False)
    table = scipy.linalg.cho_solve(factor, moments, check_finite=False)
    for _ in range(_PASSES - 1):
        table = scipy.linalg.cho_solve(factor, scipy.sparse.csr_array(mass) @ unit(table), check_finite=False)
    return table


def anchor_table(mass: Matrix, adjacency: Matrix, moments: Matrix, smoothing: float) -> Matrix:
    """T: the smoothed anchors, slightly whitened."""
    table = solve_smoothing(mass, adjacency, moments, smoothing)
    variances, axes = principal_axes(unit(table), table.shape[1])
    gains = np.maximum(variances, 1e-12) ** -_WHITEN
    return np.ascontiguousarray(table @ (axes * gains) @ axes.T, dtype=np.float32)


@dataclass(frozen=True)
class Smoother:
    """Moves a reduced row towards what the graph says of its neighbourhood."""

    anchors: Matrix  # (m, p)
    table: Matrix  # (m, p)

    def __call__(self, reduced: Matrix) -> Matrix:
        return self.with_weights(reduced, *anchor_weights(reduced, self.anchors))

    def with_weights(self, reduced: Matrix, ids: Matrix, weights: Matrix) -> Matrix:
        """unit(z(x) T) + r(x) / 4."""
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        z = scipy.sparse.csr_array((weights.ravel(), ids.ravel(), starts), (len(reduced), len(self.anchors)))
        return unit(z @ self.table) + OWN_SHARE * reduced
