"""Filling NUMBA_CACHE_DIR with the kernels that an image ships, by training and searching made-up rows."""

import tempfile
from itertools import product
from typing import Any

import numpy as np

from hch_core.numerics.shipped import target_shipped_level

_METHODS: tuple[dict[str, object], ...] = (
    {"preset": "semantic", "refine_steps": 10},
    {"preset": "neighbors"},
    {"preset": "paper"},
    {"preset": "compact", "cells": 4},
    {"preset": "compact", "metric": "cosine", "cells": 1, "fine_bits": 4},
)


def rehearse(folder: str) -> None:
    """numba compiles anew for each type of row, and for the read-only arrays that come from a store."""
    from hch_pipeline.operations.dedup import dedup
    from hch_pipeline.operations.train import train

    rng = np.random.default_rng(0)
    rows, labels = 100 * rng.random((1200, 80)), rng.integers(4, size=1200)
    trials: list[Any] = list(product((folder, "memory://rehearsal"), (np.float32,), _METHODS))
    trials += product((folder,), (np.float16, np.float64, np.uint8), (_METHODS[0], _METHODS[3]))
    for number, (root, dtype, method) in enumerate(trials):
        run = train(rows.astype(dtype), f"{root}/{number}", labels=labels, overwrite=False, **method)
        ways = (None, "exact", "fine") if "fine_bits" in method else (None, "exact")
        for queries, rescore in product((rows[:1], rows[:300]), ways):
            run.search(queries.astype(np.float32), rescore=rescore)
    dedup(f"{folder}/0", within=1.0)


if __name__ == "__main__":
    if target_shipped_level():
        with tempfile.TemporaryDirectory() as runs:
            rehearse(runs)
