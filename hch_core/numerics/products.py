"""Matrix products in which a row's result never depends on the rows beside it, as it does in BLAS."""

import numpy as np

from hch_core.arrays import Array, Matrix
from hch_core.numerics.compiled import lean_kernel
from hch_core.numerics.lanes import load, multiply_add, store, to_floats, zeros

PANEL = 16  # columns
TILE = 4  # rows


def padded(count: int) -> int:
    """The columns that a product has room for."""
    return -(-count // PANEL) * PANEL


def as_panels(matrix: Array) -> Array:
    """(..., n, m) as (..., panels, n, 16) float32, filled up with columns of zeros."""
    *outer, rows, columns = matrix.shape
    whole = np.zeros((*outer, rows, padded(columns)), np.float32)
    whole[..., :columns] = matrix
    return np.ascontiguousarray(
        np.moveaxis(whole.reshape(*outer, rows, padded(columns) // PANEL, PANEL), -2, -3)
    )


def to_bfloat16(values: Array) -> Array:
    """The upper halves of the nearest such float32, as uint16. Panels may hold these too."""
    return (np.asarray(values, np.float32).view(np.uint32) + 0x8000 >> 16).astype(np.uint16)


def from_bfloat16(halves: Array) -> Array:
    return (halves.astype(np.uint32, order="C") << 16).view(np.float32)


def product(rows: Matrix, panels: Array) -> Matrix:
    """`rows @ matrix`, with the columns of zeros that its panels have."""
    out = np.empty((len(rows), len(panels) * PANEL), np.float32)
    multiply(np.ascontiguousarray(rows, np.float32), len(rows), panels, out)
    return out


@lean_kernel
def multiply(rows: Matrix, count: int, panels: Array, out: Matrix) -> None:
    """The product of the first `count` rows. A last tile that is short repeats its last row."""
    depth, width = panels.shape[1], out.shape[1]
    for start in range(0, count, 16 * TILE):  # these rows stay in the cache while the panels pass
        for panel in range(len(panels)):
            for a in range(start, min(start + 16 * TILE, count), TILE):
                b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
                sum_a = sum_b = sum_c = sum_d = zeros(np.float32, PANEL)
                for j in range(depth):
                    entries = to_floats(load(panels, (panel * depth + j) * PANEL, PANEL))
                    sum_a = multiply_add(entries, rows[np.uint64(a), np.uint64(j)], sum_a)
                    sum_b = multiply_add(entries, rows[np.uint64(b), np.uint64(j)], sum_b)
                    sum_c = multiply_add(entries, rows[np.uint64(c), np.uint64(j)], sum_c)
                    sum_d = multiply_add(entries, rows[np.uint64(d), np.uint64(j)], sum_d)
                store(out, a * width + panel * PANEL, sum_a)
                store(out, b * width + panel * PANEL, sum_b)
                store(out, c * width + panel * PANEL, sum_c)
                store(out, d * width + panel * PANEL, sum_d)
