"""The tuples that a run's searches return."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

from hch_core.arrays import Array, Matrix, Vector
from hch_core.lazy import cached


class _Labelled:
    """`labels` stands beside the tuple, which so unpacks the same with or without them."""

    _load_labels: Callable[[], Array | None]

    def labelled_by(self, load: Callable[[], Array | None]) -> Self:
        self._load_labels = load
        return self

    @cached
    def labels(self) -> Array | None:
        """The label of each of `ids`; None if the run has none. A run reads its labels when first asked."""
        return self._load_labels() if "_load_labels" in vars(self) else None

    def __getstate__(self) -> dict[str, Any]:
        return {"labels": self.labels}


class _Hits(NamedTuple):
    distances: Matrix
    ids: Array


class _RadiusHits(NamedTuple):
    offsets: Vector
    distances: Vector
    ids: Array


class Hits(_Hits, _Labelled):
    """Each (queries, k), nearest first."""


class RadiusHits(_RadiusHits, _Labelled):
    """Query q's hits, nearest first, are at `offsets[q] : offsets[q + 1]`."""
