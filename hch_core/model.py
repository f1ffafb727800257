"""A trained model: all that it takes to turn rows into codes."""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Arrays, Codes, Matrix, Vector, spans, unit
from hch_core.checks import as_rows, check_finite
from hch_core.method.normalizing import Normalizer
from hch_core.method.smoothing import Smoother
from hch_core.numerics.threads import on_threads

_TILE_VALUES = 1 << 18  # a tile of rows stays in the cache from one step to the next
_TILES_PER_TASK = 8


def reduced(components: Matrix, cosine: bool) -> Matrix:
    """r(x), from a row's whitened principal components."""
    return unit(components) if cosine else components


@dataclass(frozen=True)
class Model:
    """Encodes vectors. Its public face is `bits`, `columns` and `encode`."""

    normalizer: Normalizer
    projection: Matrix  # (d, bits), or with a smoother (p, bits)
    thresholds: Vector  # (bits,)
    axes: Matrix | None = None  # (d, p)
    smoother: Smoother | None = None
    decoder: Matrix | None = None  # (bits + 1, d), to normalized rows

    @property
    def bits(self) -> int:
        return len(self.thresholds)

    @property
    def columns(self) -> int:
        return len(self.normalizer.centre)

    def encode(self, vectors: Matrix, n_jobs: int | None = None) -> Codes:
        """Codes of shape (n, ceil(bits / 8)), least significant bit first."""
        rows = as_rows("vectors", vectors, self.columns)
        codes = np.empty((len(rows), -(-self.bits // 8)), np.uint8)
        tile = max(_TILE_VALUES // max(self.columns, self.bits), 256)

        def encode_span(span: slice) -> None:
            for part in spans(span.stop - span.start, tile):
                if not np.isfinite(rows[span][part]).all():
                    check_finite("vectors", rows)
                codes[span][part] = self.codes_of(self.normalizer(rows[span][part]))

        tasks = list(spans(len(rows), tile * _TILES_PER_TASK))
        list(on_threads(n_jobs if len(tasks) > 1 else 1)(encode_span, tasks))
        return codes

    def codes_of(self, normalized: Matrix) -> Codes:
        """sgn(Phi(x) U), for normalized rows."""
        if self.smoother and self.axes is not None:
            normalized = self.smoother(reduced(normalized @ self.axes, self.normalizer.cosine))
        return np.packbits(normalized @ self.projection > self.thresholds, axis=1, bitorder="little")

    def arrays(self) -> Arrays:
        optional = {"axes": self.axes, "decoder": self.decoder}
        return (
            self.normalizer.arrays()
            | {"projection": self.projection, "thresholds": self.thresholds}
            | {name: array for name, array in optional.items() if array is not None}
            | (vars(self.smoother) if self.smoother else {})
        )

    @classmethod
    def of(cls, arrays: Arrays) -> "Model":
        smoother = Smoother(arrays["anchors"], arrays["table"]) if "anchors" in arrays else None
        optional = arrays.get("axes"), smoother, arrays.get("decoder")
        return cls(Normalizer.of(arrays), arrays["projection"], arrays["thresholds"], *optional)
