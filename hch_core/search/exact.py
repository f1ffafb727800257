"""Exact scores of float queries against stored rows, with the same bits on every processor."""

from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.addresses import item_size
from hch_core.numerics.compiled import inlined, strict_kernel, strict_subkernel
from hch_core.numerics.lanes import load, prefetch, store, zeros
from hch_core.numerics.scan_lanes import from_float16, lane_sum
from hch_core.numerics.vector_products import WIDE, dot
from hch_core.search.keys import NO_KEY, ROW_MASK, key_of

NO_QUERIES = np.empty(0, np.int64)
_PREFETCH_ROWS = 32
_PREFETCHED_BYTES = 1024
_HALF, _SINGLE, _DOUBLE = range(3)  # the floats that hold the rows' values
UNSCORED = -1  # in place of where a row begins
_SMALLEST, _LARGEST = np.float32(1e-30), np.float32(1e30)  # sums that float32 holds well
_ROUNDINGS = 4  # by so many, two unit vectors of one direction may differ


class StoredRows(NamedTuple):
    """The rows from `first_row` to `stop_row`, which count from the first.

    A chunk of `1 << shift` rows begins at `memory[chunk_starts[chunk]]`. Below 0, it is not at hand.
    """

    memory: Vector
    chunk_starts: Vector
    shift: int
    first_row: int
    stop_row: int
    form: int  # of vectors: see `form_of`


def form_of(stored: np.dtype) -> int:
    """What a kernel cannot tell by the type that it takes the rows for."""
    if stored == np.float16:
        return _HALF
    return _SINGLE if np.promote_types(stored, np.float32) == np.float32 else _DOUBLE


class Scoring(NamedTuple):
    """How rows of one stored type are scored."""

    like: Vector  # empty, of their type; uint16 for float16, which kernels lack
    precise: bool  # then always in float64
    unit_length: bool
    inner_product: bool
    scale: float  # that normalizes
    noise: float  # under cosine, a smaller score is rounding, and counts as 0

    @classmethod
    def of(cls, stored: np.dtype, normalizer: Normalizer) -> "Scoring":
        like = np.empty(0, {"float16": "uint16", "bool": "uint8"}.get(stored.name, stored))
        metric, scale = normalizer.metric, 1 / normalizer.radius
        rounding = float(np.finfo(np.float64 if normalizer.precise else np.float32).eps)
        noise = (_ROUNDINGS * rounding * scale) ** 2 if metric.unit_length else 0.0
        return cls(like, normalizer.precise, metric.unit_length, metric.inner_product, scale, noise)


@strict_kernel
def exact_keys(
    of_scoring: tuple[Any, ...], of_rows: tuple[Any, ...], queries: Matrix, query_of: Vector, keys: Matrix
) -> Matrix:
    """The same rows' keys, with exact scores. It takes a `Scoring` and `StoredRows` as plain tuples.

    It leaves the keys of other rows alone. If a row that is needed is not at hand, the result is empty.
    Line i of `keys` is for query `query_of[i]`, or with NO_QUERIES for query i.
    """
    scoring, rows = Scoring(*of_scoring), StoredRows(*of_rows)
    size, starts = queries.shape[1] * item_size(scoring.like), np.empty(keys.size, np.int64)
    if not find_starts(rows, size, keys, starts):
        return np.empty((0, keys.shape[1]), np.int64)
    found = np.empty(keys.shape, np.int64)
    room = np.zeros((2, queries.shape[1] + -queries.shape[1] % WIDE), np.float32)
    _score_all(scoring, rows, starts, queries, query_of, keys, room, found)
    return found


@strict_subkernel
def find_starts(rows: StoredRows, size: int, keys: Matrix, starts: Vector) -> bool:
    """Fill in where each key's row of `size` bytes begins. False if a chunk is not at hand."""
    _, chunk_starts, shift, first_row, stop_row, _ = rows
    length = keys.shape[1]
    for line in range(len(keys)):
        for rank in range(length):
            row = (keys[line, rank] & ROW_MASK) - first_row
            if keys[line, rank] == NO_KEY or not 0 <= row < stop_row - first_row:
                starts[line * length + rank] = UNSCORED
                continue
            if chunk_starts[row >> shift] < 0:
                return False
            starts[line * length + rank] = chunk_starts[row >> shift] + (row & (1 << shift) - 1) * size
    return True


@strict_subkernel
def _score_all(
    scoring: Scoring,
    rows: StoredRows,
    starts: Vector,
    queries: Matrix,
    query_of: Vector,
    keys: Matrix,
    room: Matrix,
    found: Matrix,
) -> None:
    """Rows lie scattered, so later ones are asked for meanwhile."""
    size, query, row = queries.shape[1] * item_size(scoring.like), room[0], room[1]
    memory, is_float16 = rows.memory, rows.form == _HALF
    prepared, asked, is_plain = -1, 0, False
    for line in range(len(keys)):
        number = query_of[line] if len(query_of) else line
        if number != prepared:
            prepared, is_plain = number, _prepare(scoring, queries[number], query) and rows.form != _DOUBLE
        for rank in range(keys.shape[1]):
            pair = line * keys.shape[1] + rank
            while asked < min(pair + _PREFETCH_ROWS, len(starts)):
                if starts[asked] != UNSCORED:
                    prefetch(memory, starts[asked], min(size + 63, _PREFETCHED_BYTES))
                asked += 1
            if starts[pair] == UNSCORED:
                found[line, rank] = keys[line, rank]
                continue
            stored = memory[starts[pair] : starts[pair] + size].view(scoring.like.dtype)
            score = _in_float32(scoring, query, stored, is_float16, row) if is_plain else np.nan
            if np.isnan(score):
                score = _in_float64(scoring, queries[number], stored, is_float16)
            score = 0.0 if abs(score) <= scoring.noise else score
            found[line, rank] = key_of(score, keys[line, rank] & ROW_MASK)


@strict_subkernel
def _prepare(scoring: Scoring, given: Vector, query: Vector) -> bool:
    """Fill `query`, and tell whether float32 will do for it."""
    for column in range(len(given)):
        query[column] = given[column]
    squares = dot(query, query)
    if scoring.precise or not _SMALLEST < squares < _LARGEST:
        return False
    gain = np.float32(1) / np.sqrt(squares)
    for start in range(0, len(query) if scoring.unit_length else 0, WIDE):
        store(query, start, load(query, start, WIDE) * gain)
    return True


@inlined
def _in_float32(scoring: Scoring, query: Vector, stored: Vector, is_float16: bool, row: Vector) -> float:
    """NaN where float32 will not do."""
    if is_float16:
        for column in range(len(stored)):
            row[column] = from_float16(stored[column])
    else:
        for column in range(len(stored)):
            row[column] = stored[column]
    gain = np.float32(1)
    if scoring.unit_length:
        squares = dot(row, row)
        if not _SMALLEST < squares < _LARGEST:
            return np.nan
        gain /= np.sqrt(squares)
    if scoring.inner_product:
        total = -dot(query, row)
    else:
        sums = zeros(np.float32, WIDE)
        for start in range(0, len(row), WIDE):
            differences = load(row, start, WIDE) * gain - load(query, start, WIDE)
            sums += differences * differences
        total = lane_sum(sums)
    is_held = scoring.unit_length or _SMALLEST < abs(total) < _LARGEST  # of unit rows, less is only noise
    return total * scoring.scale * scoring.scale if is_held else np.nan


@strict_subkernel
def _in_float64(scoring: Scoring, query: Vector, stored: Vector, is_float16: bool) -> float:
    query_gain = row_gain = 1.0
    if scoring.unit_length:
        query_gain, row_gain = inverse_length(query, False), inverse_length(stored, is_float16)
        if not (query_gain and row_gain):
            return 2 * scoring.scale * scoring.scale
    total = 0.0
    for column in range(len(stored)):
        own, other = _value(stored, column, is_float16) * row_gain, query[column] * query_gain
        if scoring.inner_product:
            total -= (own * scoring.scale) * (other * scoring.scale)
        else:
            total += ((own - other) * scoring.scale) ** 2
    return total


@strict_subkernel
def inverse_length(row: Vector, is_float16: bool) -> float:
    """0 for a zero row."""
    peak = squares = 0.0
    for column in range(len(row)):
        peak = max(peak, abs(_value(row, column, is_float16)))
    for column in range(len(row)):
        squares += (_value(row, column, is_float16) / peak) ** 2
    return 1 / np.sqrt(squares) / peak if peak > 1e-300 else 0.0


@inlined
def _value(row: Vector, column: int, is_float16: bool) -> float:
    return np.float64(from_float16(row[column])) if is_float16 else np.float64(row[column])
