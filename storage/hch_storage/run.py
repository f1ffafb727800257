"""A finished run, opened for search."""

import logging
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Array, Codes, Matrix, Vector
from hch_core.checks import repeatable
from hch_core.errors import InputError
from hch_core.model.base import Model
from hch_core.search.rescoring import NO_HIT, only_within, without_own
from hch_storage.folder.finding import open_reader
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location, Place
from hch_storage.objects.mapping import read_only
from hch_storage.search.by_id import Rows, get_rows, stored_queries
from hch_storage.search.following import Follower
from hch_storage.search.groups import best_of_groups
from hch_storage.search.hits import Hits, RadiusHits
from hch_storage.search.options import SearchOptions
from hch_storage.search.plan import doubt_about_recall, notice_of_decoding
from hch_storage.search.searcher import Asked, Searcher


def open_run(path: Place, version: int | None = None) -> "Run":
    """Open a finished run for search. It sees later changes once its `refresh` is called.

    Args:
        path: The run's folder or URL, or that of a scheduled series.
        version: The number of a kept version, as `hch versions` lists them; by default the latest.

    Example:
        >>> from hch import remove, train
        >>> trained = train("digits", "run", preset="neighbors", bits=32)
        >>> removed = remove("run", [3, 5])
        >>> open_run("run").codes.shape, open_run("run", version=1).codes.shape
        ((1795, 4), (1797, 4))
    """
    location = Location.of(path).absolute()
    return Run(open_reader(location, version=version), location, is_pinned=version is not None)


class Run:
    """Get one from `open_run`. Ids are the source's own where it has them, else its row numbers."""

    def __init__(self, reader: RunReader, place: Location | None = None, is_pinned: bool = False) -> None:
        self._open = Follower(reader, place or reader.root, is_pinned)
        self._told: set[Callable[[RunReader], str | None]] = set()

    def __reduce__(self) -> tuple[type, tuple[RunReader, Location, bool]]:
        """A copy reads the same files, and loads what it needs for itself."""
        return Run, (self._reader, self._open.place, self._open.is_pinned)

    def __len__(self) -> int:
        return self._reader.rows

    @property
    def path(self) -> str:
        """The run's folder, without credentials."""
        return str(self._reader.folder)

    @property
    def version(self) -> int:
        """Its number, which each training and each change raises by one."""
        return self._reader.manifest.version

    @property
    def embedding(self) -> str | None:
        """The name that `--embedding` gave to the model that made the vectors. Embed queries with that."""
        return self._reader.manifest.embedding

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._reader.record.settings)

    @property
    def scores(self) -> dict[str, Any]:
        """As training measured them; the keys are those of `hch evaluate --json`."""
        return deepcopy(self._reader.scores)

    @property
    def model(self) -> Model:
        return self._open.call(lambda searcher: searcher.reader.model)[1]

    @property
    def codes(self) -> Codes:
        """The stored rows' codes, in source order. Read-only."""
        return read_only(self._open.call(lambda searcher: searcher.live_codes)[1])

    @property
    def ids(self) -> Array:
        """The stored rows' ids, in the order of `codes`. Read-only."""
        return read_only(self._open.call(lambda searcher: searcher.attributes.live_ids)[1])

    def refresh(self) -> bool:
        """Move to the latest version. Other threads may search meanwhile.

        Returns:
            Whether anything has changed since the last call. If not, it took two or three small reads.

        Example:
            >>> from hch import remove, train
            >>> run = train("digits", "run", preset="neighbors")
            >>> removed = remove("run", [3, 5])
            >>> run.refresh(), len(run), run.refresh()
            (True, 1795, False)
        """
        return self._open.refresh()

    def get(self, ids: Any) -> Rows:
        """The stored rows that have these ids, in the order asked. Where several share an id, the newest.

        Args:
            ids: One id, or any iterable of them. An unknown id raises `InputError`, which names it.

        Returns:
            `ids`, (n,); `vectors`, (n, d); `labels`, or None; and `metadata`, with an array for each column,
            of objects if one of its values is None. A run without vectors decodes them from its fine codes,
            and warns of that once. If it has none, `vectors` is None.

        Example:
            >>> from hch import train
            >>> rows = train("digits", "run", preset="neighbors").get([7, 3])
            >>> rows.vectors.shape, rows.labels.tolist()
            ((2, 64), [7, 3])
        """
        ids = repeatable(ids)
        self._tell_once(notice_of_decoding)
        return self._open.call(lambda searcher: get_rows(searcher, ids))[1]

    def search(
        self,
        vectors: Matrix | None = None,
        k: int = 10,
        *,
        like: Any = None,
        only: Any = None,
        exclude: Any = None,
        label: Any = None,
        where: str | None = None,
        params: Mapping[str, Any] | None = None,
        group_by: str | None = None,
        within: float | None = None,
        rescore: str | None = None,
        shortlist: int | None = None,
        probe: int | None = None,
        nprobe: int | None = None,
        recall: float | None = None,
        n_jobs: int | None = None,
    ) -> Hits:
        """The `k` nearest rows to each float vector, or to each stored row that `like` names by id.

        Rows rank by Hamming distance, or under `compact` by the distance to what their codes decode to.

        Args:
            vectors: Queries of shape (queries, d), or one of shape (d,).
            k: Hits for each query; fewer only if fewer rows pass the filters.
            like: In place of `vectors`, the ids of stored rows. Each is left out of its own hits. If a
                filter so leaves one a hit fewer than the others, its last has the id -1 or "", and the
                largest distance that there is.
            only: Find only rows with one of these ids.
            exclude: Find no row with one of these ids.
            label: Find only rows with this label, or one of these.
            where: Find only rows whose metadata meets this, such as "day >= 2024-10-20 and lang in (en, de)".
            params: A value for each `:name` in `where`, which keeps users' text out of the condition.
            group_by: A column of metadata. The hits are then the best row of each of the `k` best groups.
            within: Keep only hits so near, by the exact distance. A query that has fewer than another is
                filled up as under `like`.
            rescore: Rank a shortlist again by the distance to its decoded ("decoder") or stored ("exact")
                vectors, or to those that its fine codes decode to ("fine"). That is Euclidean, 1 - cos, or
                minus the inner product, by the run's metric.
            shortlist: Its length; by default 1,000 or 10 k.
            probe: Under `compact`, scan so many of the model's cells in memory, and use no stored index.
            nprobe: Under `compact`, the lists of the index that a query visits; by default as it needs.
            recall: The share of the true neighbours to find, such as 0.95. Each query then visits and
                rescores as much as it needs.
            n_jobs: Threads; by default one for each core.

        Returns:
            `distances` and `ids`, each (queries, k), nearest first. The attribute `labels` has their labels,
            and `metadata["day"]` their values in that column.

        Example:
            >>> from hch import train
            >>> run = train("digits", "run", preset="compact")
            >>> hits = run.search(like=[0, 1], k=2, label=7, rescore="exact")
            >>> hits.labels.tolist()
            [[7, 7], [7, 7]]
        """
        if (vectors is None) == (like is None):
            raise InputError("Give either vectors or like, which names stored rows by id.")
        vectors = self._query_vectors(vectors)
        if like is not None or only is not None or exclude is not None or label is not None:
            like, only, exclude, label = map(repeatable, (like, only, exclude, label))
        options = SearchOptions(k, rescore, shortlist, probe, nprobe, recall, None, within, group_by)
        if recall is not None:
            self._tell_once(doubt_about_recall)
        if like is not None or within is not None:
            self._tell_once(notice_of_decoding)

        may_lack = vectors is None or within is not None or group_by is not None

        def find(searcher: Searcher) -> tuple[Matrix, Matrix, Array]:
            wanted = searcher.attributes.filter(only, exclude, label, where, params)
            distances, rows = _nearest(
                searcher, Asked(options, wanted, vectors is None), vectors, like, n_jobs
            )
            if within is not None:
                distances, rows = only_within(distances, rows, within)
                if rows.shape[1] == k and group_by is None:
                    self._tell_once(_notice_of_cut)
            ids = searcher.attributes.ids_at(rows)
            if may_lack and rows.size and NO_HIT in rows[:, -1].tolist():
                ids[rows == NO_HIT] = "" if ids.dtype == TEXT else NO_HIT
            return distances, rows, ids

        searcher, (distances, rows, ids) = self._open.call(find)
        return Hits(distances, ids).found_in(searcher, rows)

    def search_radius(
        self,
        vectors: Matrix,
        radius: int,
        *,
        only: Any = None,
        exclude: Any = None,
        label: Any = None,
        where: str | None = None,
        params: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> RadiusHits:
        """All rows whose codes are within a Hamming distance of each vector's. Not for `compact`.

        Args:
            vectors: Queries of shape (queries, d), or one of shape (d,).
            radius: The most bits in which a hit may differ.
            only, exclude, label, where, params, n_jobs: As in `search`.

        Returns:
            `offsets`, `distances` and `ids`. Query q's hits are at `offsets[q] : offsets[q + 1]`, ranked.

        Example:
            >>> from sklearn.datasets import load_digits
            >>> from hch import train
            >>> run = train("digits", "run", preset="neighbors")
            >>> run.search_radius(load_digits().data[5], radius=0).ids.tolist()
            [5]
        """
        vectors = self._query_vectors(vectors)
        only, exclude, label = map(repeatable, (only, exclude, label))

        def find(searcher: Searcher) -> tuple[Vector, Vector, Vector, Array]:
            wanted = searcher.attributes.filter(only, exclude, label, where, params)
            prepared = searcher.prepared(Asked(SearchOptions(radius=radius), wanted))
            found = prepared.filtered.search_radius(vectors, radius, n_jobs)
            return *found, searcher.attributes.ids_at(found[2])

        searcher, (offsets, distances, rows, ids) = self._open.call(find)
        return RadiusHits(offsets, distances, ids).found_in(searcher, rows)

    def _tell_once(self, warning_about: Callable[[RunReader], str | None]) -> None:
        """Once for an open run, since a service asks again and again."""
        if warning_about not in self._told:
            self._told.add(warning_about)
            if warning := warning_about(self._reader):
                logging.getLogger("hch").warning(warning)

    def _query_vectors(self, given: Any) -> Any:
        if isinstance(given, np.ndarray) or given is None:
            return given
        if isinstance(given := repeatable(given), list | tuple):
            return given
        from hch_storage.sources.query_tables import query_vectors  # the readers take a while to import

        return query_vectors(
            given, self._reader.record.request["options"].get("key"), self.model.column_names
        )

    @property
    def _reader(self) -> RunReader:
        return self._open.current.reader


def _notice_of_cut(reader: RunReader) -> str:
    return (
        f"{reader.folder}: all k hits of a query lie within the distance, so there may be more such rows."
        " To get them, raise k."
    )


def _nearest(
    searcher: Searcher, asked: Asked, vectors: Matrix | None, like: Any, n_jobs: int | None
) -> tuple[Matrix, Matrix]:
    prepared, own = searcher.prepared(asked), None
    if vectors is None:
        own, _, vectors = stored_queries(searcher, like)
    if asked.options.group_by is not None:
        return best_of_groups(searcher, asked, vectors, own, n_jobs)
    found = prepared.search(vectors, n_jobs)
    return found if own is None else without_own(*found, own, prepared.plan.k - 1)
