"""Zarr 3 arrays, cut by rows into shards of small chunks, each chunk with a CRC32C.

Any Zarr library opens them. They are read and written here because zarr-python takes a missing object for
zeros, and is several times slower on small chunks.
"""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Vector, spans
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.checksums import (
    CHECKSUM_BYTES,
    checksum,
    checksum_bytes,
    damaged,
    stored_bytes,
    verified,
)
from hch_storage.objects.location import Location
from hch_storage.objects.text_shards import TEXT_CHUNK_ROWS, read_chunked, read_unchunked, text_shard

DIGESTS = "digests.bin"
_LISTED_DIGESTS = 64
_CHUNK_BYTES = 32 << 10
_BYTES_WITH_CRC = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_TEXT_WITH_CRC = [{"name": "vlen-utf8", "configuration": {}}, {"name": "crc32c"}]


@dataclass(frozen=True)
class StoredArray:
    """One writer for each shard. `digests` lists the shards that were written, so none can be swapped.

    Many digests go into a file, and then its checksum stands for them: tasks and records stay small.
    """

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    shard_rows: int  # a power of two
    digests: tuple[int, ...] | int = ()
    has_checksum_table: bool = True  # whether a shard repeats its chunks' checksums before its index
    has_text_chunks: bool = True  # else a shard of text is one chunk
    seekable = True

    @classmethod
    def of(cls, location: Location, entry: dict[str, Any]) -> "StoredArray":
        dtype = TEXT if entry["type"] == "string" else np.dtype(entry["type"])
        shape, digests = tuple(entry["shape"]), entry["digests"]
        digests = digests if isinstance(digests, int) else tuple(digests)
        layout = entry.get("lists_seals", False), entry.get("text_chunks", False)
        return cls(location, shape, dtype, entry["shard_rows"], digests, *layout)

    def entry(self) -> dict[str, Any]:
        """All but the location, for a run's record."""
        kind = "string" if self.dtype == TEXT else self.dtype.name
        layout = {"shape": self.shape, "type": kind, "shard_rows": self.shard_rows}
        layout |= {"lists_seals": self.has_checksum_table, "text_chunks": self.has_text_chunks}
        return layout | {"digests": self.digests}

    @property
    def shards(self) -> range:
        return range(-(-self.shape[0] // self.shard_rows))

    def rows_of(self, shard: int) -> slice:
        return slice(shard * self.shard_rows, min((shard + 1) * self.shard_rows, self.shape[0]))

    def write_shard(self, shard: int, rows: Array) -> int:
        """Store a shard's rows, and return its digest."""
        is_text = self.dtype == TEXT
        stored, digest = (
            text_shard(rows, self.chunk_rows, self.shard_chunks) if is_text else self._number_shard(rows)
        )
        self.object_of(shard).write(*stored)
        return digest

    def completed(self, digests: list[int]) -> "StoredArray":
        """Write the metadata, once every shard is stored."""
        (self.location / "zarr.json").write(self._metadata())
        if len(digests) <= _LISTED_DIGESTS:
            return replace(self, digests=tuple(digests))
        return replace(
            self, digests=write_arrays(self.location / DIGESTS, {"digests": np.array(digests, np.uint32)})
        )

    def written(self, rows: Array) -> "StoredArray":
        return self.completed([self.write_shard(shard, rows[self.rows_of(shard)]) for shard in self.shards])

    def shard(self, shard: int) -> Array:
        path, rows = self.object_of(shard), self.rows_of(shard)
        data, count = stored_bytes(path), rows.stop - rows.start
        if self.dtype != TEXT:
            found, digest = self._numbers_in(shard, data)
        elif self.has_text_chunks:
            found, digest = read_chunked(path, data, self.chunks_in(shard), self.shard_chunks)
        else:
            found, digest = read_unchunked(path, data)
        self.check_digest(shard, digest)
        return found[:count]

    def check_digest(self, shard: int, digest: int) -> None:
        listed = self.digests
        if digest != (_digests_in(self.location, listed) if isinstance(listed, int) else listed)[shard]:
            raise damaged(self.object_of(shard), "is not the chunk that was written there")

    def chunks_in(self, shard: int) -> int:
        rows = self.rows_of(shard)
        return -(-(rows.stop - rows.start) // self.chunk_rows)

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for shard in range(start // self.shard_rows, -(-min(stop, self.shape[0]) // self.shard_rows)):
            first = shard * self.shard_rows
            yield self.shard(shard)[max(start - first, 0) : stop - first]

    def copied(self, location: Location) -> "StoredArray":
        """Its description comes last, so that a Zarr library never reads a part of it."""
        names = [self.object_of(shard).name for shard in self.shards]
        if isinstance(self.digests, int):
            names.append(DIGESTS)
        for name in (*names, "zarr.json"):
            with suppress(FileNotFoundError):  # whoever reads the copy tells of that
                (self.location / name).copy_file_to(location / name)
        return replace(self, location=location)

    def check_metadata(self) -> None:
        if stored_bytes(self.location / "zarr.json") != self._metadata():
            raise damaged(self.location / "zarr.json", "is not what was written")
        if isinstance(self.digests, int):
            read_arrays(self.location / DIGESTS, self.digests)

    def object_of(self, shard: int) -> Location:
        return self.location / ".".join(["c", str(shard), *"0" * (len(self.shape) - 1)])

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def chunk_rows(self) -> int:
        """A power of two; an array of few rows gets a small chunk."""
        if self.dtype == TEXT:
            return min(TEXT_CHUNK_ROWS, self.shard_rows)
        fitting = 1 << max((_CHUNK_BYTES // self.row_bytes).bit_length() - 1, 0)
        return min(fitting, self.shard_rows, 1 << (self.shape[0] - 1).bit_length())

    @property
    def shard_chunks(self) -> int:
        """The chunks that a shard has room for."""
        return self.shard_rows // self.chunk_rows

    @property
    def stride(self) -> int:
        """The bytes of a chunk and its checksum."""
        return self.chunk_rows * self.row_bytes + CHECKSUM_BYTES

    def _index(self, chunks: int) -> Array:
        """Offset and length of each chunk; all ones for those past the last row."""
        index = np.full((self.shard_chunks, 2), 2**64 - 1, "<u8")
        index[:chunks, 0], index[:chunks, 1] = np.arange(chunks) * self.stride, self.stride
        return index

    def _number_shard(self, rows: Array) -> tuple[list[Any], int]:
        flat = np.ascontiguousarray(rows, self.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
        chunks = np.empty((-(-len(rows) // self.chunk_rows), self.stride), np.uint8)
        chunks[-1] = 0
        for chunk, span in zip(chunks, spans(len(flat), self.stride - CHECKSUM_BYTES), strict=True):
            chunk[: span.stop - span.start] = flat[span]
            chunk[-CHECKSUM_BYTES:] = np.frombuffer(checksum_bytes(chunk[:-CHECKSUM_BYTES]), np.uint8)
        checksums = chunks[:, -CHECKSUM_BYTES:].tobytes()
        return [chunks, self._tail(checksums)], checksum(checksums)

    def _tail(self, checksums: bytes) -> bytes:
        """What follows the chunks that have these checksums."""
        index = self._index(len(checksums) // CHECKSUM_BYTES)
        return checksums * self.has_checksum_table + index.tobytes() + checksum_bytes(index)

    def _numbers_in(self, shard: int, data: memoryview) -> tuple[Array, int]:
        """The checked rows of a whole object, and the digest of its chunks' checksums."""
        path, end = self.object_of(shard), self.chunks_in(shard) * self.stride
        if len(data) < end:
            raise damaged(path, "is cut short")
        for span in spans(end, self.stride):
            verified(path, data[span])
        chunks = np.frombuffer(data, np.uint8, end).reshape(-1, self.stride)
        if data[end:] != self._tail(checksums := chunks[:, -CHECKSUM_BYTES:].tobytes()):
            raise damaged(path, "is cut short, or its index is damaged")
        rows = (
            chunks[:, :-CHECKSUM_BYTES].copy().view(self.dtype.newbyteorder("<")).reshape(-1, *self.shape[1:])
        )
        return rows, checksum(checksums)

    def _metadata(self) -> bytes:
        grid = [self.shard_rows, *self.shape[1:]]
        inner = {"chunk_shape": [self.chunk_rows, *self.shape[1:]], "index_location": "end"}
        inner["codecs"] = _TEXT_WITH_CRC if self.dtype == TEXT else _BYTES_WITH_CRC
        inner["index_codecs"] = _BYTES_WITH_CRC
        codecs: list[Any] = [{"name": "sharding_indexed", "configuration": inner}]
        if self.dtype == TEXT and not self.has_text_chunks:
            grid = [min(self.shard_rows, self.shape[0]) or 1]
            codecs = _TEXT_WITH_CRC
        kind, filler = self.entry()["type"], np.zeros(1, self.dtype).item()
        if self.dtype.kind == "M":
            unit = {"unit": np.datetime_data(self.dtype)[0], "scale_factor": 1}
            kind, filler = {"name": "numpy.datetime64", "configuration": unit}, 0
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": kind,
            "fill_value": filler,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": grid}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "codecs": codecs,
        }
        return json.dumps(metadata, indent=1).encode()


@lru_cache(64)
def _digests_in(array: Location, expected: int) -> Vector:
    return read_arrays(array / DIGESTS, expected)["digests"]
