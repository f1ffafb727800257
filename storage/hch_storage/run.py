"""A finished run, opened for search."""

from collections.abc import Callable
from typing import Any

from hch_core.arrays import Array, Codes, Matrix, Vector
from hch_core.errors import InputError
from hch_core.model.base import Model
from hch_core.search.rescoring import without_own
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location, Place
from hch_storage.searcher import Searcher, SteadySearcher
from hch_storage.searching.hits import Hits, RadiusHits
from hch_storage.searching.ids import stored_queries
from hch_storage.searching.rules import Rules


def open_run(path: Place) -> "Run":
    """The finished run in a folder or at a URL, or the latest of a scheduled series."""
    return Run(RunReader.open(Location.of(path).absolute()))


class Run:
    """Get one from `open_run`. Ids are the source's own where it has them, else its row numbers."""

    def __init__(self, reader: RunReader) -> None:
        self._reader, self._steady = reader, SteadySearcher(reader)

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
        return self._steady(lambda searcher: searcher.model)

    @property
    def codes(self) -> Codes:
        """The stored rows' codes, in source order."""
        return self._steady(lambda searcher: searcher.codes)

    @property
    def ids(self) -> Array:
        """The stored rows' ids, in the order of `codes`."""
        return self._steady(lambda searcher: searcher.catalog.ids)

    def search(
        self,
        vectors: Matrix | None = None,
        k: int = 10,
        *,
        like: Any = None,
        only: Any = None,
        exclude: Any = None,
        label: Any = None,
        rescore: str | None = None,
        shortlist: int | None = None,
        probe: int | None = None,
        n_jobs: int | None = None,
    ) -> Hits:
        """The `k` nearest rows to each float vector, or to each stored row that `like` names by id.

        They rank by Hamming distance, or under `compact` by the distance to the decoded rows of the `probe`
        nearest cells. With `rescore`, the `shortlist` nearest codes are ranked again by the distance to their
        decoded ("decoder") or stored ("exact") vectors: Euclidean, or 1 - cos for a run under cosine.

        A hit has an id in `only`, none in `exclude`, and one of `label`. A stored row is no hit of its own.
        """
        if (vectors is None) == (like is None):
            raise InputError("Give either vectors or like, which names stored rows by id.")

        def find(searcher: Searcher) -> tuple[Matrix, Matrix, Array]:
            rules = Rules(k, rescore, shortlist, probe, searcher.catalog.filter(only, exclude, label))
            if vectors is None:
                own, _, queries = stored_queries(searcher.reader, like)
                distances, rows = without_own(*searcher.search(queries, rules.with_own_row(), n_jobs), own, k)
            else:
                distances, rows = searcher.search(vectors, rules, n_jobs)
            return distances, rows, searcher.catalog.ids_at(rows)

        distances, rows, ids = self._steady(find)
        return Hits(distances, ids).labelled_by(self._labels_of(rows, ids))

    def search_radius(
        self,
        vectors: Matrix,
        radius: int,
        *,
        only: Any = None,
        exclude: Any = None,
        label: Any = None,
        n_jobs: int | None = None,
    ) -> RadiusHits:
        """All rows whose codes are within that Hamming distance of each vector's, and that pass as in
        `search`.
        """

        def find(searcher: Searcher) -> tuple[Vector, Vector, Vector, Array]:
            found = searcher.search_radius(
                vectors, radius, searcher.catalog.filter(only, exclude, label), n_jobs
            )
            return *found, searcher.catalog.ids_at(found[2])

        offsets, distances, rows, ids = self._steady(find)
        return RadiusHits(offsets, distances, ids).labelled_by(self._labels_of(rows, ids))

    def _labels_of(self, rows: Array, ids: Array) -> Callable[[], Array | None]:
        rows = rows.copy() if rows is ids else rows  # the caller may change `ids`
        return lambda: self._steady(lambda searcher: searcher.catalog.labels_at(rows))
