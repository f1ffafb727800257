"""The workspace of a training, in its run folder."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import Arrays, Matrix
from hch_storage.objects.location import Location
from hch_storage.objects.sealed import seal, stored_bytes, unsealed
from hch_storage.objects.stored_array import StoredArray

_ALIGNMENT = 64


@dataclass(frozen=True)
class Scratch:
    """An object holds a JSON list of its arrays, their raw bytes, and a CRC32C. It loads without a copy."""

    location: Location
    vectors: StoredArray

    def rows(self, shard: int) -> Matrix:
        return self.vectors.shard(shard)

    def save(self, name: str, **arrays: Any) -> None:
        arrays = {key: np.asarray(array, order="C") for key, array in arrays.items()}
        header = json.dumps({key: [array.dtype.str, array.shape] for key, array in arrays.items()}).encode()
        parts: list[Any] = [len(header).to_bytes(8, "little"), header, bytes(-(8 + len(header)) % _ALIGNMENT)]
        for array in arrays.values():
            parts += [array.reshape(-1).view(np.uint8), bytes(-array.nbytes % _ALIGNMENT)]
        (self.location / f"{name}.bin").write(*parts, seal(*parts))

    def load(self, name: str) -> Arrays:
        place = self.location / f"{name}.bin"
        data = unsealed(place, stored_bytes(place))
        end, arrays = 8 + int.from_bytes(data[:8], "little"), {}
        for key, (dtype, shape) in json.loads(bytes(data[8:end])).items():
            start = end + -end % _ALIGNMENT
            arrays[key] = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape)
            end = start + arrays[key].nbytes
        return arrays

    def drop(self, folder: str) -> None:
        (self.location / folder).remove()
