"""Named arrays in one object: a JSON list of them, their raw bytes, and a CRC32C. It loads without a copy.

Text stands in the JSON itself.
"""

import json
import math
from collections.abc import Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Arrays, Vector
from hch_storage.objects.checksums import (
    CHECKSUM_BYTES,
    checksum_bytes,
    damaged,
    stored_bytes,
    verified,
    writable_bytes,
)
from hch_storage.objects.location import Location

_ALIGNMENT = 64


def write_arrays(location: Location, arrays: Arrays, durable: bool = True) -> int:
    """Returns the checksum."""
    buffers = _buffers(arrays)
    location.write(*buffers, durable=durable)
    return int.from_bytes(buffers[-1], "little")


def write_end_to_end(location: Location, groups: Sequence[Arrays], durable: bool = False) -> Vector:
    """Several in one object. Returns the edges at which `read_between` finds each."""
    each = [_buffers(arrays) for arrays in groups]
    location.write(*chain.from_iterable(each), durable=durable)
    return np.cumsum([0, *(sum(map(len, buffers)) for buffers in each)])


def _buffers(arrays: Arrays) -> list[Any]:
    arrays = {key: np.asarray(array, order="C") for key, array in arrays.items()}
    header = json.dumps({key: _header_entry(array) for key, array in arrays.items()}).encode()
    parts: list[Any] = [len(header).to_bytes(8, "little"), header, bytes(-(8 + len(header)) % _ALIGNMENT)]
    for array in arrays.values():
        if array.dtype != TEXT:
            parts += [array.reshape(-1).view(np.uint8), bytes(-array.nbytes % _ALIGNMENT)]
    return [*parts, checksum_bytes(*parts)]


def _header_entry(array: Array) -> list[Any]:
    return ["text", array.tolist()] if array.dtype == TEXT else [array.dtype.str, array.shape]


def read_arrays(location: Location, expected: int | None = None) -> Arrays:
    whole = writable_bytes(location)
    data = verified(location, whole)
    if expected not in (None, int.from_bytes(whole[-CHECKSUM_BYTES:], "little")):
        raise damaged(location, "is not the file that was written there")
    return _arrays_in(data)


def read_between(location: Location, start: int, stop: int) -> Arrays:
    return _arrays_in(verified(location, stored_bytes(location, start, stop)))


def read_end_to_end(location: Location, edges: Vector) -> list[Arrays]:
    """All that `write_end_to_end` stored, in one request."""
    data = stored_bytes(location)
    return [_arrays_in(verified(location, data[start:stop])) for start, stop in pairwise(edges.tolist())]


def _arrays_in(data: memoryview) -> Arrays:
    end, arrays = 8 + int.from_bytes(data[:8], "little"), {}
    for key, (dtype, shape) in json.loads(bytes(data[8:end])).items():
        if dtype == "text":
            arrays[key] = np.array(shape, TEXT)  # which are the values
            continue
        start = end + -end % _ALIGNMENT
        arrays[key] = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape)
        end = start + arrays[key].nbytes
    return arrays
