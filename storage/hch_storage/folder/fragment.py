"""A fragment: consecutive rows that never change, with their codes and their part of the index.

Its file describes it. A small fragment's file holds all of it too; a large one's refers to Zarr arrays.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hch_core.arrays import TEXT, Arrays
from hch_core.lazy import PickledBare, cached
from hch_storage.folder.dataset import Dataset, FragmentArray, RangeIds
from hch_storage.folder.grouped import GroupedCodes
from hch_storage.folder.id_index import ID_INDEX, HeldIdIndex, IdLookup, NumberLookup, StoredIdIndex
from hch_storage.folder.index_files import HeldPart, IndexPart
from hch_storage.folder.manifest import StoredFile
from hch_storage.folder.single_rows import SingleRows, single_rows
from hch_storage.objects.array_file import read_arrays, write_arrays
from hch_storage.objects.formats import Format
from hch_storage.objects.held_array import HeldArray
from hch_storage.objects.location import Location
from hch_storage.objects.stored_array import StoredArray

_FORMAT = Format("hch-fragment", "a fragment of a run")
_CODE_ARRAYS = ("codes", "fine")


@dataclass(frozen=True, eq=False)
class Fragment(PickledBare):
    """Versions share it, with all that it has loaded."""

    data: Dataset
    path: Location | None = None  # of its Zarr group; None for a small one
    first_id: int = 0  # of its rows, if it stores no ids
    id_index: int | None = None  # the checksum of a stored one
    codes: FragmentArray | None = None  # None until it is encoded
    part: IndexPart | HeldPart | None = None  # None where the training's own index holds its rows
    contents: tuple[str, ...] = ()  # the start of the fingerprint of each file that was added into it
    file: StoredFile | None = None  # None until it is saved
    fine: FragmentArray | GroupedCodes | None = None  # a large one's are grouped before it is published

    @property
    def rows(self) -> int:
        return self.data.vectors.shape[0]

    @cached
    def ids(self) -> FragmentArray | RangeIds:
        return self.data.arrays.get("ids") or RangeIds(self.first_id, self.rows)

    @cached
    def first_text_id(self) -> str | None:
        """None unless its ids are text."""
        has_one = self.ids.dtype == TEXT and self.rows
        return single_rows(self.ids).take(np.zeros(1, np.int64))[0] if has_one else None

    @cached
    def id_lookup(self) -> IdLookup:
        if isinstance(self.ids, RangeIds):
            return NumberLookup(self.first_id, self.rows)
        if self.path and self.id_index is not None:
            return StoredIdIndex(self.path / ID_INDEX, self.id_index)
        return HeldIdIndex(self.ids)

    def column(self, name: str) -> FragmentArray | GroupedCodes | RangeIds | None:
        return getattr(self, name) if name in ("ids", *_CODE_ARRAYS) else self.data.arrays.get(name)

    def single_rows(self, name: str) -> SingleRows | None:
        if name not in self._readers and (array := self.column(name)):
            self._readers[name] = single_rows(array)
        return self._readers.get(name)

    @cached
    def _readers(self) -> dict[str, SingleRows]:
        return {}

    def saved(self, root: Location, target: Location) -> "Fragment":
        held = {
            name: array.values for name, array in self.data.arrays.items() if isinstance(array, HeldArray)
        }
        description = {"format_version": _FORMAT.version, "data": self.data.entry()}
        description |= {"first_id": self.first_id, "id_index": self.id_index, "contents": self.contents}
        paths = {"data": self.path} if self.path else {}
        for name in _CODE_ARRAYS:
            if isinstance(array := self.column(name), HeldArray):
                held[name] = array.values
            elif isinstance(array, StoredArray | GroupedCodes):
                description[name], paths[name] = array.entry(), array.location
        if isinstance(self.part, HeldPart):
            held |= self.part.arrays()
        elif self.part:
            description["part"], paths["part"] = self.part.entry, self.part.path
        description["paths"] = relative = {name: path.path_from(root) for name, path in paths.items()}
        checksum = write_arrays(target, held | {"description": np.array([json.dumps(description)], TEXT)})
        file = StoredFile(target.path_from(root), checksum, self.rows, tuple(relative.values()))
        return replace(self, file=file)

    @classmethod
    def read(cls, root: Location, file: StoredFile) -> "Fragment":
        location = root / file.path
        held = read_arrays(location, file.checksum)
        description = json.loads(held.pop("description")[0])
        _FORMAT.check_version(location, description["format_version"])
        paths = {name: root / path for name, path in description["paths"].items()}
        codes, fine = (_array_in(name, held, description, paths) for name in _CODE_ARRAYS)
        part = _part_in(held, description, paths)
        data = Dataset.of(paths.get("data", location), description["data"])
        data = replace(data, arrays=data.arrays | {name: HeldArray(values) for name, values in held.items()})
        facts = description["first_id"], description["id_index"]
        return cls(data, paths.get("data"), *facts, codes, part, tuple(description["contents"]), file, fine)


def _array_in(name: str, held: Arrays, description: dict[str, Any], paths: dict[str, Location]) -> Any:
    """Takes it out of `held`."""
    if name in held:
        return HeldArray(held.pop(name))
    if name not in paths:
        return None
    kind = GroupedCodes if "homes" in description[name] else StoredArray
    return kind.of(paths[name], description[name])


def _part_in(
    held: Arrays, description: dict[str, Any], paths: dict[str, Location]
) -> IndexPart | HeldPart | None:
    """Takes it out of `held`."""
    if "entries" in held:
        return HeldPart(held.pop("entries"), held.pop("misses"))
    return IndexPart(paths["part"], description["part"]) if "part" in paths else None
