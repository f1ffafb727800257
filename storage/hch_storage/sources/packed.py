"""Arrays whose values lie side by side in a stream, read with plain reads."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any, cast

import numpy as np

from hch_core.arrays import Array
from hch_storage.sources.refusals import reading
from hch_storage.sources.streams import Plain, Stream, blocks, opened_at, verify_rest
from hch_storage.tables.columns import piece_spans


@dataclass(frozen=True)
class Packed:
    """An array in C or Fortran order that starts `offset` bytes into a stream."""

    stream: Stream
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool = False

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def seekable(self) -> bool:
        near = self.stream.location.local is not None
        return isinstance(self.stream, Plain) and (near or not self._scattered)

    @property
    def _scattered(self) -> bool:
        """Whether a row's values lie apart from each other."""
        return self.fortran and self.shape[0] > 1 and math.prod(self.shape[1:]) > 1

    def transposed(self) -> "Packed":
        return replace(self, shape=self.shape[::-1], fortran=not self.fortran)

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        with reading(self.stream.location):
            yield from (self._gathered if self._scattered else self._consecutive)(start, stop)

    def _consecutive(self, start: int, stop: int) -> Iterator[Array]:
        width = math.prod(self.shape[1:])
        with opened_at(self.stream, self.offset + start * width * self.dtype.itemsize) as file:
            for span in piece_spans(self, start, stop):
                values = np.empty((span.stop - span.start) * width, self.dtype)
                _fill(values, file)
                if span.stop == self.shape[0]:
                    verify_rest(self.stream, file)
                rows = values.reshape(-1, *self.shape[1:], order="F" if self.fortran else "C")
                yield np.ascontiguousarray(rows)

    def _gathered(self, start: int, stop: int) -> Iterator[Array]:
        with self._random_access() as (file, offset):
            for span in piece_spans(self, start, stop):
                runs = np.empty((math.prod(self.shape[1:]), span.stop - span.start), self.dtype)
                for column, run in enumerate(runs):
                    file.seek(offset + (column * self.shape[0] + span.start) * self.dtype.itemsize)
                    _fill(run, file)
                yield c_ordered(runs.reshape(*self.shape[:0:-1], -1).T)

    @contextmanager
    def _random_access(self) -> Iterator[tuple[IO[bytes], int]]:
        """The values in a local, uncompressed file, and where in it they start."""
        with opened_at(self.stream, self.offset) as file:
            if self.seekable:
                yield file, self.offset
                return
            with tempfile.TemporaryFile() as copy:
                copy.writelines(blocks(file, self.end - self.offset))
                verify_rest(self.stream, file)
                yield copy, 0


def c_ordered(rows: Array) -> Array:
    """A C-ordered copy of transposed rows, made in bands that stay in the cache."""
    copy = np.empty(rows.shape, rows.dtype)
    for first in range(0, len(rows), 256):
        copy[first : first + 256] = rows[first : first + 256]
    return copy


def _fill(values: Array, file: IO[bytes]) -> None:
    space = values.view(np.uint8).data
    while space.nbytes:
        count = cast(Any, file).readinto(space)
        if not count:
            raise EOFError("the data ends early")
        space = space[count:]
