"""The tuples that a run's searches return."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.errors import DamageError
from hch_core.lazy import cached
from hch_core.numerics.threads import Result
from hch_core.search.rescoring import NO_HIT
from hch_storage.folder.finding import is_kept, open_reader, removed_meanwhile
from hch_storage.search.attributes import RowAttributes
from hch_storage.search.searcher import Searcher


class _Origin(NamedTuple):
    """The stored rows that were found, and their version."""

    searcher: Searcher
    rows: Array

    def read(self, of_rows: Callable[[RowAttributes, Array], Result]) -> Result:
        """If a vacuum has removed that version meanwhile, from the one that it made of it."""
        old = self.searcher.reader
        try:
            return of_rows(self.searcher.attributes, self.rows)
        except DamageError:
            if is_kept(old):
                raise
        latest = open_reader(old.root)
        if latest.manifest.content != old.manifest.content:
            raise removed_meanwhile(old)
        rows = np.where(self.rows == NO_HIT, NO_HIT, latest.rows_at(old.positions_of(self.rows)))
        return of_rows(Searcher(latest).attributes, rows)


class _Metadata(Mapping[str, Array]):
    """Reads the hits' values in a column when it is asked for."""

    def __init__(self, origin: _Origin) -> None:
        self._origin = origin
        self._names = origin.searcher.reader.metadata_names

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{name!r}; the run's metadata is: {', '.join(self._names) or 'none'}")
        if name not in self._columns:
            self._columns[name] = self._origin.read(
                lambda attributes, rows: attributes.metadata.at(name, rows)
            )
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    @cached
    def _columns(self) -> dict[str, Array]:
        return {}


class _Described:
    """`labels` and `metadata` stand beside the tuple, which so unpacks the same with or without them."""

    _origin: _Origin | None = None

    def found_in(self, searcher: Searcher, rows: Array) -> Self:
        self._origin = _Origin(searcher, rows)
        return self

    @cached
    def labels(self) -> Array | None:
        """The label of each of `ids`; None if the run has none. A run reads its labels when first asked."""
        return self._origin.read(RowAttributes.labels_at) if self._origin else None

    @cached
    def metadata(self) -> Mapping[str, Array]:
        """For each column, an array of the shape of `ids`; of objects if a hit's value is None."""
        return _Metadata(self._origin) if self._origin else {}

    def __getstate__(self) -> dict[str, Any]:
        return {"labels": self.labels, "metadata": dict(self.metadata)}


class _Hits(NamedTuple):
    distances: Matrix
    ids: Array


class _RadiusHits(NamedTuple):
    offsets: Vector
    distances: Vector
    ids: Array


class Hits(_Hits, _Described):
    """Each (queries, k), nearest first."""


class RadiusHits(_RadiusHits, _Described):
    """Query q's hits, nearest first, are at `offsets[q] : offsets[q + 1]`."""
