"""A trained baseline, as an encoder."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from hch_core.arrays import Codes, Matrix, spans
from hch_core.model.encoder import Encoder

BATCH_ROWS = 4096


class Hasher(Encoder):
    """An encoder whose bits are the signs of real values. It works on one thread."""

    @abstractmethod
    def project(self, rows: Matrix) -> Matrix:
        """(n, bits) real values; a bit is 1 where its value is above 0."""

    def project_stored(self, rows: Matrix) -> Matrix:
        """The same for database rows, which a method may treat differently from queries."""
        return self.project(rows)

    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        return _packed_signs(self.project_stored, vectors)

    def encode_queries(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        return _packed_signs(self.project, vectors)


def _packed_signs(project: Callable[[Matrix], Matrix], rows: Matrix) -> Codes:
    batches = [rows[span] for span in spans(len(rows), BATCH_ROWS)] or [rows]
    signs = (project(np.ascontiguousarray(batch, np.float32)) > 0 for batch in batches)
    return np.concatenate([np.packbits(batch, axis=1, bitorder="little") for batch in signs])
