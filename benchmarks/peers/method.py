"""What a benchmark asks of a library: to build an index, and to open it for searching."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from hch_core.arrays import Matrix, spans

ROWS_PER_LIST = 40  # that k-means is given
_ADDED_AT_ONCE = 500_000

Search = Callable[[Matrix], Matrix]  # queries, to the rows of their nearest K
Tuned = Callable[[int, int], Search]  # from the breadth of the scan, and the depth of the rescoring


@dataclass(frozen=True)
class Method(ABC):
    source: Path  # an .npy file; under cosine, of unit rows
    metric: str
    folder: Path
    numbers: tuple[int, ...]  # those after the colon of its name

    title: ClassVar[str]
    depths: ClassVar[tuple[int, ...]] = (0,)
    least_breadth: ClassVar[int] = 1

    @abstractmethod
    def build(self) -> None:
        """Leave an index in `folder`."""

    @abstractmethod
    def load(self) -> Tuned:
        """Open that index."""

    @property
    def rows(self) -> Matrix:
        return np.load(self.source, mmap_mode="r")

    @property
    def by_product(self) -> bool:
        return self.metric != "euclidean"

    @property
    def file(self) -> str:
        return str(self.folder / "index")

    def bytes_per_row(self) -> float:
        """Of the stored index, without what does not grow with the rows, where that can be told."""
        return Path(self.file).stat().st_size / len(self.rows)

    def train_and_fill(self, train: Callable[[Matrix], Any], add: Callable[[Matrix], Any]) -> None:
        """The first number counts the lists."""
        rows = self.rows
        count = min(ROWS_PER_LIST * self.numbers[0], len(rows))
        train(np.float32(rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]))
        for span in spans(len(rows), _ADDED_AT_ONCE):
            add(np.float32(rows[span]))
