"""What stands in for the vectors that a run did not keep."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array, Codes, Vector, spans
from hch_core.model.compact import CompactModel
from hch_storage.folder.dataset import FragmentArray
from hch_storage.folder.fragment import Fragment
from hch_storage.folder.grouped import GroupedCodes
from hch_storage.folder.live_rows import take_stored
from hch_storage.folder.trained import Trained
from hch_storage.tables.columns import read_span


@dataclass(frozen=True, eq=False)
class DecodedRows:
    """A fragment's rows, as its codes decode; with its fine codes, if it has any."""

    training: Trained
    codes: FragmentArray
    fine: FragmentArray | GroupedCodes | None
    shape: tuple[int, ...]
    seekable = True

    @classmethod
    def of(cls, training: Trained, fragment: Fragment) -> "DecodedRows":
        assert fragment.codes
        return cls(training, fragment.codes, fragment.fine, fragment.data.vectors.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.training.model.normalizer.restored_type

    @property
    def shards(self) -> range:
        return self.codes.shards

    def rows_of(self, shard: int) -> slice:
        return self.codes.rows_of(shard)

    def shard(self, shard: int) -> Array:
        return read_span(self, self.rows_of(shard))

    def pieces(self, start: int, stop: int) -> Iterator[Array]:
        for codes in self.codes.pieces(start, stop):
            fine = read_span(self.fine, slice(start, start + len(codes))) if self.fine else None
            for span in spans(len(codes), self.training.model.tile_rows):
                yield self._decoded(codes[span], None if fine is None else fine[span])
            start += len(codes)

    def take(self, rows: Vector) -> Array:
        fine = take_stored([self.fine], rows) if self.fine else None
        return self._decoded(take_stored([self.codes], rows), fine)

    def _decoded(self, codes: Codes, fine: Codes | None) -> Array:
        model = self.training.model
        assert isinstance(model, CompactModel)
        return model.decode(codes) if fine is None else self.training.fine_coder.decode(codes, fine)
