"""Which rows a search may find, as the user gave it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import Array
from hch_storage.search.conditions import Condition

_HASHED_VALUES = 8


@dataclass(frozen=True, eq=False)
class Filter:
    """A row passes if it meets all that is not None. Each array is of the run's own type."""

    only: Array | None = None
    exclude: Array | None = None
    labels: Array | None = None  # any of them; for a matrix of labels, the numbers of its columns
    where: Condition | None = None

    @property
    def size(self) -> int:
        """The values in its arrays."""
        return sum(len(array) for array in self._arrays if array is not None)

    def copy(self) -> "Filter":
        """Not by `deepcopy`, which crashes NumPy 2.2.0 on text."""
        only, exclude, labels = (None if array is None else array.copy() for array in self._arrays)
        return Filter(only, exclude, labels, self.where)

    def __hash__(self) -> int:
        starts = [None if array is None else tuple(array[:_HASHED_VALUES].tolist()) for array in self._arrays]
        return hash((self.where, *starts))

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Filter) or self.where != other.where:
            return False
        pairs = zip(self._arrays, other._arrays, strict=True)
        return all(own is theirs or np.array_equal(own, theirs) for own, theirs in pairs)

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.only, self.exclude, self.labels
