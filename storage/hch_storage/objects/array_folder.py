"""An `ArrayStore` in a folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hch_core.arrays import Array, Arrays, Vector
from hch_core.numerics.threads import Item, Result, on_threads
from hch_core.training.store import Part
from hch_storage.objects.array_file import read_arrays, read_between, write_arrays, write_end_to_end
from hch_storage.objects.location import Location

_REQUESTS = 16  # at once


@dataclass(frozen=True)
class ArrayFolder:
    """It is not synced to the disk: loading notices what a power cut has damaged."""

    location: Location

    def save(self, name: str, **arrays: Any) -> None:
        write_arrays(self._file(name), arrays, durable=False)

    def load(self, name: str) -> Arrays:
        return read_arrays(self._file(name))

    def load_all(self, names: Sequence[str]) -> list[Arrays]:
        return self._side_by_side(self.load, names)

    def save_parts(self, name: str, parts: Sequence[Array]) -> Vector:
        return write_end_to_end(self._file(name), [{"rows": part} for part in parts])

    def load_parts(self, parts: Sequence[Part]) -> list[Array]:
        def load(part: Part) -> Array:
            return read_between(self._file(part.name), part.start, part.stop)["rows"]

        return self._side_by_side(load, parts)

    def drop(self, folder: str) -> None:
        (self.location / folder).remove()

    def _file(self, name: str) -> Location:
        return self.location / f"{name}.bin"

    def _side_by_side(self, load: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        is_waiting = len(items) > 1 and not self.location.local
        return list(on_threads(_REQUESTS if is_waiting else 1)(load, items))
