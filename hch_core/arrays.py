"""Names for the kinds of array that the package passes around, and two things done to most of them."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]  # one row per sample
Codes: TypeAlias = NDArray[np.uint8]  # (n, ceil(bits / 8)); bit j is bit j % 8 of byte j // 8
Arrays: TypeAlias = dict[str, Array]
TEXT = np.dtypes.StringDType()  # of ids and labels


def unit(rows: Matrix) -> Matrix:
    """Rows scaled to length 1; a zero row stays zero."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return rows / np.where(lengths > 0, lengths, 1)[:, None]


def spans(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(count)`."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def even_spans(count: int, parts: int) -> Iterator[slice]:
    """At most `parts` slices that cover `range(count)`, all but the last of one length."""
    return spans(count, -(-count // parts))


def group_indices(groups: Vector) -> list[Vector]:
    """The row numbers of each group that has rows, in order of group. Groups count from 0."""
    narrow = groups.astype(np.min_scalar_type(groups.max(initial=0)))  # numpy radix-sorts up to 16 bits
    order = np.argsort(narrow, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(groups) else []


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def rows_before_removal(positions: Array, removed: Vector) -> Array:
    """The row numbers that these positions had before the sorted rows `removed` were taken out."""
    if not len(removed):
        return positions
    return positions + np.searchsorted(removed - np.arange(len(removed)), positions, side="right")
