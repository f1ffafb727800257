"""What the stages of training work with, in memory or on a cluster.

A task reads from the workspace, saves objects that no other task saves, and returns a small summary, so it
can run twice. Summaries come back in the order of the tasks, and seeds derive from the tasks' numbers, so the
result does not depend on who ran what.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.threads import Map, Result
from hch_core.settings import Settings
from hch_core.training.store import ArrayStore, Piece
from hch_core.training.summaries import Summaries, Summary

_SHARD_ROWS = 1 << 15
_LONG_BITS = 256


class Workspace(ArrayStore, Protocol):
    """With the training rows, by shard."""

    def rows(self, shard: int) -> Matrix: ...

    def labels(self, shard: int) -> tuple[Array, Vector]:
        """Only under `use_labels`. With those of its rows that are queries, and must go unlearned."""


@dataclass(frozen=True)
class Context:
    """What every task is given."""

    settings: Settings
    space: Workspace

    def rng(self, *purpose: Any) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, zlib.crc32("/".join(map(str, purpose)).encode())])

    def gather(self, pieces: Iterable[Piece]) -> Matrix:
        parts = [arrays["rows"] for arrays in self.space.load_all([piece.name for piece in pieces])]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def put(self, name: str, rows: Matrix) -> Piece:
        self.space.save(name, rows=rows)
        return Piece(name, len(rows))


@dataclass(frozen=True)
class Job(Context):
    """What the driver of a training holds: nothing of the size of the data."""

    shape: tuple[int, int]
    run: Map
    summaries: Summaries = field(default_factory=Summaries)
    checkpoint: Callable[[Summary], None] = lambda summary: None  # records a stage's progress
    resumed: Summaries = field(default_factory=Summaries)  # the last such record, when a stage runs again
    is_rescored: bool = False  # whether searches can rank their shortlists again, by vectors or fine codes

    @property
    def prefers_speed(self) -> bool:
        """Long codes give short shortlists even with one cell, so more cells would only cost time."""
        return self.is_rescored and self.settings.bits >= _LONG_BITS

    def map(self, task: Callable[..., Result], items: Iterable[Any], *shared: Any) -> Iterator[Result]:
        """`task(context, *shared, item)` for each item, in order."""
        return self.run(partial(task, Context(self.settings, self.space), *shared), items)

    def total(self, task: Callable[..., Sequence[Any]], items: Iterable[Any], *shared: Any) -> list[Any]:
        """The term-by-term sum of the tasks' results."""
        results = self.map(task, items, *shared)
        sums = list(next(results))
        for result in results:
            sums = [so_far + term for so_far, term in zip(sums, result, strict=True)]
        return sums


def task_rows(columns: int) -> int:
    """Rows that a task holds at once: a power of two, with at most 32 MiB of float32."""
    return min(1 << 15, 1 << max(((1 << 23) // columns).bit_length() - 1, 0))


def shard_rows(columns: int) -> int:
    """Rows in a shard of the data."""
    return min(task_rows(columns), _SHARD_ROWS)
