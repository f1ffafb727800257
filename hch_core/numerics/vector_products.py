"""A vector times a matrix, in floats or in small integers, with the same bits on every processor.

Matrices lie in panels of 64 columns, and vectors are filled up with zeros to a multiple of 64.
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, aligned_zeros
from hch_core.numerics.compiled import inlined, strict_subkernel
from hch_core.numerics.lanes import load, multiply_add, store, view, zeros
from hch_core.numerics.nearest_lanes import larger
from hch_core.numerics.product_lanes import byte_products, short_products
from hch_core.numerics.scan_lanes import converted, joined, lane_max, lane_sum, read

WIDE = 64
_GROUP = 16  # rows of bytes, whose products are added up as two int16 of eight products each
# The most that eight such factors of one sign may add up to. Rounding can add 4, and 128 * 255 fits int16.
_EIGHT_PEAK = 124
_BYTE_OFFSET = 128  # makes a matrix's bytes unsigned
_SHORT_LENGTH = 32_000  # of a vector of int16, so that no product of two overflows int32
_ROUNDER = np.float32(3 << 22)  # adding and subtracting it rounds to a whole number


class Quantized(NamedTuple):
    """A matrix whose column j is `scales[j]` times a column of integers."""

    panels: Array  # (panels, steps, 64) int32, each of four bytes or two int16 from consecutive rows
    scales: Vector
    in_bytes: bool

    @classmethod
    def of(cls, columns: Matrix, dtype: type = np.int8) -> "Quantized":
        """`columns` has the matrix's columns as its rows. `dtype` is int8 or int16."""
        return cls.of_integers(*quantized_rows(columns, dtype))

    @classmethod
    def of_integers(cls, columns: Matrix, scales: Vector) -> "Quantized":
        count, in_bytes = widened(len(columns)), columns.itemsize == 1
        filled = filled_up(columns, count, columns.shape[1] + -columns.shape[1] % _GROUP)
        words = (filled.view(np.uint8) ^ _BYTE_OFFSET if in_bytes else filled).view(np.int32)
        return cls(wide_panels(words), np.pad(scales, (0, count - len(scales))), in_bytes)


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
    depth = panels.shape[1]
    for panel in range(len(panels)):
        sums = zeros(np.float32, WIDE)
        for row in range(depth):
            sums += load(panels, (panel * depth + row) * WIDE, WIDE) * vector[np.uint64(row)]
        store(out, panel * WIDE, sums)


def bfloat16_panels(columns: Matrix) -> Array:
    """As `wide_panels`, of bfloat16 bits. Each uint32 holds two, from consecutive rows."""
    return wide_panels(
        filled_up(columns, len(columns), columns.shape[1] + columns.shape[1] % 2).view(np.uint32)
    )


@strict_subkernel
def bfloat16_product(vector: Vector, panels: Array, out: Vector) -> None:
    """It rounds `vector` to 16 significant bits. Each product is then exact, so fusing it changes no sum."""
    for start in range(0, len(vector), WIDE):
        bits = view(load(vector, start, WIDE), np.uint32)
        store(vector, start, view((bits + 0x80) & 0xFFFFFF00, np.float32))
    steps = panels.shape[1]
    for panel in range(len(panels)):
        sums = zeros(np.float32, WIDE)
        for step in range(steps):
            words = load(panels, (panel * steps + step) * WIDE, WIDE)
            sums = multiply_add(view(words << 16, np.float32), vector[np.uint64(2 * step)], sums)
            sums = multiply_add(view(words & 0xFFFF0000, np.float32), vector[np.uint64(2 * step + 1)], sums)
        store(out, panel * WIDE, sums)


@strict_subkernel
def quantize(vector: Vector, in_bytes: bool, integers: Vector) -> tuple[float, int]:
    """Fill `integers`, which are bytes, with a multiple of the vector in int8 or int16.

    Returns the factor that undoes that, and what a matrix's offset adds to each product.
    """
    if in_bytes:
        size = _largest_eight(vector) / np.float32(_EIGHT_PEAK)
    else:
        size = np.sqrt(dot(vector, vector)) / np.float32(_SHORT_LENGTH)
    step, sums = max(size, np.float32(1e-30)), zeros(np.float32, WIDE)
    gain = np.float32(1) / step
    for start in range(0, len(vector), WIDE):
        rounded = load(vector, start, WIDE) * gain + _ROUNDER - _ROUNDER
        if in_bytes:
            store(integers, start, converted(rounded, np.uint8))
            sums += rounded
        else:
            store(integers, 2 * start, view(converted(rounded, np.int16), np.uint8))
    return step, _BYTE_OFFSET * np.int64(lane_sum(sums))  # type: ignore[return-value]


@inlined
def _largest_eight(vector: Vector) -> float:
    """The most that the entries of one sign add up to, among eight whose products share an int16."""
    peaks = zeros(np.float32, 8)
    for group in range(0, len(vector), _GROUP):
        sums = zeros(np.float32, 8)
        for start in range(group, group + _GROUP, 4):
            four = load(vector, start, 4)
            sums += larger(joined(four, four * -1), zeros(np.float32, 8))
        next_sums = view(view(sums, np.uint64) >> 32, np.float32)
        peaks = larger(peaks, sums + next_sums)
    return lane_max(peaks)


@inlined
def panel_product(integers: Vector, excess: int, matrix: Quantized, panel: int) -> Array:
    """64 lanes of the product of what `quantize` gave and the matrix."""
    steps, sums = matrix.panels.shape[1], zeros(np.int32, WIDE)
    if matrix.in_bytes:
        for step in range(0, steps, _GROUP // 4):
            start = (panel * steps + step) * WIDE
            group = (
                load(matrix.panels, start, WIDE),
                load(matrix.panels, start + WIDE, WIDE),
                load(matrix.panels, start + 2 * WIDE, WIDE),
                load(matrix.panels, start + 3 * WIDE, WIDE),
            )
            sums += byte_products(group, view(load(integers, 4 * step, _GROUP), np.int32))
    else:
        for step in range(steps):
            words = load(matrix.panels, (panel * steps + step) * WIDE, WIDE)
            sums += short_products(words, read(integers, 4 * step, np.int32))
    return converted(sums - excess, np.float32) * load(matrix.scales, panel * WIDE, WIDE)
