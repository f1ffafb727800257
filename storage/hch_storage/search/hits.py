"""The tuples that a run's searches return."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

from hch_core.arrays import Array, Matrix, Vector
from hch_core.lazy import cached
from hch_storage.search.open_run import OpenRun


class _Metadata(Mapping[str, Array]):
    """Reads a column when it is asked for."""

    def __init__(self, run: OpenRun, rows: Array) -> None:
        self._run, self._rows = run, rows
        self._names = run.reader.datasets[0].metadata_names

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(f"{name!r}; the run's metadata is: {', '.join(self._names) or 'none'}")
        return self._run.call(lambda searcher: searcher.attributes.metadata.at(name, self._rows))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class _Described:
    """`labels` and `metadata` stand beside the tuple, which so unpacks the same with or without them."""

    _origin: tuple[OpenRun, Array] | None = None

    def found_in(self, run: OpenRun, rows: Array) -> Self:
        self._origin = run, rows
        return self

    @cached
    def labels(self) -> Array | None:
        """The label of each of `ids`; None if the run has none. A run reads its labels when first asked."""
        if self._origin is None:
            return None
        run, rows = self._origin
        return run.call(lambda searcher: searcher.attributes.labels_at(rows))

    @cached
    def metadata(self) -> Mapping[str, Array]:
        """For each column, an array of the shape of `ids`; of objects if a hit's value is None."""
        return _Metadata(*self._origin) if self._origin else {}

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
