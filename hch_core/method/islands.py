"""Islands: groups of rows that lie too far out to be inliers, but near each other. Rows are normalized."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import are_inliers

_FEWEST_ROWS = 8
_MOST_TRIES = 64


def find_islands(outliers: Matrix) -> Matrix:
    """Their centres."""
    centres = []
    for _ in range(_MOST_TRIES):
        if not len(outliers):
            break
        are_near = are_inliers(outliers - outliers[0])
        if are_near.sum() >= _FEWEST_ROWS:
            centres.append(outliers[are_near].mean(axis=0))
            are_near |= are_inliers(outliers - centres[-1])
        outliers = outliers[~are_near]
    return np.array(centres, np.float32).reshape(-1, outliers.shape[1])


def are_on_land(rows: Matrix, islands: Matrix) -> Vector:
    """For each row, whether it is an inlier, or on one of the islands."""
    found = are_inliers(rows)
    for island in islands:
        found[~found] = are_inliers(rows[~found] - island)
    return found


def axes_with(islands: Matrix, axes: Matrix) -> Matrix:
    """Orthonormal axes that span these, and reach the islands too."""
    if not len(islands) or axes.shape[1] == len(axes):
        return axes
    return np.ascontiguousarray(np.linalg.qr(np.hstack([axes, islands.T]).astype(np.float64))[0], np.float32)
