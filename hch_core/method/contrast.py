"""Contrastive training of the bits: each row must pick its partner out of a batch by its soft code.

A far partner is of the row's kind, and a near partner is one of its nearest rows. `detail` weighs the second
task against the first.
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import lean_kernel

PAIRS = 256  # of each kind in a batch
FAR_WIDTH = 0.12
NEAR_TEMPERATURE = 0.055
SOFTENING = 0.1  # added to a soft code's squared length, so that even a code of one bit has a gradient
_SLACK_PER_DOUBLING = 0.036
_MOST_SLACK = 0.25
_SPREAD = 1.5  # of the projections at the start


class Inputs(NamedTuple):
    """What the bits are computed from: r(x), and z(x) as anchors and their weights."""

    reduced: Matrix  # (n, p)
    ids: Matrix  # (n, 6), or (n, 0) without anchors
    shares: Matrix  # the same

    def take(self, rows: Vector) -> "Inputs":
        return Inputs(*(part.take(rows, axis=0) for part in self))

    @classmethod
    def joined(cls, parts: list["Inputs"]) -> "Inputs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Weights(NamedTuple):
    """A row's projections are r(x) `linear` + z(x) `anchored` + `bias`."""

    linear: Matrix  # (p, bits)
    anchored: Matrix  # (m, bits)
    bias: Vector  # (bits,)

    def project(self, rows: Inputs) -> Matrix:
        projections = rows.reduced @ self.linear
        projections += self.bias
        add_anchored(projections, rows.ids, rows.shares, self.anchored)
        return projections

    def scaled_for(self, rows: Inputs) -> "Weights":
        """The same bits, from projections of a size at which tanh is neither linear nor flat."""
        gain = _SPREAD / (float(self.project(rows).std()) or 1)
        return Weights(*(np.ascontiguousarray(gain * part, np.float32) for part in self))


class Loss(NamedTuple):
    detail: float  # the weight of the near loss
    slack: float  # far partners are drawn together only until their cosine is this short of 1
    kind: float = 1  # the weight of the far loss

    @classmethod
    def of(cls, detail: float, crowding: float) -> "Loss":
        """Each row of the walks' sample stands for `crowding` rows, whose codes need room to differ."""
        return cls(detail, float(np.clip(_SLACK_PER_DOUBLING * np.log2(crowding), 0, _MOST_SLACK)))


@lean_kernel
def add_anchored(projections: Matrix, ids: Matrix, shares: Matrix, anchored: Matrix) -> None:
    """projections += Z `anchored`."""
    for i in range(len(ids)):
        for a in range(ids.shape[1]):
            anchor, share = ids[i, a], shares[i, a]
            for b in range(projections.shape[1]):
                projections[i, b] += share * anchored[anchor, b]


class SoftCodes(NamedTuple):
    """Of a batch, with what it takes to go back from them to the weights."""

    codes: Matrix
    scales: Vector
    batch: Inputs
    sharpness: np.float32

    @classmethod
    def of(cls, weights: Weights, batch: Inputs, sharpness: float) -> "SoftCodes":
        codes, scales = weights.project(batch), np.empty(len(batch.reduced), np.float32)
        _soften(codes, np.float32(sharpness), scales)
        return cls(codes, scales, batch, np.float32(sharpness))

    def slopes_in(self, weights: Weights, slopes: Matrix) -> Weights:
        """From the `slopes` in the codes, which are overwritten."""
        _through_soft_codes(slopes, self.codes, self.scales, self.sharpness)
        anchored = np.zeros_like(weights.anchored)
        _spread_to_anchors(slopes, self.batch.ids, self.batch.shares, anchored)
        return Weights(self.batch.reduced.T @ slopes, anchored, np.einsum("ij->j", slopes))


def gradient(weights: Weights, batch: Inputs, sharpness: float, loss: Loss) -> Weights:
    """Of `kind` times the far loss and `detail` times the near, each -sum_i log(k(i, i) / sum_j k(i, j)).

    The batch's quarters are rows, their far partners, other rows, and their near partners. k(i, j) compares
    the soft codes of row i and partner j.
    """
    soft = SoftCodes.of(weights, batch, sharpness)
    slopes = np.empty_like(soft.codes)
    (rows, far, others, near), quarters = (
        each.reshape(4, -1, each.shape[1]) for each in (soft.codes, slopes)
    )

    by_cosine = rows @ far.T
    _far_slopes(by_cosine, np.float32(1 - loss.slack), np.empty(len(by_cosine), np.float32))
    np.matmul(by_cosine, far, out=quarters[0])
    np.matmul(by_cosine.T, rows, out=quarters[1])

    np.exp(np.matmul(others / NEAR_TEMPERATURE, near.T, out=by_cosine), out=by_cosine)
    _near_slopes(by_cosine, np.float32(loss.detail / NEAR_TEMPERATURE))
    np.matmul(by_cosine, near, out=quarters[2])
    np.matmul(by_cosine.T, others, out=quarters[3])

    if loss.kind != 1:
        quarters[:2] *= np.float32(loss.kind)
    return soft.slopes_in(weights, slopes)


@lean_kernel
def _soften(projections: Matrix, sharpness: float, scales: Vector) -> None:
    """Replace each row y by scale * tanh(sharpness * y), of about unit length, and note the scales.

    Lambert's continued fraction gives tanh to 1e-4, and unlike the library's function it vectorises.
    """
    real = np.float32
    for i in range(len(projections)):
        squares = real(SOFTENING)
        for b in range(projections.shape[1]):
            x = sharpness * projections[i, b]
            x = real(4.97) if x > real(4.97) else real(-4.97) if x < real(-4.97) else x
            s = x * x
            above = x * (real(135135) + s * (real(17325) + s * (real(378) + s)))
            projections[i, b] = above / (real(135135) + s * (real(62370) + s * (real(3150) + s * real(28))))
            squares += projections[i, b] * projections[i, b]
        scales[i] = scale = real(1) / np.sqrt(squares)
        for b in range(projections.shape[1]):
            projections[i, b] *= scale


@lean_kernel
def _far_slopes(cosines: Matrix, enough: float, kernels: Vector) -> None:
    """Replace each cosine by the loss's slope in it, for k = 1 / (width + (enough - cos)+^2).

    k is flat at its top, so rows of one kind are not pressed into a single code. `kernels` is room for a row.
    """
    one = np.float32(1)
    for i in range(len(cosines)):
        total = np.float32(0)
        for j in range(len(kernels)):
            gap = enough - cosines[i, j]
            gap = gap if gap > 0 else np.float32(0)
            kernels[j] = one / (np.float32(FAR_WIDTH) + gap * gap)
            cosines[i, j] = (gap + gap) * kernels[j]  # the slope of log k
            total += kernels[j]
        own, scale = cosines[i, i], one / total
        for j in range(len(kernels)):
            cosines[i, j] *= kernels[j] * scale
        cosines[i, i] -= own


@lean_kernel
def _near_slopes(kernels: Matrix, gain: float) -> None:
    """Replace each k = exp(cos / temperature) by the loss's slope in cos; `gain` is detail / temperature."""
    for i in range(len(kernels)):
        total = np.float32(0)
        for j in range(kernels.shape[1]):
            total += kernels[i, j]
        scale = gain / total
        for j in range(kernels.shape[1]):
            kernels[i, j] *= scale
        kernels[i, i] -= gain


@lean_kernel
def _through_soft_codes(slopes: Matrix, codes: Matrix, scales: Vector, sharpness: float) -> None:
    """From slopes in the soft codes, scale * tanh(sharpness * y), to slopes in y."""
    for i in range(len(slopes)):
        along, scale, length = np.float32(0), scales[i], np.float32(1) / scales[i]
        for b in range(slopes.shape[1]):
            along += slopes[i, b] * codes[i, b]
        for b in range(slopes.shape[1]):
            steepness = sharpness * (scale - length * codes[i, b] * codes[i, b])
            slopes[i, b] = (slopes[i, b] - along * codes[i, b]) * steepness


@lean_kernel
def _spread_to_anchors(slopes: Matrix, ids: Matrix, shares: Matrix, anchored: Matrix) -> None:
    """anchored += Z' slopes."""
    for i in range(len(ids)):
        for a in range(ids.shape[1]):
            anchor, share = ids[i, a], shares[i, a]
            for b in range(slopes.shape[1]):
                anchored[anchor, b] += share * slopes[i, b]
