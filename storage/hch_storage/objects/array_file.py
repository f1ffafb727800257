"""Named arrays in one object: a JSON list of them, their raw bytes, and a CRC32C. It loads without a copy."""

import json
import math

import numpy as np

from hch_core.arrays import Arrays
from hch_storage.objects.checksums import (
    CHECKSUM_BYTES,
    checksum_bytes,
    damaged,
    verified,
    writable_bytes,
)
from hch_storage.objects.location import Location

_ALIGNMENT = 64


def write_arrays(location: Location, arrays: Arrays, durable: bool = True) -> int:
    """Returns the checksum."""
    arrays = {key: np.asarray(array, order="C") for key, array in arrays.items()}
    header = json.dumps({key: [array.dtype.str, array.shape] for key, array in arrays.items()}).encode()
    parts: list[object] = [len(header).to_bytes(8, "little"), header, bytes(-(8 + len(header)) % _ALIGNMENT)]
    for array in arrays.values():
        parts += [array.reshape(-1).view(np.uint8), bytes(-array.nbytes % _ALIGNMENT)]
    location.write(*parts, ending := checksum_bytes(*parts), durable=durable)
    return int.from_bytes(ending, "little")


def read_arrays(location: Location, expected: int | None = None) -> Arrays:
    whole = writable_bytes(location)
    data = verified(location, whole)
    if expected not in (None, int.from_bytes(whole[-CHECKSUM_BYTES:], "little")):
        raise damaged(location, "is not the file that was written there")
    end, arrays = 8 + int.from_bytes(data[:8], "little"), {}
    for key, (dtype, shape) in json.loads(bytes(data[8:end])).items():
        start = end + -end % _ALIGNMENT
        arrays[key] = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape)
        end = start + arrays[key].nbytes
    return arrays
