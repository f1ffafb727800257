"""How badly a model fits rows: the squared distance from each to what its code decodes to."""

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.model.hamming import HammingModel
from hch_core.search.decoder import signs_and_one

_TAME_SHARE = 0.99
_LEAST = 1e-9  # below this, errors are rounding


def misfits(model: Model, rows: Matrix, codes: Codes) -> Vector:
    """The worst hundredth count as the next worst, so wild rows move no mean."""
    errors = squared_errors(model, rows, codes)
    return np.clip(errors, _LEAST, max(np.quantile(errors, _TAME_SHARE, method="higher"), _LEAST))


def squared_errors(model: Model, rows: Matrix, codes: Codes) -> Vector:
    """In the normalizer's units."""
    if isinstance(model, CompactModel):
        decoded = model.normalizer(model.decode(codes))
    else:
        assert isinstance(model, HammingModel) and model.decoder is not None
        decoded = signs_and_one(codes, model.bits) @ model.decoder
    return np.square(model.normalizer(rows) - decoded, dtype=np.float64).sum(axis=1)


def optimism(model: Model, fitted_rows: int) -> float:
    """The error on unseen rows over that on the rows that a Hamming model's decoder was fitted to.

    It is the ratio for least squares with one coefficient for each bit (Akaike's final prediction error).
    """
    share = min((model.bits + 1) / fitted_rows, 0.9)
    return (1 + share) / (1 - share)
