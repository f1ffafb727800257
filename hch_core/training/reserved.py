"""The rows that a run without queries is scored on, and those of them that it is not fitted to."""

import numpy as np

from hch_core.arrays import Vector

_SCORED_ROWS = 1000
_ROWS_PER_RESERVED = 10
_FEWEST_ROWS = 200  # of fewer, none can be spared


def scored_rows(count: int) -> Vector:
    return np.sort(_drawn(count))


def reserved_rows(count: int) -> Vector:
    return np.sort(_drawn(count)[: count // _ROWS_PER_RESERVED if count >= _FEWEST_ROWS else 0])


def withheld_rows(count: int) -> Vector:
    """Those whose labels a run without queries does not learn from, so that they can score it."""
    return np.sort(_drawn(count)[: count // _ROWS_PER_RESERVED])


def _drawn(count: int) -> Vector:
    return np.random.default_rng(0).choice(count, min(count, _SCORED_ROWS), replace=False)
