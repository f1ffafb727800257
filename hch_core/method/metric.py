"""The metrics: how each prepares vectors, what it makes of a zero vector, and the distances that it shows.

Search ranks by a score: the squared distance between normalized rows, which are `radius` times smaller than
the source's, or minus their inner product.
"""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Matrix, Vector


@dataclass(frozen=True)
class Metric:
    name: str
    unit_length: bool = False  # rows and queries are scaled to length 1; a zero one is at right angles to all
    inner_product: bool = False  # queries are not centred

    def distance_rule(self, radius: float) -> tuple[bool, float, float]:
        """How a score becomes the distance that users see: whether by its root, a factor, and a floor."""
        if self.inner_product:
            return False, radius * radius, -np.inf
        if self.unit_length:
            return False, radius * radius / 2, 0.0  # 1 - cos
        return True, radius, 0.0

    def have_neighbors(self, queries: Matrix) -> Vector:
        """For each query, whether some rows are nearer to it than others."""
        return np.any(queries != 0, axis=1) | (self == EUCLIDEAN)


EUCLIDEAN = Metric("euclidean")
COSINE = Metric("cosine", unit_length=True)
DOT = Metric("dot", inner_product=True)
METRICS = {metric.name: metric for metric in (EUCLIDEAN, COSINE, DOT)}
