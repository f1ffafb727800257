"""A vector times a matrix, in floats or in small integers, with the same bits on every processor.

Matrices lie in panels of 64 columns, and vectors are filled up with zeros to a multiple of 64.
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, aligned_zeros
from hch_core.numerics.compiled import inlined, strict_subkernel
from hch_core.numerics.lanes import load, store, to_floats, view, zeros
from hch_core.numerics.scan_lanes import converted, lane_sum, pair_products, read

WIDE = 64
_PAIRED = 2 * WIDE
_SHORT_LENGTH = 32_000  # of a vector of int16, so that no product of two overflows int32
_ROUNDER = np.float32(3 << 22)  # adding and subtracting it rounds to a whole number


class Quantized(NamedTuple):
    """A matrix whose column j is `scales[j]` times a column of integers."""

    panels: Array  # (panels, rows / 2, 64, 2): two rows side by side
    scales: Vector

    @classmethod
    def of(cls, columns: Matrix, dtype: type = np.int8) -> "Quantized":
        """`columns` has the matrix's columns as its rows. `dtype` is int8 or int16."""
        whole, scales = quantized_rows(columns, dtype)
        count, depth = widened(len(whole)), whole.shape[1] + -whole.shape[1] % 4
        panels = aligned_zeros((count // WIDE, depth // 2, WIDE, 2), dtype)
        filled = filled_up(whole, count, depth)
        panels[:] = filled.reshape(-1, WIDE, depth // 2, 2).transpose(0, 2, 1, 3)
        return cls(panels, np.pad(scales, (0, count - len(scales))))


def quantized_rows(rows: Matrix, dtype: type = np.int8) -> tuple[Matrix, Vector]:
    """Each row as integers, and the float32 to multiply them by."""
    if dtype is np.int8:
        scales = np.abs(rows).max(axis=1) / 127
    else:
        scales = np.sqrt(np.square(rows, dtype=np.float64).sum(axis=1)) / _SHORT_LENGTH
    scales = np.maximum(scales, 1e-30).astype(np.float32)
    return np.rint(rows / scales[:, None]).astype(dtype), scales


def widened(count: int) -> int:
    return count + -count % WIDE


def filled_up(matrix: Matrix, rows: int, columns: int) -> Matrix:
    filled = aligned_zeros((rows, columns), matrix.dtype)
    filled[: len(matrix), : matrix.shape[1]] = matrix
    return filled


def wide_panels(columns: Matrix) -> Array:
    """(panels, rows, 64), of a matrix that has its columns as the rows of `columns`."""
    count, depth = widened(len(columns)), columns.shape[1]
    panels = aligned_zeros((count // WIDE, depth, WIDE), columns.dtype)
    panels[:] = filled_up(columns, count, depth).reshape(-1, WIDE, depth).transpose(0, 2, 1)
    return panels


@inlined
def dot(one: Vector, other: Vector) -> float:
    sums = zeros(np.float32, WIDE)
    for start in range(0, len(one), WIDE):
        sums += load(one, start, WIDE) * load(other, start, WIDE)
    return lane_sum(sums)


@strict_subkernel
def float_product(vector: Vector, panels: Array, out: Vector) -> None:
    """The panels hold float32, or the bits of bfloat16."""
    depth = panels.shape[1]
    for panel in range(len(panels)):
        sums = zeros(np.float32, WIDE)
        for row in range(depth):
            sums += to_floats(load(panels, (panel * depth + row) * WIDE, WIDE)) * vector[np.uint64(row)]
        store(out, panel * WIDE, sums)


@strict_subkernel
def quantize(vector: Vector, shorts: Vector) -> float:
    """Fill `shorts`, bytes that hold int16, with a multiple of the vector. Returns what undoes that."""
    step = max(np.sqrt(dot(vector, vector)), np.float32(1e-30)) / np.float32(_SHORT_LENGTH)
    gain = np.float32(1) / step
    for start in range(0, len(vector), WIDE):
        rounded = load(vector, start, WIDE) * gain + _ROUNDER - _ROUNDER
        store(shorts, 2 * start, view(converted(rounded, np.int16), np.uint8))
    return step  # type: ignore[return-value]


@inlined
def panel_product(shorts: Vector, matrix: Quantized, panel: int) -> Array:
    """64 lanes of the product of `quantize`'s integers and the matrix."""
    pairs = matrix.panels.shape[1]
    even = odd = zeros(np.int32, WIDE)
    for pair in range(0, pairs, 2):
        start = (panel * pairs + pair) * _PAIRED
        even += pair_products(load(matrix.panels, start, _PAIRED), read(shorts, 4 * pair, np.int32))
        odd += pair_products(
            load(matrix.panels, start + _PAIRED, _PAIRED), read(shorts, 4 * pair + 4, np.int32)
        )
    return converted(even + odd, np.float32) * load(matrix.scales, panel * WIDE, WIDE)
