"""An `ArrayStore` in a folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hch_core.arrays import Array, Arrays, Vector, spans
from hch_core.numerics.threads import Item, Map, Result, on_threads
from hch_core.training.store import Part
from hch_storage.objects.array_file import read_arrays, read_between, write_arrays, write_end_to_end
from hch_storage.objects.location import Location

_REQUESTS = 16  # at once
_REMOVED_PER_TASK = 64  # files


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

    def clear(self, run: Map, folder: str = "") -> None:
        """As `drop`, by default of everything. Tasks do it, since it may be as large as the source."""
        location = self.location / folder
        names = location.files()
        if len(names) > _REMOVED_PER_TASK:
            batches = [names[span] for span in spans(len(names), _REMOVED_PER_TASK)]
            list(run(partial(_remove_files, location), batches))
        location.remove()

    def _file(self, name: str) -> Location:
        return self.location / f"{name}.bin"

    def _side_by_side(self, load: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        is_waiting = len(items) > 1 and not self.location.local
        return list(on_threads(_REQUESTS if is_waiting else 1)(load, items))


def _remove_files(folder: Location, names: list[str]) -> None:
    for name in names:
        (folder / name).remove_file()
