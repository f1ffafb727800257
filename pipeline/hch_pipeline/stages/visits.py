"""How many lists each of some queries must visit before it meets a given row."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.model.compact import CompactModel
from hch_core.search.routing import cell_router, near_cell_count
from hch_storage.folder.live_rows import take_live
from hch_storage.search.searcher import Searcher


class Visits:
    """Rows are given by their positions, in a line for each query."""

    def __init__(self, searcher: Searcher, vectors: Matrix) -> None:
        self._reader, self._lists, self._vectors = searcher.reader, searcher.lists, vectors
        self.sizes = sizes = searcher.lists.sizes(None)
        ranks = searcher.lists.router.without_empty(sizes).ranks(self._reader.model.normalizer, vectors)
        self.list_ranks = ranks[:, : len(sizes)] - bool(sizes[-1])  # the zero vectors are always visited

    def before_list(self, asking: Vector, positions: Matrix) -> Matrix:
        """For the queries of these numbers: the visits before one of each row's lists."""
        lists = self._lists.lists_of(self._reader.rows_at(positions.ravel().clip(0)))
        lists = np.where(lists < len(self.sizes), lists, lists[:, :1]).reshape(*positions.shape, 2)
        return self.list_ranks[asking[:, None, None], lists].min(axis=2)

    def before_meeting(self, positions: Matrix) -> Matrix:
        """A row is met only once its cell is among the near ones too."""
        before_list = self.before_list(np.arange(len(positions)), positions)
        return np.maximum(before_list, self._before_cell(positions))

    def _before_cell(self, positions: Matrix) -> Matrix:
        model, lists = self._reader.model, int(np.count_nonzero(self.sizes[:-1]))
        assert isinstance(model, CompactModel)
        codes = take_live(self._reader.codes, positions.ravel())
        cells = np.where(model.are_zero(codes), model.cell_count, model.cells_of(codes)).astype(np.int64)
        cell_ranks = cell_router(model, np.int16).ranks(model.normalizer, self._vectors)
        met = [near_cell_count(model, nprobe, lists) for nprobe in range(1, lists + 1)]
        return np.searchsorted(met, np.take_along_axis(cell_ranks, cells.reshape(positions.shape), axis=1))
