"""Telling the kind of a model from its arrays."""

from hch_core.arrays import Arrays
from hch_core.model.base import Model
from hch_core.model.hamming import HammingModel


def model_of(arrays: Arrays) -> Model:
    return HammingModel.of(arrays)
