"""Where tasks leave arrays for each other."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from hch_core.arrays import Array, Arrays, Vector


class Part(NamedTuple):
    """One of the arrays that were saved together, between two of the edges that `save_parts` gave."""

    name: str
    start: int
    stop: int


class ArrayStore(Protocol):
    """Named groups of arrays, each one object."""

    def save(self, name: str, **arrays: Any) -> None: ...

    def load(self, name: str) -> Arrays: ...

    def load_all(self, names: Sequence[str]) -> list[Arrays]:
        """Side by side, where each load is a wait."""

    def save_parts(self, name: str, parts: Sequence[Array]) -> Vector:
        """Arrays that can be loaded one by one. Returns their edges."""

    def load_parts(self, parts: Sequence[Part]) -> list[Array]: ...

    def drop(self, folder: str) -> None:
        """Forget everything whose name starts with `folder` and a slash."""


class Piece(NamedTuple):
    """Some rows in a store."""

    name: str
    rows: int


def batches(pieces: Iterable[Piece], limit: int) -> list[list[Piece]]:
    """Consecutive pieces, together while their rows stay within `limit`."""
    found: list[list[Piece]] = []
    room = -1
    for piece in pieces:
        if piece.rows > room:
            found.append([])
            room = limit
        found[-1].append(piece)
        room -= piece.rows
    return found
