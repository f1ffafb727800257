"""Calling the kernels of a training's last stages on made-up rows, only to get them into numba's cache.

The last come first, since the training that waits for them compiles from the start.
"""

import sys

import numpy as np

from hch_core.method.adam import Adam
from hch_core.method.contrast import PAIRS, Inputs, Loss, Weights
from hch_core.method.graph import candidate_distances, code_step, least_similarity_terms
from hch_core.method.metric import EUCLIDEAN
from hch_core.method.normalizing import Normalizer
from hch_core.method.walks import Walks
from hch_core.metrics import histograms
from hch_core.model.compact import CompactModel
from hch_core.numerics.products import to_bfloat16
from hch_core.search.compact_index import CompactIndex
from hch_core.search.hamming_index import HammingIndex

_ROWS, _WIDTH = 4 * PAIRS, 32


def rehearse(refined: bool) -> None:
    """For a training of Hamming codes."""
    rng = np.random.default_rng(0)
    rows = rng.random((_ROWS, _WIDTH), np.float32)
    ids = rng.integers(_ROWS, size=(_ROWS, _WIDTH), dtype=np.int32)
    codes = np.packbits(rows > 0.5, axis=1)
    HammingIndex(codes).search(codes[:2], n_jobs=1)
    histograms(codes, codes, codes[:, 0], codes[:, 0], _WIDTH)
    if refined:
        adam = Adam.starting_at(Weights(rows[:_WIDTH].copy(), rows.copy(), rows[0].copy()))
        adam.step(Inputs(rows, ids.astype(np.uint16), rows), Loss(1, 0), 1, 1)
        Walks.on(rows, ids).best_length(rng)
    least_similarity_terms(candidate_distances(rows, ids), rows[:, 0].copy())
    code_step(rows, ids, rows, 1.0, (0.0, rows[:1]), 1)


def rehearse_compact() -> None:
    """Its scan takes longest to compile, and is needed last."""
    rows = np.random.default_rng(0).random((_ROWS, _WIDTH), np.float32)
    decoders = to_bfloat16(np.eye(_WIDTH, dtype=np.float32)[None])
    normalizer = Normalizer.fit(rows, EUCLIDEAN)
    model = CompactModel(normalizer, None, rows[:1], decoders, np.ones(1, np.float32), 1)
    CompactIndex(model, np.packbits(rows > 0.5, axis=1), 1).search(rows[:2], n_jobs=1)


if __name__ == "__main__":
    if "compact" in sys.argv:
        rehearse_compact()
    else:
        rehearse("refined" in sys.argv)
