"""Searching a run's codes with float vectors, by the rows' positions."""

from functools import cached_property

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector, group_indices, spans
from hch_core.checks import as_rows, check_finite
from hch_core.errors import InputError
from hch_core.model.base import Model
from hch_core.model.hamming import HammingModel
from hch_core.numerics.threads import on_threads
from hch_core.search.decoder import decoded_distances
from hch_core.search.index import HammingIndex, whole_number
from hch_core.search.rescoring import (
    RESCORERS,
    SHORTLIST,
    in_source_units,
    pair_distances,
    top_k,
    zero_row_excess,
)
from hch_storage.folder.reader import RunReader, Shard, shards_of
from hch_storage.sources import read_all
from hch_storage.sources.columns import Joined

_PAIRS_PER_PASS = 1 << 22
_CACHED_VALUES = 1 << 26  # vectors up to this many numbers stay in memory for exact rescoring


class Searcher:
    """Loads each part of the run when it is first needed."""

    def __init__(self, reader: RunReader) -> None:
        self._reader = reader
        self._normalized: dict[int, tuple[Matrix, Vector]] = {}

    @cached_property
    def model(self) -> Model:
        return self._reader.model()

    @cached_property
    def codes(self) -> Codes:
        return read_all(Joined(tuple(self._reader.codes)))

    @cached_property
    def index(self) -> HammingIndex:
        return HammingIndex(self.codes)

    def search(
        self, vectors: Matrix, k: int, rescore: str | None, shortlist: int | None, n_jobs: int | None
    ) -> tuple[Matrix, Matrix]:
        if rescore not in (None, *RESCORERS):
            raise InputError(f"rescore is {rescore!r}. Choose one of: {', '.join(RESCORERS)}.")
        if shortlist is not None and rescore is None:
            raise InputError("shortlist is the number of rows to rescore. Give rescore too.")
        queries, k = as_rows("queries", vectors, self.model.columns), whole_number("k", k, 1)
        check_finite("queries", queries)
        codes = self.model.encode(queries, n_jobs)
        if rescore is None or not len(codes):
            return self.index.search(codes, k, n_jobs)
        length = max(SHORTLIST, 10 * k) if shortlist is None else whole_number("shortlist", shortlist, k)
        measure, found = self._decoded if rescore == "decoder" else self._exact, []
        for span in spans(len(codes), max(_PAIRS_PER_PASS // min(length, self._reader.rows), 1)):
            rows = self.index.search(codes[span], length, n_jobs)[1]
            found.append(top_k(measure(self.model.normalizer(queries[span]), rows, n_jobs), rows, k))
        squared, rows = map(np.concatenate, zip(*found, strict=True))
        return in_source_units(squared, self.model.normalizer), rows

    def _decoded(self, queries: Matrix, shortlists: Matrix, n_jobs: int | None) -> Matrix:
        assert isinstance(self.model, HammingModel) and self.model.decoder is not None
        return decoded_distances(self.model.decoder, queries, self.codes, shortlists)

    def _exact(self, queries: Matrix, shortlists: Matrix, n_jobs: int | None) -> Matrix:
        """Reads each shard that a shortlist touches, once."""
        wanted, shards = shortlists.ravel(), list(shards_of(self._reader.vectors))
        owners = np.searchsorted([shard.first for shard in shards], wanted, side="right") - 1
        distances = np.empty(len(wanted), np.float32)

        def measure(pairs: Vector) -> None:
            shard = shards[owners[pairs[0]]]
            (rows, excess), row_of = self._normalized_rows(shard, wanted[pairs] - shard.first)
            distances[pairs] = (
                pair_distances(queries, rows, pairs // shortlists.shape[1], row_of) + excess[row_of]
            )

        list(on_threads(n_jobs)(measure, group_indices(owners)))
        return distances.reshape(shortlists.shape) + zero_row_excess(queries, self.model.normalizer)[:, None]

    def _normalized_rows(self, shard: Shard, rows: Vector) -> tuple[tuple[Matrix, Vector], Vector]:
        """Rows as `_normalize` gives them, and the place among them of each of the shard's `rows`."""
        if self._reader.rows * self.model.columns <= _CACHED_VALUES:
            if shard.first not in self._normalized:
                self._normalized[shard.first] = self._normalize(shard.read())
            return self._normalized[shard.first], rows
        distinct, places = np.unique(rows, return_inverse=True)
        return self._normalize(shard.array.take(distinct + shard.array.rows_of(shard.number).start)), places

    def _normalize(self, rows: Matrix) -> tuple[Matrix, Vector]:
        normalized = self.model.normalizer(rows)
        return normalized, zero_row_excess(normalized, self.model.normalizer)
