"""K-nearest neighbours hashing (He, Wang and Cheng)."""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Matrix
from hch_core.baselines.hasher import Hasher
from hch_core.baselines.linear import LinearHasher, principal_components
from hch_core.method.rotation import itq_rotation
from hch_core.numerics.nearest import nearest

NEIGHBORS = 20


@dataclass(frozen=True)
class ShrinkingHasher(Hasher):
    """Queries are projected and rotated; stored rows first move to the mean of their neighbours."""

    components: LinearHasher
    rotation: Matrix  # (components, bits)
    unmoved: Matrix  # (training rows, components)
    moved: Matrix  # the same rows after `shrink`

    def project(self, rows: Matrix) -> Matrix:
        return self.components.project(rows) @ self.rotation

    def project_stored(self, rows: Matrix) -> Matrix:
        """Each row takes the turn in `shrink` of its nearest training row, which may be itself."""
        ids = _neighborhoods(self.components.project(rows), self.unmoved)
        turn, neighbors = ids[:, :1], ids[:, 1:]
        has_moved = (neighbors < turn)[:, :, None]
        positions = np.where(has_moved, self.moved[neighbors], self.unmoved[neighbors])
        return positions.mean(axis=1) @ self.rotation


def learn(rows: Matrix, bits: int, rng: np.random.Generator) -> ShrinkingHasher:
    """PCA, one pass of shrinkage, then ITQ on the moved rows."""
    components = principal_components(rows, bits)
    unmoved = components.project(rows)
    moved = shrink(unmoved)
    return ShrinkingHasher(components, itq_rotation(moved, bits, rng), unmoved, moved)


def shrink(points: Matrix) -> Matrix:
    """Move each point in turn to the mean of its neighbours, of which the earlier ones have moved already."""
    moved = points.copy()
    for turn, neighbors in enumerate(_neighborhoods(points, points)[:, 1:]):
        moved[turn] = moved[neighbors].mean(axis=0)
    return moved


def _neighborhoods(points: Matrix, training: Matrix) -> Matrix:
    """For each point, the nearest training row and then the next `NEIGHBORS`."""
    return nearest(points, training, NEIGHBORS + 1)[1]
