"""Learning from labels: each class has a learned code, and a row's soft code must pick that of its class.

The loss is a softmax over cosines with a margin, as in OrthoHash (Hoe et al., 2021).
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, unit
from hch_core.method.adam import Adam, descend, sharpness_at
from hch_core.method.contrast import Inputs, Loss, SoftCodes, Weights, gradient

BATCH = 256
MARGIN = 0.2
_CLASSES_AT_ONCE = 2048  # of more, a step meets only those of its batch
_LINEAR_GAIN = 0.25
_CLASS_GAIN = 0.15
_NEAR_WEIGHT = 0.1  # beside the labels
_FAR_WEIGHT = 0.3


class Labelled(NamedTuple):
    """A sample of the labelled rows."""

    rows: Inputs
    classes: Array  # each row's number, or a matrix with a bit for each class
    class_count: int

    def targets(self, chosen: Vector) -> tuple[Vector, Matrix]:
        """The classes that these rows are to choose among, and each row's share in each."""
        classes = self.classes[chosen]
        if classes.ndim == 1:
            met = np.arange(self.class_count) if self.class_count <= _CLASSES_AT_ONCE else np.unique(classes)
            return met, (classes[:, None] == met).astype(np.float32)
        members = np.unpackbits(classes, axis=1, count=self.class_count)
        met = (
            np.arange(self.class_count)
            if self.class_count <= _CLASSES_AT_ONCE
            else np.flatnonzero(members.any(axis=0))
        )
        return met, members[:, met] / members.sum(axis=1, keepdims=True, dtype=np.float32)


def first_class_state(count: int, bits: int, rng: np.random.Generator) -> Array:
    """(3, classes, bits): random codes, and Adam's two running means."""
    state = np.zeros((3, count, bits), np.float32)
    state[0] = unit(rng.choice(np.array([-1, 1], np.float32), (count, bits)))
    return state


def beside_labels(loss: Loss, labelled_share: float) -> Loss:
    """The labels take over from the walks, as far as they reach."""
    return loss._replace(detail=_NEAR_WEIGHT * loss.detail, kind=_FAR_WEIGHT * (1 - labelled_share))


def softmax_scale(classes: int) -> float:
    """s. The more rivals a class has, the further it must stand out."""
    return 3 + float(np.log(classes))


def class_gradient(
    weights: Weights, codes: Matrix, rows: Inputs, targets: Matrix, sharpness: float
) -> tuple[Weights, Matrix]:
    """In the weights and the class `codes`, of -sum t log softmax(s (cos - MARGIN [t > 0]))."""
    soft, directions = SoftCodes.of(weights, rows, sharpness), unit(codes)
    scale = np.float32(softmax_scale(len(codes)))
    odds = np.exp(scale * (soft.codes @ directions.T - np.float32(MARGIN) * (targets > 0)))
    by_cosine = scale * (odds / odds.sum(axis=1, keepdims=True) - targets)
    by_direction = by_cosine.T @ soft.codes
    by_direction -= directions * np.einsum("ij,ij->i", by_direction, directions)[:, None]
    by_code = by_direction / np.linalg.norm(codes, axis=1, keepdims=True)
    return soft.slopes_in(weights, by_cosine @ directions), by_code


class Lesson(NamedTuple):
    """Steps of refinement that have labelled rows besides their pairs."""

    sample: Labelled
    class_state: Array  # changed in place
    rng: np.random.Generator

    def step(self, adam: Adam, pairs: Inputs, loss: Loss, number: int, steps: int) -> None:
        sharpness, chosen = (
            sharpness_at(number, steps),
            self.rng.integers(len(self.sample.classes), size=BATCH),
        )
        met, targets = self.sample.targets(chosen)
        state, rows = self.class_state[:, met].copy(), self.sample.rows.take(chosen)
        by_labels, by_code = class_gradient(adam.weights, state[0], rows, targets, sharpness)
        by_pairs = gradient(adam.weights, pairs, sharpness, loss)
        adam.follow(Weights(*map(np.add, by_labels, by_pairs)), number, steps, _LINEAR_GAIN)
        descend(by_code, list(state), _CLASS_GAIN, number, steps)
        self.class_state[:, met] = state
