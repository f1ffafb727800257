"""Rescoring by fine codes. It corrects the scan's scores, so those must be exact, and not estimates.

A row whose short code scored s now scores `s + t - 2 g q.v`; under cosine, t stands for t (s - right angle).
Each bit of a level adds to it or takes from it, so q.v is a sum of the query's weights with flipped signs.
"""

from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.method.normalizing import FAR
from hch_core.model.fine import FACTOR_BYTES, GROUP, FineCoder
from hch_core.numerics.compiled import inlined, strict_kernel, strict_subkernel
from hch_core.numerics.lanes import load, prefetch, view, zeros
from hch_core.numerics.scan_lanes import lane_sum, read
from hch_core.numerics.vector_products import WIDE, float_product, wide_panels
from hch_core.search.exact import UNSCORED, StoredRows, find_starts, inverse_length
from hch_core.search.keys import ROW_MASK, key_of, score_of

_WORD = 32  # bits
_TO_SIGN = np.arange(_WORD - 1, -1, -1, dtype=np.uint32)  # the shift that makes each bit of a word the sign
_PREFETCH_ROWS = 32


class FineScoring(NamedTuple):
    panels: Array  # the basis, each axis times its step
    plane_bytes: Vector
    centre: Vector  # a query becomes (q - centre) * scale, at unit length under cosine
    scale: float
    right_angle: float  # the score of that; 0 unless the metric is cosine

    @classmethod
    def of(cls, coder: FineCoder) -> "FineScoring":
        normalizer, metric = coder.model.normalizer, coder.model.normalizer.metric
        is_centred = not (metric.unit_length or metric.inner_product)
        return cls(
            wide_panels((coder.basis * coder.steps).T),
            coder.plane_bytes,
            normalizer.centre * is_centred,
            (0.5 if metric.inner_product else 1) / normalizer.radius,
            float(np.float32(normalizer.right_angle)) if metric.unit_length else 0.0,
        )


@strict_kernel
def fine_keys(
    of_scoring: tuple[Any, ...], of_rows: tuple[Any, ...], queries: Matrix, query_of: Vector, keys: Matrix
) -> Matrix:
    """As `exact_keys`, over fine codes. It takes a `FineScoring` first."""
    scoring, rows, size = FineScoring(*of_scoring), StoredRows(*of_rows), 0
    panels, plane_bytes, centre, _, right_angle = scoring
    for count in plane_bytes:
        size += count
    memory, starts = rows.memory, np.empty(keys.size, np.int64)
    if not find_starts(rows, size + FACTOR_BYTES, keys, starts):
        return np.empty((0, keys.shape[1]), np.int64)
    query, weights = np.empty(len(centre), np.float32), np.empty(len(panels) * WIDE, np.float32)
    upper_weights = np.zeros(GROUP * (size - plane_bytes[0]) + _WORD, np.float32)
    found, prepared, asked = np.empty(keys.shape, np.int64), -1, 0
    for pair in range(len(starts)):
        line, rank = divmod(pair, keys.shape[1])
        key, start = keys[line, rank], starts[pair]
        while asked < min(pair + _PREFETCH_ROWS, len(starts)):
            if starts[asked] != UNSCORED:
                prefetch(memory, starts[asked], size + FACTOR_BYTES + 63)
            asked += 1
        if start == UNSCORED:
            found[line, rank] = key
            continue
        if (number := query_of[line] if len(query_of) else line) != prepared:
            _weigh(scoring, queries[number], query, weights, upper_weights)
            prepared = number
        total = _signed_sum(memory, start, plane_bytes[0], size, weights, upper_weights)
        term, gain = read(memory, start + size, np.float32), read(memory, start + size + 4, np.float32)
        score = np.float64(score_of(key))
        score += term * (score - right_angle if right_angle else 1.0) + np.float64(gain) * total
        found[line, rank] = key_of(score, key & ROW_MASK)
    return found


@strict_subkernel
def _weigh(
    scoring: FineScoring, given: Vector, query: Vector, weights: Vector, upper_weights: Vector
) -> None:
    """`weights` get the query along each axis, and `upper_weights` its multiples for the upper bits."""
    gain = inverse_length(given, False) if scoring.right_angle else 1.0
    for column in range(len(given)):
        query[column] = min(max((given[column] * gain - scoring.centre[column]) * scoring.scale, -FAR), FAR)
    float_product(query, scoring.panels, weights)
    filled = 0
    for plane in range(1, len(scoring.plane_bytes)):
        own, factor = upper_weights[filled:], np.float32(2 << plane)
        for axis in range(GROUP * scoring.plane_bytes[plane]):
            own[axis] = factor * weights[axis]
        filled += GROUP * scoring.plane_bytes[plane]


@inlined
def _signed_sum(
    memory: Vector, start: int, branch_bytes: int, size: int, weights: Vector, upper_weights: Vector
) -> float:
    """-2 q.v. A word may reach beyond its plane, where the weights are 0."""
    lowest = second = upper = zeros(np.float32, _WORD)
    earlier = np.int64(0)
    for byte in range(0, branch_bytes, 4):
        branches = np.int64(read(memory, start + byte, np.uint32)) << 3 | earlier
        own = load(weights, GROUP * byte, _WORD)
        lowest += _flipped(own, branches >> 1)
        second += _flipped(own, branches >> 3 ^ branches >> 2 ^ branches)
        earlier = branches >> _WORD
    for byte in range(0, size - branch_bytes, 4):
        word = read(memory, start + branch_bytes + byte, np.uint32)
        upper += _flipped(load(upper_weights, GROUP * byte, _WORD), np.int64(word))
    return lane_sum(lowest + second + second + upper)


@inlined
def _flipped(weights: Array, word: np.int64) -> Array:
    """With the other sign wherever the word has a bit."""
    signs = ((zeros(np.uint32, _WORD) + word) << load(_TO_SIGN, 0, _WORD)) & 0x80000000
    return view(view(weights, np.uint32) + signs, np.float32)
