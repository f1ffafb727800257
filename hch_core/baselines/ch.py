"""Concatenation hashing (Weng and Zhu)."""

import numpy as np

from hch_core.arrays import Matrix
from hch_core.baselines import itq
from hch_core.baselines.linear import LinearHasher
from hch_core.numerics.kmeans import assign, kmeans

LONG_CODE = 64


def learn(rows: Matrix, bits: int, rng: np.random.Generator) -> LinearHasher:
    """ITQ within each k-means cluster for its share of the bits; every row is encoded by all of them."""
    count = min(4 if bits >= LONG_CODE else 2, bits)
    assigned = assign(rows, kmeans(rows, count, rng))
    clusters = np.unique(assigned)
    shares = np.array_split(np.arange(bits), len(clusters))
    parts = [
        itq.learn(rows[assigned == cluster], len(share), rng)
        for cluster, share in zip(clusters, shares, strict=True)
    ]
    origin = parts[0].origin
    offsets = np.hstack([(part.origin - origin) @ part.directions for part in parts])
    return LinearHasher(np.hstack([part.directions for part in parts]), origin, offsets)
