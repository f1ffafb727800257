"""What every trained method can do, be it one of HCH's presets or a baseline."""

from abc import ABC, abstractmethod

import numpy as np

from hch_core.arrays import Codes, Matrix


class Encoder(ABC):
    """A row's code depends on that row alone, so rows may come in any batches."""

    @abstractmethod
    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        """The codes of rows that are to be stored."""

    def encode_queries(self, vectors: Matrix, n_jobs: int | None = None) -> Matrix:
        """What those codes are searched with."""
        return self.encode(vectors, n_jobs)

    @property
    def ranked_by(self) -> str:
        """How codes rank: by "hamming" distance, through a "decoder", or by the method's own "affinity"."""
        return "hamming"

    def affinity(self, queries: Matrix, codes: Codes) -> Matrix:
        """(queries, codes) float32 scores to rank by, highest first, for encoded queries."""
        return -np.bitwise_count(queries[:, None] ^ codes).sum(axis=2, dtype=np.float32)
