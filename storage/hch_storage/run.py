"""A finished run, opened for search."""

from functools import cached_property
from typing import Any, NamedTuple

from hch_core.arrays import Array, Codes, Matrix, Vector
from hch_core.model.base import Model
from hch_storage.folder.dataset import RangeIds
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location, Place
from hch_storage.searcher import Searcher
from hch_storage.sources import read_all
from hch_storage.sources.columns import Joined


class Hits(NamedTuple):
    """Each (queries, k), nearest first."""

    distances: Matrix
    ids: Array


class RadiusHits(NamedTuple):
    """Query q's hits, nearest first, are at `offsets[q] : offsets[q + 1]`."""

    offsets: Vector
    distances: Vector
    ids: Array


def open_run(path: Place) -> "Run":
    """The finished run in a folder or at a URL, or the latest of a scheduled series."""
    return Run(RunReader.open(Location.of(path).absolute()))


class Run:
    """Get one from `open_run`. Ids are the source's own where it has them, else its row numbers."""

    def __init__(self, reader: RunReader) -> None:
        self._reader = reader
        self._searcher = Searcher(reader)

    def __len__(self) -> int:
        return self._reader.rows

    @property
    def path(self) -> str:
        """The run's folder, without credentials."""
        return str(self._reader.folder)

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._reader.record.settings)

    @property
    def scores(self) -> dict[str, Any]:
        """As training measured them; the keys are those of `hch evaluate --json`."""
        return dict(self._reader.scores)

    @property
    def model(self) -> Model:
        return self._searcher.model

    @property
    def codes(self) -> Codes:
        """The stored rows' codes, in source order."""
        return self._searcher.codes

    @cached_property
    def ids(self) -> Array:
        """The stored rows' ids, in the order of `codes`."""
        with self._reader.unreplaced():
            return read_all(Joined(tuple(self._reader.ids)))

    def search(
        self,
        vectors: Matrix,
        k: int = 10,
        *,
        rescore: str | None = None,
        shortlist: int | None = None,
        probe: int | None = None,
        n_jobs: int | None = None,
    ) -> Hits:
        """The `k` nearest rows to each float vector.

        They rank by Hamming distance, or under `compact` by the distance to the decoded rows of the `probe`
        nearest cells.

        With `rescore`, the `shortlist` nearest codes are ranked again by the distance to their decoded
        ("decoder") or stored ("exact") vectors: Euclidean, or 1 - cos for a run under cosine.
        """
        distances, rows = self._searcher.search(vectors, k, rescore, shortlist, probe, n_jobs)
        return Hits(distances, self._ids_at(rows))

    def search_radius(self, vectors: Matrix, radius: int, *, n_jobs: int | None = None) -> RadiusHits:
        """All rows whose codes are within that Hamming distance of each vector's."""
        offsets, distances, rows = self._searcher.search_radius(vectors, radius, n_jobs)
        return RadiusHits(offsets, distances, self._ids_at(rows))

    def _ids_at(self, rows: Array) -> Array:
        return rows if self._numbered else self.ids[rows]

    @cached_property
    def _numbered(self) -> bool:
        return all(isinstance(part, RangeIds) for part in self._reader.ids)
