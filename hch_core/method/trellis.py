"""Trellis-coded quantisation (Marcellin and Fischer, 1990), with Ungerboeck's code of 8 states.

A value of b bits is one of 2^(b + 1) evenly spaced levels. Its symbol's lowest bit is a branch u of the
trellis, and the others are the level's upper bits. The level's two lowest bits follow from the last branches:
u[j - 2], and u[j] ^ u[j - 1] ^ u[j - 3]. So decoding carries no state from one column to the next.
"""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import inlined, kernel, strict_kernel
from hch_core.numerics.lanes import load, store, zeros
from hch_core.numerics.nearest_lanes import larger, smaller
from hch_core.numerics.scan_lanes import at_most

MOST_BITS = 8
# The distance between levels that suits values of a standard normal distribution, by their bits.
STEPS = np.array([0, 0.79, 0.49, 0.295, 0.17, 0.096, 0.053, 0.029, 0.0158])

_STATES = 8
_LANES = 32  # rows that go through the trellis side by side
_ERROR = np.float32(0.265)  # the mean square, in steps, of values within the levels' range
_ROUNDS = 4
_ROUNDER = np.float32(3 << 22)  # adding and subtracting it rounds to a whole number


def fitted_scales(values: Matrix, bits: Vector, steps: Vector) -> Vector:
    """For each row, the factor for `steps` that best weighs rounding against values beyond the last level."""
    limits, rounding = _middles(bits) * steps, _ERROR * np.square(steps).sum()
    return _fitted_scales(np.abs(values), limits.astype(np.float32), np.float32(rounding))


@kernel
def _fitted_scales(sizes: Matrix, limits: Vector, rounding: float) -> Vector:
    """Newton's steps on `rounding t^2 + sum(max(size - limit t, 0)^2)`, from where one size alone puts t."""
    scales = np.empty(len(sizes), np.float32)
    for row in range(len(sizes)):
        own, scale = sizes[row], np.float32(0)
        for column, limit in enumerate(limits):
            scale = max(scale, limit * own[column] / (rounding + limit * limit))
        for _ in range(_ROUNDS):
            pull, weight = np.float32(0), rounding
            for column in range(len(limits)):
                limit = limits[column]
                beyond = limit if own[column] > limit * scale else np.float32(0)
                pull, weight = pull + beyond * own[column], weight + beyond * limit
            scale = pull / weight
        scales[row] = scale
    return scales


def symbols_for(values: Matrix, bits: Vector) -> Matrix:
    """uint8, of the levels nearest to each row of `values`, which are in steps from their middle."""
    return _viterbi(np.float32(values) + _middles(bits), (2.0 ** (bits - 1) - 1).astype(np.float32))


def levels_of(symbols: Matrix, bits: Vector) -> Matrix:
    """float32, in steps from their middle."""
    branches = np.pad(symbols & 1, ((0, 0), (3, 0)))
    lowest, second = branches[:, 1:-2], branches[:, 3:] ^ branches[:, 2:-1] ^ branches[:, :-3]
    return np.float32((symbols & 0xFE) * np.uint16(2) + (2 * second + lowest)) - _middles(bits)


def _middles(bits: Vector) -> Vector:
    return (2.0**bits - 0.5).astype(np.float32)


@strict_kernel
def _viterbi(values: Matrix, last_uppers: Vector) -> Matrix:
    """Level i lies at the value i, and belongs to the subset i % 4."""
    count, width = values.shape
    symbols, columns = np.empty(values.shape, np.uint8), np.zeros((width, _LANES), np.float32)
    costs, errors = np.empty((2, _STATES, _LANES), np.float32), np.empty((4, _LANES), np.float32)
    came = np.empty((width, _STATES), np.uint32)
    for first in range(0, count, _LANES):
        lanes = min(_LANES, count - first)
        for lane in range(lanes):
            for column in range(width):
                columns[column, lane] = values[first + lane, column]
        _find_paths(columns, last_uppers, costs, errors, came)
        for lane in range(lanes):
            state, final = 0, costs[width & 1]
            for other in range(_STATES):
                state = other if final[other, lane] < final[state, lane] else state
            for column in range(width - 1, -1, -1):
                window = state + _STATES * (int(came[np.uint64(column), np.uint64(state)]) >> lane & 1)
                quarter = (columns[np.uint64(column), lane] - np.float32(_subset(window))) * np.float32(0.25)
                upper = min(max(quarter, np.float32(0)), last_uppers[np.uint64(column)]) + _ROUNDER - _ROUNDER
                symbols[first + lane, np.uint64(column)], state = (
                    2 * np.int64(upper) + (window & 1),
                    window >> 1,
                )
    return symbols


@inlined
def _find_paths(columns: Matrix, last_uppers: Vector, costs: Array, errors: Matrix, came: Matrix) -> None:
    """`came` gets a bit for each lane: the oldest branch of the cheapest path to a state."""
    nothing = zeros(np.float32, _LANES)
    for state in range(_STATES):
        store(costs, state * _LANES, nothing + (1e30 if state else 0.0))
    for column in range(len(columns)):
        for subset in range(4):
            own = load(columns, column * _LANES, _LANES) - subset
            uppers = smaller(larger(own * 0.25, nothing), nothing + last_uppers[column]) + _ROUNDER - _ROUNDER
            misses = own - uppers * 4
            store(errors, subset * _LANES, misses * misses)
        before, after = costs[column & 1], costs[~column & 1]
        for state in range(_STATES):
            low = _cost(before, errors, state)
            high = _cost(before, errors, state + _STATES)
            came[column, state] = at_most(high - low, np.float32(0))
            store(after, state * _LANES, smaller(low, high))


@inlined
def _cost(costs: Matrix, errors: Matrix, window: int) -> Array:
    """Of the paths that end with these four branches."""
    return load(costs, (window >> 1) * _LANES, _LANES) + load(errors, _subset(window) * _LANES, _LANES)


@inlined
def _subset(window: int) -> int:
    """The two lowest bits of a level, from the last four branches."""
    return (window >> 2 & 1) | ((window ^ window >> 1 ^ window >> 3) & 1) << 1
