"""Formats that are a few integers and then one matrix: TEXMEX, DiskANN and IDX."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array
from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.columns import Bundle, Stored
from hch_storage.sources.packed import Packed
from hch_storage.sources.refusals import MAX_COLUMNS, check_size
from hch_storage.sources.streams import Plain, Stream, exactly

TEXMEX_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
DISKANN_TYPES = {".fbin": "<f4", ".f16bin": "<f2", ".ibin": "<i4", ".u8bin": "u1", ".i8bin": "i1"}
IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


@dataclass(frozen=True)
class _Prefixed:
    """Rows that each start with their own width."""

    records: Packed
    shape: tuple[int, ...]
    dtype: np.dtype
    seekable = True

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for piece in self.records.pieces(start, stop):
            widths = piece[:, :4].view("<i4")[:, 0]
            if (odd := np.flatnonzero(widths != self.shape[1])).size:
                raise InputError(
                    f"{self.records.stream.location}: row {start + odd[0]:,} has {widths[odd[0]]:,} values,"
                    f" and the first has {self.shape[1]:,}. Copy the file again, or check its extension."
                )
            start += len(piece)
            yield piece[:, 4:].view(self.dtype).copy()

    def transposed(self) -> Stored:
        raise InputError(
            f"{self.records.stream.location}: this format has one sample per row. Leave out --samples-in."
        )


def read_texmex(location: Location, suffix: str) -> Bundle:
    stream, dtype = Plain(location), np.dtype(TEXMEX_TYPES[suffix])
    with stream.open() as file:
        (width,) = struct.unpack("<i", exactly(file, 4))
    if not 0 < width <= MAX_COLUMNS:
        raise InputError(
            f"{location}: its first row claims {width:,} columns, and 1 to {MAX_COLUMNS:,} can be read."
            f" Check that it is a {suffix} file."
        )
    row_bytes = 4 + width * dtype.itemsize
    rows, rest = divmod(stream.size(), row_bytes)
    if rest:
        raise InputError(
            f"{location}: is truncated: it ends {rest:,} bytes into a row of {row_bytes:,}."
            " Copy it again, or check that its extension names the right type."
        )
    records = Packed(stream, 0, (rows, row_bytes), np.dtype(np.uint8))
    return Bundle({"": _Prefixed(records, (rows, width), dtype)})


def read_diskann(location: Location, suffix: str) -> Bundle:
    stream = Plain(location)
    with stream.open() as file:
        array = Packed(stream, 8, struct.unpack("<II", exactly(file, 8)), np.dtype(DISKANN_TYPES[suffix]))
    size = stream.size()
    with_distances = suffix == ".ibin" and size == 2 * array.end - 8  # ground truth may append float32s
    if not with_distances:
        check_size(location, array.end, size)
    return Bundle({"": array})


def read_idx(stream: Stream) -> Bundle:
    with stream.open() as file:
        _, _, code, axes = exactly(file, 4)
        shape = struct.unpack(f">{axes}I", exactly(file, 4 * axes))
    array = Packed(stream, 4 + 4 * axes, shape, np.dtype(IDX_TYPES[code]))
    if isinstance(stream, Plain):
        check_size(stream.location, array.end, stream.size())
    return Bundle({"": array})
