"""MATLAB files of level 5, which `save` writes up to -v7. Dense matrices stream; SciPy loads the rest."""

import math
import struct
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from hch_core.arrays import TEXT, Array
from hch_storage.objects.location import Location
from hch_storage.sources.columns import Bundle, Deferred, Stored
from hch_storage.sources.packed import Packed
from hch_storage.sources.refusals import truncated
from hch_storage.sources.streams import Deflated, Plain, Stream, exactly, inflating

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _CHAR, _SPARSE, _OPAQUE = 1, 4, 5, 17
_DENSE = range(6, 16)
_COMPLEX_FLAG = 0x800
_MAX_HEADING_BYTES = 4096


@dataclass
class _Elements:
    """A cursor over tagged data elements, which start on multiples of eight bytes."""

    file: IO[bytes]
    order: str
    position: int

    def tag(self) -> tuple[int, int]:
        """The next element's type and size. The cursor is left at its content."""
        self._read(-self.position % 8)
        (word,) = struct.unpack(self.order + "I", self._read(4))
        if word >> 16:  # up to four bytes of content share eight with their tag
            return word & 0xFFFF, word >> 16
        return word, struct.unpack(self.order + "I", self._read(4))[0]

    def content(self) -> bytes:
        _, size = self.tag()
        if size > _MAX_HEADING_BYTES:
            raise ValueError(f"a variable's heading claims {size:,} bytes")
        return self._read(size)

    def _read(self, count: int) -> bytes:
        self.position += count
        return exactly(self.file, count)


def read_matlab(location: Location) -> Bundle:
    arrays: dict[str, Stored] = {}
    whole = Plain(location)
    size, start = whole.size(), _HEADER_BYTES
    with whole.open() as file:
        order = {b"IM": "<", b"MI": ">"}[exactly(file, _HEADER_BYTES)[-2:]]
        while start < size:
            file.seek(start)
            kind, length = struct.unpack(order + "II", exactly(file, 8))
            if start + 8 + length > size:
                raise truncated(location, start + 8 + length, size)
            if kind == _COMPRESSED:
                elements = _Elements(inflating(file), order, 0)
                elements.tag()
                arrays.update(_variable(Deflated(location, start + 8), elements, 0))
            elif kind == _MATRIX:
                arrays.update(_variable(whole, _Elements(file, order, 0), start + 8))
            else:
                raise ValueError(f"byte {start:,} does not start a variable")
            start += 8 + length
    return Bundle(arrays)


def _variable(stream: Stream, elements: _Elements, origin: int) -> dict[str, Stored]:
    """The variable at the cursor, whose positions count from byte `origin` of `stream`."""
    (flags,) = struct.unpack_from(elements.order + "I", elements.content())
    kind = flags & 0xFF
    shape = (
        () if kind == _OPAQUE else tuple(np.frombuffer(elements.content(), elements.order + "u4").tolist())
    )
    name = elements.content().decode("latin-1")
    if not name:  # MATLAB's own workspace for objects
        return {}
    if kind not in _DENSE or flags & _COMPLEX_FLAG:
        return {name: _deferred(stream.location, name, kind, shape, bool(flags & _COMPLEX_FLAG))}
    value_type, size = elements.tag()
    dtype = np.dtype(elements.order + _VALUE_TYPES[value_type])
    if size != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{name} has shape {shape}, but {size:,} bytes")
    return {name: Packed(stream, origin + elements.position, shape, dtype, fortran=True)}


def _deferred(location: Location, name: str, kind: int, shape: tuple[int, ...], is_complex: bool) -> Stored:
    if kind in (_CHAR, _CELL):
        count = shape[0] if kind == _CHAR else math.prod(shape)
        return Deferred(str(location), partial(_strings, location, name), (count,), TEXT)
    dtype = np.dtype(complex if is_complex else float if kind == _SPARSE else "V1")
    return Deferred(str(location), partial(_load, location, name), shape, dtype)


def _load(location: Location, name: str) -> Any:
    from scipy.io import loadmat

    with Plain(location).open() as file:
        return loadmat(file, variable_names=[name], spmatrix=False)[name]


def _strings(location: Location, name: str) -> Array:
    cells = [np.asarray(cell) for cell in _load(location, name).ravel(order="F")]
    if any(cell.dtype.kind != "U" or cell.size > 1 for cell in cells):
        raise ValueError(f"the cells of {name} are not all strings")
    return np.array(["".join(cell.ravel()).rstrip() for cell in cells], TEXT)
