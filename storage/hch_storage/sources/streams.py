"""Where an array's bytes are: in a file as they stand, or inside something compressed."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO, Any, Protocol, cast

from hch_core.errors import InputError
from hch_storage.objects.location import Location

BLOCK_BYTES = 4 << 20


class Stream(Protocol):
    """A recipe for opening a run of bytes."""

    @property
    def location(self) -> Location: ...

    def open(self) -> AbstractContextManager[IO[bytes]]: ...


@dataclass(frozen=True)
class Plain:
    """A file as it stands: the only stream in which seeking is free."""

    location: Location

    def open(self, read_ahead: int = BLOCK_BYTES) -> IO[bytes]:
        if self.location.local:
            return self.location.open()
        filesystem, path = self.location.filesystem()
        return filesystem.open(path, "rb", block_size=read_ahead)

    def size(self) -> int:
        filesystem, path = self.location.filesystem()
        size = filesystem.size(path)
        if size is None:
            raise InputError(f"{self.location}: the server does not tell its size. Download it first.")
        return size


@dataclass(frozen=True)
class Gzipped:
    location: Location

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with Plain(self.location).open() as file, gzip.GzipFile(fileobj=file, mode="rb") as inflated:
            yield cast(IO[bytes], inflated)


@dataclass(frozen=True)
class Zipped:
    location: Location
    member: str

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with Plain(self.location).open() as file, zipfile.ZipFile(file).open(self.member) as member:
            yield member


@dataclass(frozen=True)
class Deflated:
    """A zlib stream that starts partway through a file."""

    location: Location
    offset: int

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with Plain(self.location).open() as file:
            file.seek(self.offset)
            yield inflating(file)


def inflating(file: IO[bytes]) -> IO[bytes]:
    """A reader of the zlib stream at the position of `file`."""
    return io.BufferedReader(_Inflater(file))


class _Inflater(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._zlib = zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._zlib.eof:
            packed = self._zlib.unconsumed_tail or self._file.read(1 << 18)
            if data := self._zlib.decompress(packed, min(len(buffer), BLOCK_BYTES)):
                buffer[: len(data)] = data
                return len(data)
            if not packed:
                raise EOFError("the compressed data ends early")
        return 0


def blocks(file: IO[bytes], count: int) -> Iterator[bytes]:
    """Exactly the next `count` bytes, a few megabytes at a time."""
    while count:
        block = file.read(min(count, BLOCK_BYTES))
        if not block:
            raise EOFError("the data ends early")
        count -= len(block)
        yield block


def exactly(file: IO[bytes], count: int) -> bytes:
    return b"".join(blocks(file, count))


@contextmanager
def opened_at(stream: Stream, offset: int) -> Iterator[IO[bytes]]:
    with stream.open() as file:
        if isinstance(stream, Plain):
            file.seek(offset)
        else:
            for _ in blocks(file, offset):
                pass
        yield file


def verify_rest(stream: Stream, file: IO[bytes]) -> None:
    """Read a compressed stream to its end, which is where its checksum is tested."""
    while not isinstance(stream, Plain) and file.read(BLOCK_BYTES):
        pass
