"""Safetensors: a JSON table of contents, then the tensors in C order."""

import json
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array
from hch_storage.objects.location import Location
from hch_storage.sources.columns import Bundle, Stored
from hch_storage.sources.packed import Packed
from hch_storage.sources.refusals import truncated
from hch_storage.sources.streams import Plain, exactly

_MAX_HEADER_BYTES = 16 << 20
_TYPES = {"BOOL": "?", "BF16": "<u2", "C64": "<c8"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}"
    for kind in "FIU"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("F", 1)
}


@dataclass(frozen=True)
class _BrainFloats:
    """bfloat16 values, each the upper half of a float32."""

    halves: Packed
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.halves.shape

    @property
    def seekable(self) -> bool:
        return self.halves.seekable

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for piece in self.halves.pieces(start, stop):
            yield np.left_shift(piece, 16, dtype=np.uint32).view(np.float32)

    def transposed(self) -> "_BrainFloats":
        return _BrainFloats(self.halves.transposed())


def read_safetensors(location: Location) -> Bundle:
    stream = Plain(location)
    size = stream.size()
    with stream.open() as file:
        (length,) = struct.unpack("<Q", exactly(file, 8))
        if 8 + length > size:
            raise truncated(location, 8 + length, size)
        if length > _MAX_HEADER_BYTES:
            raise ValueError(f"its header claims {length:,} bytes")
        entries = json.loads(exactly(file, length))
    entries.pop("__metadata__", None)
    arrays: dict[str, Stored] = {}
    notes = []
    for name, entry in entries.items():
        start, end = (8 + length + offset for offset in entry["data_offsets"])
        if end > size:
            raise truncated(location, end, size)
        if entry["dtype"] not in _TYPES:
            notes.append("tensors of 8-bit or narrower floats are not read")
            continue
        array = Packed(stream, start, tuple(entry["shape"]), np.dtype(_TYPES[entry["dtype"]]))
        if array.end != end or min(start - 8 - length, *array.shape, 0) < 0:
            raise ValueError(f"the shape of {name} does not match its {end - start:,} bytes")
        arrays[name] = _BrainFloats(array) if entry["dtype"] == "BF16" else array
    return Bundle(arrays, notes=tuple(set(notes)))
