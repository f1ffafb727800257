"""The model of the presets whose codes are compared by Hamming distance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hch_core.arrays import Arrays, Codes, Matrix, Vector, unit
from hch_core.method.contrast import add_anchored
from hch_core.method.normalizing import Normalizer
from hch_core.method.smoothing import Smoother, anchor_weights
from hch_core.model.base import Model


def reduced(components: Matrix, unit_length: bool) -> Matrix:
    """r(x), from a row's whitened principal components."""
    return unit(components) if unit_length else components


@dataclass(frozen=True)
class AnchorTerm:
    """What a row's nearest anchors add to its projections in a refined model, which needs no smoother."""

    anchors: Matrix  # (m, p)
    anchor_projection: Matrix  # (m, bits)


@dataclass(frozen=True)
class HammingModel(Model):
    """Each bit is the sign of a projection, for stored rows and queries alike."""

    projection: Matrix  # (d, bits), or with axes (p, bits)
    thresholds: Vector  # (bits,)
    axes: Matrix | None = None  # (d, p)
    smoother: Smoother | None = None
    decoder: Matrix | None = None  # (bits + 1, d), to normalized rows
    anchor_term: AnchorTerm | None = None

    @property
    def bits(self) -> int:
        return len(self.thresholds)

    def codes_of(self, normalized: Matrix) -> Codes:
        """sgn(Phi(x) U), or once refined sgn(r(x) W + z(x) V + b), for normalized rows."""
        rows = (
            normalized
            if self.axes is None
            else reduced(normalized @ self.axes, self.normalizer.metric.unit_length)
        )
        projections = (self.smoother(rows) if self.smoother else rows) @ self.projection
        if term := self.anchor_term:
            add_anchored(projections, *anchor_weights(rows, term.anchors), term.anchor_projection)
        return np.packbits(projections > self.thresholds, axis=1, bitorder="little")

    def arrays(self) -> Arrays:
        optional = {"axes": self.axes, "decoder": self.decoder}
        return (
            self.normalizer.arrays()
            | {"projection": self.projection, "thresholds": self.thresholds}
            | {name: array for name, array in optional.items() if array is not None}
            | (vars(self.smoother) if self.smoother else {})
            | (vars(self.anchor_term) if self.anchor_term else {})
        )

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        smoother = term = None
        if "anchor_projection" in arrays:
            term = AnchorTerm(arrays["anchors"], arrays["anchor_projection"])
        elif "anchors" in arrays:
            smoother = Smoother(arrays["anchors"], arrays["table"])
        optional = arrays.get("axes"), smoother, arrays.get("decoder"), term
        return cls(Normalizer.of(arrays), arrays["projection"], arrays["thresholds"], *optional)
