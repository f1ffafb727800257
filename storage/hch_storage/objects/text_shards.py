"""A shard of text, as Zarr's sharding lays it out: chunks of a few rows, their checksums, and an index.

Up to run format 3, a shard of text was a single chunk, which `read_unchunked` reads.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from hch_core.arrays import TEXT, Array, spans
from hch_storage.objects.checksums import CHECKSUM_BYTES, checksum, checksum_bytes, damaged, verified
from hch_storage.objects.location import Location

TEXT_CHUNK_ROWS = 64
_INDEX_LINE_BYTES = 16


class TextIndex(NamedTuple):
    """Of the chunks of one shard."""

    starts: list[int]
    lengths: list[int]  # with the checksum that each ends in
    checksums: list[int]

    @property
    def digest(self) -> int:
        return checksum(np.array(self.checksums, "<u4").tobytes())

    def decoded(self, path: Location, chunk: int, data: memoryview) -> Array:
        """The rows in a chunk's bytes."""
        body, own = data[:-CHECKSUM_BYTES], int.from_bytes(data[-CHECKSUM_BYTES:], "little")
        if not checksum(body) == own == self.checksums[chunk]:
            raise damaged(path, "does not match its checksum")
        return _decoder()(body)


def text_shard(rows: Array, chunk_rows: int, capacity: int) -> tuple[list[bytes], int]:
    """The bytes of a shard that has room for `capacity` chunks, and its digest."""
    from numcodecs import VLenUTF8

    padded = np.full(len(rows) + -len(rows) % chunk_rows, "", object)
    padded[: len(rows)] = rows
    bodies = [bytes(VLenUTF8().encode(padded[span])) for span in spans(len(padded), chunk_rows)]
    checksums = [checksum_bytes(body) for body in bodies]
    chunks = [body + own for body, own in zip(bodies, checksums, strict=True)]

    lengths = np.array([len(chunk) for chunk in chunks])
    index = np.full((capacity, 2), 2**64 - 1, "<u8")
    index[: len(chunks)] = np.column_stack([lengths.cumsum() - lengths, lengths])
    table = b"".join(checksums)
    return [b"".join(chunks), table, index.tobytes(), checksum_bytes(index)], checksum(table)


def tail_bytes(chunks: int, capacity: int) -> int:
    """The length of what follows a shard's chunks."""
    return chunks * CHECKSUM_BYTES + capacity * _INDEX_LINE_BYTES + CHECKSUM_BYTES


def read_index(path: Location, data: memoryview, chunks: int, capacity: int) -> TextIndex:
    """From bytes that end where the shard does."""
    if len(data) < tail_bytes(chunks, capacity):
        raise damaged(path, "is cut short")
    tail = data[-tail_bytes(chunks, capacity) :]
    lines = np.frombuffer(verified(path, tail[chunks * CHECKSUM_BYTES :]), "<u8").reshape(-1, 2)[:chunks]
    return TextIndex(lines[:, 0].tolist(), lines[:, 1].tolist(), np.frombuffer(tail, "<u4", chunks).tolist())


def read_chunked(path: Location, data: memoryview, chunks: int, capacity: int) -> tuple[Array, int]:
    """The rows of a whole shard, and its digest."""
    index = read_index(path, data, chunks, capacity)
    pieces = [
        index.decoded(path, chunk, data[start : start + length])
        for chunk, (start, length) in enumerate(zip(index.starts, index.lengths, strict=True))
    ]
    return np.concatenate(pieces).astype(TEXT), index.digest


def read_unchunked(path: Location, data: memoryview) -> tuple[Array, int]:
    body = verified(path, data)
    return _decoder()(body).astype(TEXT), checksum(body)


@cache
def _decoder() -> Callable[[memoryview], Array]:
    from numcodecs import VLenUTF8

    return VLenUTF8().decode
