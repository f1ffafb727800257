"""Coordinates in which the data is centred and about one unit wide, whatever its scale and offset."""

from dataclasses import dataclass, replace

import numpy as np

from hch_core.arrays import Arrays, Matrix, Vector
from hch_core.errors import InputError
from hch_core.method.metric import METRICS, Metric
from hch_core.numerics.compiled import lean_kernel
from hch_core.numerics.scan_lanes import from_float16

_OUTLIER_RADII = 5.0  # a row this many radii from the centre takes no part in training
FAR = 1e9  # coordinates stop here, so that their squares stay finite in float32
_ROUNDING = 1e-4  # the share of the data's width that rounding to float32 may cost
_FEW_HALVES = 1 << 15
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class NoVariationError(InputError):
    """The rows are all alike."""


@dataclass(frozen=True)
class Normalizer:
    """Maps a row x to (x - centre) / radius in float32, after scaling it to unit length under cosine."""

    metric: Metric
    precise: bool  # otherwise rows are first rounded to float32, so that their file type cannot matter
    centre: Vector  # (d,) float64
    radius: float  # nine rows in ten lie within it

    @classmethod
    def fit(cls, rows: Matrix, metric: Metric) -> "Normalizer":
        """Fit to a sample by medians and quantiles, which a few outliers do not move."""
        exact, rounded = rows.astype(np.float64), _rounded(rows).astype(np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            precise = bool(_usual_size(exact - rounded) > _ROUNDING * _usual_size(exact - _middle(exact)))
            points = exact if precise else rounded
            if metric.unit_length:
                points = points * np.array([inverse_length(row) for row in points])[:, None]
            centre = _middle(points)
            radius = _usual_size(points - centre)
        noise = np.finfo(np.float64 if precise else np.float32).eps / 4 if metric.unit_length else 0
        if radius <= noise:
            if len(np.unique(exact, axis=0)) > 1:
                raise NoVariationError(
                    "no variation: the rows differ only in length, which cosine ignores. "
                    "Choose the euclidean metric."
                )
            raise NoVariationError("no variation: the rows are all the same. Give rows that differ.")
        return cls(metric, precise, centre, radius)

    def __call__(self, rows: Matrix) -> Matrix:
        return self._normalized(rows, self.centre)

    def queries(self, rows: Matrix) -> Matrix:
        """As rows are normalized, but for an inner product not moved."""
        return self._normalized(rows, self.query_centre)

    @property
    def query_centre(self) -> Vector:
        return np.zeros_like(self.centre) if self.metric.inner_product else self.centre

    def as_floats(self, rows: Matrix) -> Matrix:
        """What `normalize` takes."""
        if rows.dtype == np.float32 and not self.precise:
            return np.ascontiguousarray(rows)
        return np.ascontiguousarray(rows.astype(np.float64, copy=False) if self.precise else _rounded(rows))

    def _normalized(self, rows: Matrix, centre: Vector) -> Matrix:
        normalized = np.empty(rows.shape, np.float32)
        normalize(self.as_floats(rows), self.metric.unit_length, centre, 1 / self.radius, normalized)
        return normalized

    def drop_outliers(self, rows: Matrix) -> Matrix:
        """The rows normalized, without the outliers."""
        normalized = self(rows)
        kept = are_inliers(normalized)
        return normalized if kept.all() else normalized[kept]

    def are_zero(self, normalized: Matrix) -> Vector:
        """For each normalized row, whether it has no direction: it was all zeros, under cosine."""
        if not self.metric.unit_length:
            return np.zeros(len(normalized), bool)
        return (normalized == self(np.zeros((1, len(self.centre)), np.float32))).all(axis=1)

    @property
    def right_angle(self) -> float:
        """The score of unit vectors at right angles, and so of a zero vector under cosine."""
        return 2 / self.radius**2

    @property
    def restored_type(self) -> np.dtype:
        return np.dtype(np.float64 if self.precise else np.float32)

    def restore(self, normalized: Matrix) -> Matrix:
        """Back in the source's units; under cosine, in those of unit rows."""
        rows = normalized * np.float64(self.radius) + self.centre
        return rows if self.precise else _rounded(rows)

    def centred_on(self, point: Vector) -> "Normalizer":
        return replace(self, centre=self.centre + self.radius * point)

    def arrays(self) -> Arrays:
        return {
            name: np.asarray(value) for name, value in (vars(self) | {"metric": self.metric.name}).items()
        }

    @classmethod
    def of(cls, arrays: Arrays) -> "Normalizer":
        metric = METRICS[str(arrays["metric"])]
        return cls(metric, bool(arrays["precise"]), arrays["centre"], float(arrays["radius"]))


def are_inliers(normalized: Matrix) -> Vector:
    """For each normalized row, whether it is near enough to the centre to be trained on."""
    return np.einsum("ij,ij->i", normalized, normalized) <= _OUTLIER_RADII**2


def _rounded(rows: Matrix) -> Matrix:
    if rows.dtype == np.float16 and rows.size > _FEW_HALVES:  # NumPy converts them five times as slowly
        floats = np.empty(rows.shape, np.float32)
        _widen(np.array(rows, order="C").view(np.uint16).ravel(), floats.ravel())
        return floats
    if rows.dtype.kind == "f" and rows.itemsize > 4:
        rows = np.clip(rows, -_FLOAT32_MAX, _FLOAT32_MAX)
    return rows.astype(np.float32, copy=False)


def _middle(rows: Matrix) -> Vector:
    return np.quantile(rows, 0.5, axis=0, method="lower")


def _usual_size(rows: Matrix) -> float:
    """The length that nine in ten of the rows other than zero stay within."""
    lengths = np.hypot.reduce(np.abs(rows), axis=1)
    return float(np.quantile(lengths[lengths > 0], 0.9, method="lower")) if lengths.any() else 0.0


@lean_kernel
def _widen(halves: Vector, floats: Vector) -> None:
    for i in range(len(halves)):
        floats[i] = from_float16(halves[i])


@lean_kernel
def inverse_length(row: Vector) -> float:
    """0 for a zero row."""
    squares = 0.0
    for j in range(len(row)):
        squares += float(np.float64(row[j]) ** 2)
    if 1e-280 < squares < 1e280:
        return 1 / np.sqrt(squares)
    peak = squares = 0.0  # the squares left the range of float64
    for j in range(len(row)):
        peak = max(peak, abs(float(np.float64(row[j]))))
    for j in range(len(row)):
        squares += (row[j] / peak) ** 2
    return 1 / np.sqrt(squares) / peak if peak > 1e-300 else 0.0


@lean_kernel
def normalize(rows: Matrix, unit_length: bool, centre: Vector, scale: float, normalized: Matrix) -> None:
    for i in range(len(rows)):
        gain = inverse_length(rows[i]) if unit_length else 1.0
        for j in range(len(centre)):
            normalized[i, j] = min(max((rows[i, j] * gain - centre[j]) * scale, -FAR), FAR)
