"""The near pairs between some rows that ask, and the rows of one list.

Products of bytes give each pair a lower bound, from its rows' offsets from the list's mean. Only the pairs
that this lets through are scored in floats. So the result is the same on every processor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.compiled import inlined, strict_kernel, strict_subkernel
from hch_core.numerics.lanes import load, prefetch, store, zeros
from hch_core.numerics.nearest_lanes import lowest_lane
from hch_core.numerics.scan_lanes import at_most, lane_sum
from hch_core.numerics.vector_products import WIDE, Quantized, dot, panel_product, quantize, widened
from hch_core.search.exact import Scoring
from hch_core.search.keys import NO_KEY, ROW_MASK, as_keys, key_of, replace_largest, score_of

_BLOCK_BYTES = 512 << 10  # of a list's rows as bytes, which stay in the cache
_ASKERS_PER_PASS = 16  # that pass over a panel while it is in the nearest cache
_PREFETCHED_VALUES = 256  # of a row
_ROOM = 1 << 20  # keys
_SLACK = np.float32(2.9)  # twice five standard deviations of a rounding, in its steps
_ROUNDING = np.float32(1e-5)  # what float32 sums may be off by, for their size
_LARGEST = np.finfo(np.float32).max
_LENGTH, _TERM = range(2)  # the lines of `_Block.facts`


class Goal(NamedTuple):
    """Which partners each row is to get."""

    limit: float  # of their score
    most: int  # 0 for all
    nearest: bool  # so many of all its lists; else the first so many of each
    only_earlier: bool  # a partner must have a lower tag; else any other tag
    inner_product: bool
    noise: float  # a smaller score counts as 0

    @classmethod
    def of(
        cls, normalizer: Normalizer, within: float | None, most: int, nearest: bool, only_earlier: bool
    ) -> "Goal":
        root, factor, _ = normalizer.metric.distance_rule(normalizer.radius)
        limit = np.inf if within is None else (within / factor) ** (2 if root else 1)
        noise = Scoring.of(np.dtype(np.float32), normalizer).noise
        limit = float(np.clip(limit, -_LARGEST, _LARGEST))
        return cls(limit, most, nearest, only_earlier, normalizer.metric.inner_product, float(noise))

    @property
    def last_key(self) -> int:
        """No key of a pair within the limit is larger."""
        return int(as_keys(np.array([self.limit]), np.array([ROW_MASK]))[0])

    def allows(self, askers: Vector, others: Vector) -> Vector:
        """For pairs of tags."""
        return others < askers if self.only_earlier else others != askers


class Rows(NamedTuple):
    vectors: Matrix  # as `Normalizer.queries` gives them, filled up to whole panels
    numbers: Vector  # int64, by which keys name them
    tags: Vector  # int64

    def at(self, chosen: Vector | slice) -> "Rows":
        return Rows(self.vectors[chosen], self.numbers[chosen], self.tags[chosen])


class _Block(NamedTuple):
    """Some rows of a list."""

    vectors: Matrix
    numbers: Vector
    tags: Vector
    centre: Vector
    panels: Array  # of their offsets from it
    steps: Vector
    facts: Matrix  # of each offset: its length, and its own term of a score


class ListRows:
    """A list, ready to be met. For `only_earlier`, its rows must come in the order of their tags."""

    def __init__(self, rows: Rows, goal: Goal) -> None:
        size = max(_BLOCK_BYTES // rows.vectors.shape[1] // WIDE, 1) * WIDE
        self._goal, self._blocks = goal, [_block(rows.at(span), goal) for span in spans(len(rows.tags), size)]

    def improve(self, askers: Rows, which: Vector, heaps: Matrix) -> None:
        """For the nearest. `heaps` has a line for every asker, which begins as NO_KEY."""
        for block in self._blocks:
            _meet(self._goal[:], block[:], askers.vectors, askers.tags, which, which, heaps)

    def pairs(self, askers: Rows, which: Vector) -> Iterator[tuple[Vector, Matrix]]:
        """For the first, or for all: some of those askers, and their keys, after which come NO_KEY."""
        goal = self._goal
        width = goal.most or len(self._blocks[0].tags)
        for some in (which[span] for span in spans(len(which), max(_ROOM // width, 1))):
            for blocks in [self._blocks] if goal.most else [[block] for block in self._blocks]:
                keys, lines = np.full((len(some), width), NO_KEY), np.arange(len(some))
                for block in blocks:
                    _meet(goal[:], block[:], askers.vectors, askers.tags, some, lines, keys)
                yield some, keys


def _block(rows: Rows, goal: Goal) -> _Block:
    centre = rows.vectors.mean(axis=0)
    offsets = rows.vectors - centre
    panels, steps, _ = Quantized.of(offsets)
    squares = np.einsum("ij,ij->i", offsets, offsets)
    terms = -np.einsum("ij,j->i", offsets, centre) if goal.inner_product else squares
    sizes = np.sqrt(squares * np.square(centre).sum()) if goal.inner_product else squares
    facts = np.zeros((2, widened(len(offsets))), np.float32)
    facts[_TERM] = np.inf
    facts[:, : len(offsets)] = np.sqrt(squares), terms - _ROUNDING * sizes
    return _Block(*rows, centre, panels, steps, facts)


@strict_kernel
def _meet(
    of_goal: tuple, of_block: tuple, vectors: Matrix, tags: Vector, which: Vector, lines: Vector, keys: Matrix
) -> None:
    """The askers `which` go on gathering keys, in those `lines`."""
    goal, block = Goal(*of_goal), _Block(*of_block)
    offset, integers = np.empty_like(block.centre), np.empty((_ASKERS_PER_PASS, len(block.centre)), np.uint8)
    facts = np.empty((_ASKERS_PER_PASS, 4), np.float64)
    counts = np.empty(_ASKERS_PER_PASS, np.int64)
    for first in range(0, len(which), _ASKERS_PER_PASS):
        some = which[first : first + _ASKERS_PER_PASS]
        for number, asker in enumerate(some):
            _prepare(goal, block.centre, vectors[asker], offset, integers[number], facts[number])
            counts[number] = 0 if goal.nearest else _count_keys(keys[lines[first + number]])
        for later in which[first + _ASKERS_PER_PASS : first + 2 * _ASKERS_PER_PASS]:
            prefetch(vectors, later * vectors.shape[1], min(vectors.shape[1], _PREFETCHED_VALUES))
        for panel in range(len(block.panels)):
            for number, asker in enumerate(some):
                is_late = goal.only_earlier and block.tags[panel * WIDE] >= tags[asker]
                if is_late or counts[number] == keys.shape[1]:
                    continue
                bounds = _lower_bounds(goal, block, panel, integers[number], facts[number])
                own = keys[lines[first + number]]
                counts[number] = _gather(
                    goal, block, panel, bounds, vectors[asker], tags[asker], own, counts[number]
                )


@strict_subkernel
def _count_keys(keys: Vector) -> int:
    count = 0
    while count < len(keys) and keys[count] != NO_KEY:
        count += 1
    return count


@strict_subkernel
def _prepare(
    goal: Goal, centre: Vector, row: Vector, offset: Vector, integers: Vector, facts: Vector
) -> None:
    """`facts` get the step and the excess of the `integers`, the offset's length, and the row's own term."""
    for start in range(0, len(row), WIDE):
        store(offset, start, load(row, start, WIDE) - load(centre, start, WIDE))
    step, excess = quantize(offset, True, integers)
    term = size = squares = dot(offset, offset)
    if goal.inner_product:
        term, size = -dot(row, centre), np.sqrt(dot(row, row) * dot(centre, centre))
    lost = step * step * len(row) / 2  # where many small values round to 0, their errors do not cancel
    facts[0], facts[1], facts[2], facts[3] = step, excess, np.sqrt(squares), term - _ROUNDING * size - lost


@inlined
def _lower_bounds(goal: Goal, block: _Block, panel: int, integers: Vector, facts: Vector) -> Array:
    step, excess, length, term = facts[0], np.int64(facts[1]), facts[2], facts[3]
    products = panel_product(integers, excess, Quantized(block.panels, block.steps, True), panel)
    slack = (
        load(block.facts[_LENGTH], panel * WIDE, WIDE) * step + load(block.steps, panel * WIDE, WIDE) * length
    )
    own_terms = load(block.facts[_TERM], panel * WIDE, WIDE)
    return own_terms + term - products * (step if goal.inner_product else 2 * step) - slack * _SLACK


@inlined
def _gather(
    goal: Goal, block: _Block, panel: int, bounds: Array, row: Vector, tag: int, keys: Vector, count: int
) -> int:
    """Returns the count of the keys, unless they are a heap."""
    limit = np.float32(max(goal.limit, goal.noise) if goal.noise else goal.limit)
    passing = at_most(bounds, min(limit, score_of(keys[0])) if goal.nearest else limit)
    while passing and count < len(keys):
        other = panel * WIDE + lowest_lane(passing)
        passing &= passing - 1
        if block.tags[other] == tag or (goal.only_earlier and block.tags[other] > tag):
            continue
        score = _score(goal, row, block.vectors[other])
        key = key_of(score, block.numbers[other])
        if score > goal.limit:
            continue
        if not goal.nearest:
            keys[count] = key
            count += 1
        elif key < keys[0]:
            replace_largest(keys, key)
            passing &= at_most(bounds, score_of(keys[0]))
    return count


@inlined
def _score(goal: Goal, row: Vector, other: Vector) -> float:
    if goal.inner_product:
        return -dot(row, other)
    sums = zeros(np.float32, WIDE)
    for start in range(0, len(row), WIDE):
        differences = load(row, start, WIDE) - load(other, start, WIDE)
        sums += differences * differences
    score = lane_sum(sums)
    return score if score > goal.noise else np.float32(0)  # type: ignore[return-value]
