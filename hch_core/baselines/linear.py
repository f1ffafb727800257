"""Hash functions whose bits are the sides of hyperplanes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.baselines.hasher import Hasher
from hch_core.method.components import principal_axes


@dataclass(frozen=True)
class LinearHasher(Hasher):
    """The signs of `(rows - origin) @ directions - offsets`; at the origin no bit depends on rounding."""

    directions: Matrix  # (columns, bits)
    origin: Vector  # (columns,)
    offsets: Vector | float = 0.0  # (bits,)

    @classmethod
    def through_mean(cls, rows: Matrix, directions: Matrix) -> Self:
        """Hyperplanes with the given normals that meet at the mean of `rows`."""
        return cls(directions.astype(np.float32), centre(rows).astype(np.float32))

    def project(self, rows: Matrix) -> Matrix:
        return (rows - self.origin) @ self.directions - self.offsets

    def rotated(self, rotation: Matrix) -> "LinearHasher":
        """The map whose projections are this one's times `rotation`, for one without offsets."""
        return LinearHasher(self.directions @ rotation.astype(np.float32), self.origin)


def centre(rows: Matrix) -> Vector:
    """The mean row, summed in double precision."""
    return rows.mean(axis=0, dtype=np.float64).astype(rows.dtype)


def principal_components(rows: Matrix, count: int) -> LinearHasher:
    """The projection on the `count` leading principal axes, or on as many as the rows span."""
    _, axes = principal_axes(rows - centre(rows), count)
    return LinearHasher.through_mean(rows, axes)
