"""Arrays that a library slices for us, out of chunks that it has to decode whole."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hch_core.arrays import Array, spans
from hch_storage.sources.packed import c_ordered
from hch_storage.sources.refusals import reading
from hch_storage.tables.columns import piece_rows

_MAX_BAND_PIECES = 4


@dataclass(frozen=True)
class Chunked:
    """An HDF5 dataset or a Zarr array, read in bands of whole chunks where those are small enough."""

    name: str
    open: Callable[[], AbstractContextManager[Any]]
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    flipped: bool = False
    seekable = True

    def transposed(self) -> "Chunked":
        return replace(self, shape=self.shape[::-1], chunks=self.chunks[::-1], flipped=not self.flipped)

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        step, stop = piece_rows(self.shape, self.dtype), min(stop, self.shape[0])
        band = min(max(step // self.chunks[0], 1) * self.chunks[0], _MAX_BAND_PIECES * step)
        with reading(self.name), self.open() as array:
            for first in range(start - start % band, stop, band):
                wanted = slice(max(first, start), min(first + band, stop))
                rows = array[..., wanted].T if self.flipped else array[wanted]
                for span in spans(len(rows), step):
                    piece = rows[span] if rows.flags.c_contiguous else c_ordered(rows[span])
                    yield piece.astype(self.dtype, copy=False)
