"""Searching a run's codes with float vectors, by the rows' positions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.checks import whole_number
from hch_core.errors import InputError, hamming_only
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.model.hamming import HammingModel
from hch_core.numerics.threads import in_batches
from hch_core.search.compact_index import CompactIndex, batch_size
from hch_core.search.decoder import decoded_distances
from hch_core.search.index import HammingIndex
from hch_core.search.keys import as_keys, check_searchable, split_keys
from hch_core.search.rescoring import RESCORERS, SHORTLIST, in_source_units
from hch_storage.exact_rows import ExactRows
from hch_storage.folder.reader import RunReader
from hch_storage.sources import read_all
from hch_storage.sources.columns import Joined

_PAIR_WORK = 100
_QUERY_WORK = 20_000


class Searcher:
    """Loads each part of the run when it is first needed."""

    def __init__(self, reader: RunReader) -> None:
        self._reader, self._rows = reader, reader.rows

    @cached_property
    def model(self) -> Model:
        with self._reader.unreplaced():
            return self._reader.model()

    @cached_property
    def codes(self) -> Codes:
        return self._read_codes()

    def search(
        self,
        vectors: Matrix,
        k: int,
        rescore: str | None,
        shortlist: int | None,
        probe: int | None,
        n_jobs: int | None,
    ) -> tuple[Matrix, Matrix]:
        if rescore not in (None, *RESCORERS):
            raise InputError(f"rescore is {rescore!r}. Choose one of: {', '.join(RESCORERS)}.")
        if shortlist is not None and rescore is None:
            raise InputError("shortlist is the number of rows to rescore. Give rescore too.")
        k = whole_number("k", k, 1)
        length = max(SHORTLIST, 10 * k) if shortlist is None else whole_number("shortlist", shortlist, k)
        index = self._index
        if isinstance(index, CompactIndex) and rescore != "exact":  # it ranks by the decoder already
            return index.search(vectors, k, probe, n_jobs)
        queries = self.model.checked_rows("queries", vectors)
        if isinstance(index, CompactIndex):
            return self._rescored(
                queries, k, length, lambda some, _: index.shortlists(some, length, probe), True, n_jobs
            )
        if probe is not None:
            raise InputError(
                f"{self._reader.folder}: probe counts the cells of the preset compact, and this run has "
                "none. Leave it out."
            )
        if rescore is None:
            return index.search(self.model.encode_queries(queries, n_jobs), k, n_jobs)

        def shortlists(some: Matrix, threads: int | None) -> Matrix:
            return index.search(self.model.encode_queries(some, threads), length, threads)[1]

        return self._rescored(queries, k, length, shortlists, rescore == "exact", n_jobs)

    def search_radius(
        self, vectors: Matrix, radius: int, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        if not self.model.ranks_by_hamming or not isinstance(index := self._index, HammingIndex):
            raise hamming_only(self._reader.folder, "a search by radius")
        return index.search_radius(self.model.encode_queries(vectors, n_jobs), radius, n_jobs)

    def _rescored(
        self,
        queries: Matrix,
        k: int,
        length: int,
        shortlists: Callable[[Matrix, Any], Matrix],
        exact: bool,
        n_jobs: int | None,
    ) -> tuple[Matrix, Matrix]:
        """The best `k` of each query's shortlist. Threads share the queries, or a lone one's scan."""
        check_searchable(self._rows)
        measure, length = self._exact.distances if exact else self._decoded, min(length, self._rows)

        def best(span: slice) -> Matrix:
            rows = shortlists(queries[span], n_jobs if len(queries) == 1 else 1)
            keys = as_keys(measure(queries[span], rows), rows)
            keys.sort(axis=1)
            return keys[:, :k].copy()

        work = len(queries) * (_PAIR_WORK * length + _QUERY_WORK)
        with self._reader.unreplaced(always=exact):
            squares, rows = split_keys(
                np.concatenate(in_batches(best, len(queries), work, n_jobs, batch_size(length)))
            )
        return in_source_units(squares, self.model.normalizer), rows

    def _decoded(self, queries: Matrix, shortlists: Matrix) -> Matrix:
        model = self.model
        assert isinstance(model, HammingModel) and model.decoder is not None
        return decoded_distances(model.decoder, model.normalizer(queries), self.codes, shortlists)

    @cached_property
    def _index(self) -> HammingIndex | CompactIndex:
        """It holds the codes in its own order, so those in source order are not kept for it."""
        codes = vars(self)["codes"] if "codes" in vars(self) else self._read_codes()
        return (
            CompactIndex(self.model, codes) if isinstance(self.model, CompactModel) else HammingIndex(codes)
        )

    @cached_property
    def _exact(self) -> ExactRows:
        return ExactRows(self._reader.vectors, self.model.normalizer)

    def _read_codes(self) -> Codes:
        with self._reader.unreplaced():
            return read_all(Joined(tuple(self._reader.codes)))
