"""A model of any kind as named arrays, and back."""

from dataclasses import replace

import numpy as np

from hch_core.arrays import Arrays
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.model.hamming import HammingModel


def arrays_of(model: Model) -> Arrays:
    return model.arrays() | ({"column_names": np.array(model.column_names)} if model.column_names else {})


def model_of(arrays: Arrays) -> Model:
    model = (CompactModel if "decoders" in arrays else HammingModel).of(arrays)
    return replace(model, column_names=tuple(map(str, arrays.get("column_names", ()))))
