"""The decision feature (Eq. 2-14), and the hyper-classes along it."""

import numpy as np
from scipy.spatial.distance import cdist

from hch_core.arrays import Array, Matrix, Vector

_ROUNDS = 20
_SETTLED = 1e-4
_LLOYD_ROUNDS = 50


def regression_sums(rows: Matrix, landmarks: Matrix, columns: range) -> tuple[Array, Matrix]:
    """K_i'K_i and K_i'x_i per row, for each column i: K_i is the RBF kernel over all the other columns."""
    distances = cdist(rows, landmarks, "sqeuclidean")
    gamma = 2 / np.median(distances[distances > 0]) if distances.any() else 1.0
    grams, crosses = [], []
    for i in columns:
        kernel = np.exp(gamma * ((rows[:, i, None] - landmarks[:, i]) ** 2 - distances))
        kernel -= kernel.mean(axis=0)
        column = rows[:, i].astype(np.float64)
        grams.append(kernel.T @ kernel)
        crosses.append(kernel.T @ (column - column.mean()) / (column.std() or 1))
    return np.array(grams) / len(rows), np.array(crosses) / len(rows)


def feature_weights(losses: Vector, pace: float) -> Vector:
    """Eq. 13: a feature counts fully where it is predicted exactly, and not at all from a loss of `pace`."""
    return np.clip(1 - losses / pace, 0, 1)


def feature_losses(grams: Array, crosses: Matrix, penalty: float, pace: float) -> Vector:
    """Alternate F, W and v (Eq. 9, 10, 13); the mean squared residual of each standardised column."""
    count, landmarks = crosses.shape
    weights, f, losses = np.ones(count), np.eye(landmarks), np.ones(count)
    for _ in range(_ROUNDS):
        w = np.array([  # (p, m)
            np.linalg.solve(v * gram + penalty * f, v * cross)
            for v, gram, cross in zip(weights, grams, crosses, strict=True)
        ])  # fmt: skip
        residuals = 1 - 2 * np.einsum("im,im->i", w, crosses) + np.einsum("im,imn,in->i", w, grams, w)
        losses = np.where(weights > 0, residuals, losses)  # a dropped feature keeps its last real loss
        f = np.diag(0.5 / np.sqrt(np.einsum("im,im->m", w, w) + 1e-12))
        weights, before = feature_weights(losses, pace), weights
        if np.abs(weights - before).max() < _SETTLED:
            break
    return losses


def class_boundaries(values: Vector, count: int) -> Vector:
    """The cuts of one-dimensional k-means: `count - 1` of them, or fewer where too few values differ."""
    ordered = np.sort(values).astype(np.float64)
    totals = np.concatenate([[0], np.cumsum(ordered)])
    centres = np.unique(np.quantile(np.unique(ordered), (np.arange(count) + 0.5) / count))
    for _ in range(_LLOYD_ROUNDS):
        cuts = np.searchsorted(ordered, (centres[1:] + centres[:-1]) / 2, side="right")
        edges = np.unique([0, *cuts, len(ordered)])
        centres = np.diff(totals[edges]) / np.diff(edges)
    return (centres[1:] + centres[:-1]) / 2
