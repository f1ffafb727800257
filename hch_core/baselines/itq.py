"""Iterative quantisation (Gong and Lazebnik)."""

import numpy as np

from hch_core.arrays import Matrix
from hch_core.baselines.linear import LinearHasher, principal_components
from hch_core.method.rotation import itq_rotation


def learn(rows: Matrix, bits: int, rng: np.random.Generator) -> LinearHasher:
    """The leading principal components, rotated to lie near the corners of the binary cube."""
    components = principal_components(rows, bits)
    return components.rotated(itq_rotation(components.project(rows), bits, rng))
