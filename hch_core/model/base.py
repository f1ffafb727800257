"""What the models of all presets share."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hch_core.arrays import Arrays, Codes, Matrix, spans
from hch_core.checks import as_rows, check_finite
from hch_core.method.normalizing import Normalizer
from hch_core.model.encoder import Encoder
from hch_core.numerics.threads import on_threads

_TILE_VALUES = 1 << 18  # a tile of rows stays in the cache from one step to the next
_TASK_VALUES = 1 << 21


@dataclass(frozen=True)
class Model(Encoder):
    """Encodes vectors. Its public face is `bits`, `columns` and `encode`, and under `compact` `decode`."""

    normalizer: Normalizer
    column_names: tuple[str, ...] = field(default=(), kw_only=True)  # where the training source named them

    @property
    @abstractmethod
    def bits(self) -> int:
        """The length of a code."""

    @property
    def columns(self) -> int:
        """The length of a vector."""
        return len(self.normalizer.centre)

    @property
    def tile_rows(self) -> int:
        """How many rows `codes_of` is given at once."""
        return max(_TILE_VALUES // max(self.columns, self.bits), 256)

    @property
    def cell_count(self) -> int:
        """The cells that a search may probe; Hamming codes have none."""
        return 0

    def default_probe(self, rows: int) -> int | None:
        """The cells that a search of so many rows scans."""
        return None

    def require_hamming(self, run: object, purpose: str) -> None:
        """Refuse that run for the `purpose`, unless Hamming distance compares its codes."""

    def checked_rows(self, name: str, vectors: Any) -> Matrix:
        rows = as_rows(name, vectors, self.columns, self.column_names)
        check_finite(name, rows)
        return rows

    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        """The codes of (n, columns) vectors: uint8, (n, ceil(bits / 8)), least significant bit first.

        `n_jobs` counts threads, by default one for each core.
        """
        rows = as_rows("vectors", vectors, self.columns, self.column_names)
        codes = np.empty((len(rows), -(-self.bits // 8)), np.uint8)
        tile = self.tile_rows

        def encode_span(span: slice) -> None:
            for part in spans(span.stop - span.start, tile):
                if not np.isfinite(rows[span][part]).all():
                    check_finite("vectors", rows)
                codes[span][part] = self.codes_of(self.normalizer(rows[span][part]))

        tasks = list(spans(len(rows), max(tile, _TASK_VALUES // max(self.columns, self.bits) // tile * tile)))
        list(on_threads(n_jobs if len(tasks) > 1 else 1)(encode_span, tasks))
        return codes

    @abstractmethod
    def codes_of(self, normalized: Matrix) -> Codes:
        """The codes of rows that have been through the normalizer."""

    @abstractmethod
    def arrays(self) -> Arrays:
        """All that `of` needs."""

    @classmethod
    @abstractmethod
    def of(cls, arrays: Arrays) -> Self:
        """The model that gave these arrays."""
