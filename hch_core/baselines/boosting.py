"""AdaBoost over shallow trees on quantised columns: FastH's hash function.

Trees are complete and stored as heaps: node i has the children 2i + 1 and 2i + 2.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel

TREES = 100
DEPTH = 4
SPLITS = 2**DEPTH - 1
LEVELS = 32
COLUMNS_PER_TREE = 64
TRIM = 0.1  # a tree is grown without the rows that weigh less than this share of the mean
TINY = 1e-12


@dataclass(frozen=True)
class Quantiser:
    """Cuts each column's range into `LEVELS` equal steps."""

    low: Vector
    step: Vector

    @classmethod
    def spanning(cls, rows: Matrix) -> Self:
        extent = np.ptp(rows, axis=0)
        return cls(rows.min(axis=0), np.where(extent > 0, extent, 1) / LEVELS)

    def __call__(self, rows: Matrix) -> Matrix:
        """(columns, n) levels: transposed, so that a split reads consecutive bytes."""
        levels = np.clip((rows - self.low) / self.step, 0, LEVELS - 1).astype(np.uint8)
        return np.ascontiguousarray(levels.T)


@dataclass(frozen=True)
class Forest:
    """A row goes right at a node where its level in the node's column is above the node's cut."""

    columns: Matrix  # (trees, SPLITS)
    cuts: Matrix  # (trees, SPLITS)
    votes: Matrix  # (trees, SPLITS + 1), one for each leaf

    def score(self, levels: Matrix) -> Vector:
        """The sum of the trees' votes, whose sign is the prediction."""
        total = np.zeros(levels.shape[1], np.float32)
        for columns, cuts, votes in zip(self.columns, self.cuts, self.votes, strict=True):
            total += votes.take(_leaves(levels, columns, cuts))
        return total


def boost(levels: Matrix, targets: Vector, rng: np.random.Generator) -> Forest:
    """Fit targets of -1 and 1. Each tree sees a random choice of the columns that vary."""
    by_row = np.ascontiguousarray(levels.T)
    varying = np.flatnonzero(np.ptp(levels, axis=1))
    weights = np.full(len(targets), 1 / len(targets))
    trees = []
    for _ in range(TREES):
        candidates = np.sort(rng.permutation(varying)[:COLUMNS_PER_TREE])
        heavy = np.flatnonzero(weights >= TRIM / len(weights))
        columns, cuts = grow(by_row, targets, weights, heavy, candidates)
        trees.append((columns, cuts, _vote(_leaves(levels, columns, cuts), targets, weights)))
    return Forest(*map(np.array, zip(*trees, strict=True)))


@kernel
def grow(
    by_row: Matrix, targets: Vector, weights: Vector, rows: Vector, candidates: Vector
) -> tuple[Vector, Vector]:
    """The columns and cuts of a tree for `rows`, grown level by level."""
    columns, cuts = np.zeros(SPLITS, np.int64), np.full(SPLITS, LEVELS, np.uint8)
    mass = np.zeros((SPLITS, len(candidates), LEVELS, 2), np.float32)  # the last axis is the target
    nodes = np.zeros(len(rows), np.int64)
    chosen = np.empty((len(rows), len(candidates)), np.uint8)
    for i, row in enumerate(rows):
        for j, column in enumerate(candidates):
            chosen[i, j] = by_row[row, np.uint64(column)]
    for depth in range(DEPTH):
        for i, row in enumerate(rows):
            node, side, weight = np.uint64(nodes[i]), np.uint64(targets[row] > 0), np.float32(weights[row])
            for j in range(len(candidates)):
                mass[node, j, chosen[i, j], side] += weight
        for parent in range(2**depth - 1, 2 ** (depth + 1) - 1):
            columns[parent], cuts[parent] = _purest_split(mass[parent], candidates)
        for i, row in enumerate(rows):
            nodes[i] = 2 * nodes[i] + 1 + (by_row[row, columns[nodes[i]]] > cuts[nodes[i]])
    return columns, cuts


@kernel
def _purest_split(mass: Array, candidates: Vector) -> tuple[int, int]:
    """The column and cut of least weighted Gini impurity, from (candidates, levels, 2) histograms."""
    best, least = (0, LEVELS), np.inf
    for j, column in enumerate(candidates):
        all_no, all_yes, no, yes = mass[j, :, 0].sum(), mass[j, :, 1].sum(), 0.0, 0.0
        for cut in range(LEVELS - 1):
            no += mass[j, cut, 0]
            yes += mass[j, cut, 1]
            other_no, other_yes = max(all_no - no, 0.0), max(all_yes - yes, 0.0)
            impurity = no * yes / (no + yes + TINY) + other_no * other_yes / (other_no + other_yes + TINY)
            if impurity < least:
                best, least = (column, cut), impurity
    return best


@kernel
def _leaves(levels: Matrix, columns: Vector, cuts: Vector) -> Vector:
    """The leaf that each row reaches. Testing every node on all rows vectorises; walking down does not."""
    nodes = np.zeros(levels.shape[1], np.uint8)
    for node in range(SPLITS):
        column, cut, here, left = levels[columns[node]], cuts[node], np.uint8(node), np.uint8(2 * node + 1)
        for row in range(len(nodes)):
            nodes[row] = np.uint8(left + (column[row] > cut)) if nodes[row] == here else nodes[row]
    return nodes - np.uint8(SPLITS)


@kernel
def _vote(leaves: Vector, targets: Vector, weights: Vector) -> Vector:
    """AdaBoost's step: each leaf's majority times `log((1 - error) / error) / 2`. Updates `weights`."""
    margins = np.zeros(SPLITS + 1)
    for row, leaf in enumerate(leaves):
        margins[leaf] += weights[row] * targets[row]
    majority = np.where(margins > 0, 1, -1)
    error = max((1 - np.abs(margins).sum()) / 2, TINY)
    odds = (1 - error) / error
    for row, leaf in enumerate(leaves):
        weights[row] *= odds if majority[leaf] != targets[row] else 1.0
    weights /= weights.sum()
    return (majority * np.log(odds) / 2).astype(np.float32)
