"""The model of the presets whose codes are compared by Hamming distance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hch_core.arrays import Arrays, Codes, Matrix, Vector, unit
from hch_core.method.normalizing import Normalizer
from hch_core.method.smoothing import Smoother
from hch_core.model.base import Model


def reduced(components: Matrix, cosine: bool) -> Matrix:
    """r(x), from a row's whitened principal components."""
    return unit(components) if cosine else components


@dataclass(frozen=True)
class HammingModel(Model):
    """Each bit is the sign of a projection, for stored rows and queries alike."""

    projection: Matrix  # (d, bits), or with a smoother (p, bits)
    thresholds: Vector  # (bits,)
    axes: Matrix | None = None  # (d, p)
    smoother: Smoother | None = None
    decoder: Matrix | None = None  # (bits + 1, d), to normalized rows

    @property
    def bits(self) -> int:
        return len(self.thresholds)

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
    def of(cls, arrays: Arrays) -> Self:
        smoother = Smoother(arrays["anchors"], arrays["table"]) if "anchors" in arrays else None
        optional = arrays.get("axes"), smoother, arrays.get("decoder")
        return cls(Normalizer.of(arrays), arrays["projection"], arrays["thresholds"], *optional)
