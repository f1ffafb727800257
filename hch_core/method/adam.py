"""Kingma and Ba's optimiser, on the schedule that refinement follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Vector
from hch_core.method.contrast import Inputs, Loss, Weights, gradient
from hch_core.numerics.compiled import lean_kernel

_SHARPNESS = 1.0, 3.0  # at the first step and the last
_RATE = 0.02
_ANCHOR_RATE = 6.0  # times that
_WARM_UP_STEPS = 20
_MEAN_DECAY = 0.9
_SQUARE_DECAY = 0.99


def sharpness_at(number: int, steps: int) -> float:
    return float(np.interp(number, (0, steps), _SHARPNESS))


def descend(slopes: Array, state: Sequence[Array], gain: float, number: int, steps: int) -> None:
    """Step `number` of `steps`, from 1, in place. The `state` is the weights and their two running means."""
    rate = _RATE * min(number / _WARM_UP_STEPS, 1) * (1 - (number - 1) / steps)
    rate *= np.sqrt(1 - _SQUARE_DECAY**number) / (1 - _MEAN_DECAY**number)
    _adam_step(slopes.ravel(), *(part.ravel() for part in state), np.float32(gain * rate))


class Adam(NamedTuple):
    """The weights, and running means of the gradients and of their squares."""

    weights: Weights
    means: Weights
    squares: Weights

    @classmethod
    def starting_at(cls, weights: Weights) -> "Adam":
        return cls(weights, *(Weights(*map(np.zeros_like, weights)) for _ in range(2)))

    def step(self, batch: Inputs, loss: Loss, number: int, steps: int) -> None:
        """The rate falls to 0 as the soft codes sharpen."""
        self.follow(gradient(self.weights, batch, sharpness_at(number, steps), loss), number, steps)

    def follow(self, slopes: Weights, number: int, steps: int, linear_gain: float = 1) -> None:
        linear_gain *= np.sqrt(len(slopes.linear))  # the entries of r are about 1 / sqrt(p)
        for gain, part, *state in zip((linear_gain, _ANCHOR_RATE, 1), slopes, *self, strict=True):
            descend(part, state, gain, number, steps)


@lean_kernel
def _adam_step(slopes: Vector, weights: Vector, means: Vector, squares: Vector, rate: float) -> None:
    for i in range(len(weights)):
        means[i] += np.float32(1 - _MEAN_DECAY) * (slopes[i] - means[i])
        squares[i] += np.float32(1 - _SQUARE_DECAY) * (slopes[i] * slopes[i] - squares[i])
        weights[i] -= rate * means[i] / (np.sqrt(squares[i]) + np.float32(1e-6))
