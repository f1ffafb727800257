"""The metrics: how each prepares vectors, what it makes of a zero vector, and the distances that it shows.

Search ranks by a score: the squared distance between normalized rows, which are `radius` times smaller than
the source's.
"""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array, Matrix, Vector


@dataclass(frozen=True)
class Metric:
    """The Euclidean distance, which the other metrics vary."""

    name = "euclidean"
    unit_length = False  # whether rows and queries are first scaled to length 1

    def distances(self, scores: Array, radius: float) -> Array:
        """What users see, in float64."""
        return np.sqrt(scores, dtype=np.float64) * radius

    def have_neighbors(self, queries: Matrix) -> Vector:
        """For each query, whether some rows are nearer to it than others."""
        return np.ones(len(queries), bool)


class _Cosine(Metric):
    """1 - cos. A zero vector is at right angles to every other."""

    name = "cosine"
    unit_length = True

    def distances(self, scores: Array, radius: float) -> Array:
        return super().distances(scores, radius) ** 2 / 2

    def have_neighbors(self, queries: Matrix) -> Vector:
        return np.any(queries != 0, axis=1)


EUCLIDEAN, COSINE = Metric(), _Cosine()
METRICS = {metric.name: metric for metric in (EUCLIDEAN, COSINE)}
