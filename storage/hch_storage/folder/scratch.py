"""The workspace of a training, in its run folder."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from hch_core.arrays import Arrays, Matrix
from hch_storage.objects.checksums import CHECKSUM_BYTES, checksum_bytes, verified, writable_bytes
from hch_storage.objects.location import Location, finished_name
from hch_storage.objects.stored_array import StoredArray

_ALIGNMENT = 64
_WORKSPACE = re.compile(r"[0-9a-f]{12}|[0-9a-f]{32}")  # of a run, and of an experiment's task


@dataclass(frozen=True)
class Scratch:
    """An object holds a JSON list of its arrays, their raw bytes, and a CRC32C. It loads without a copy.

    It is not synced to the disk: `load` notices what a power cut has damaged.
    """

    location: Location
    vectors: StoredArray

    def rows(self, shard: int) -> Matrix:
        return self.vectors.shard(shard)

    def save(self, name: str, **arrays: Any) -> None:
        arrays = {key: np.asarray(array, order="C") for key, array in arrays.items()}
        header = json.dumps({key: [array.dtype.str, array.shape] for key, array in arrays.items()}).encode()
        parts: list[Any] = [len(header).to_bytes(8, "little"), header, bytes(-(8 + len(header)) % _ALIGNMENT)]
        for array in arrays.values():
            parts += [array.reshape(-1).view(np.uint8), bytes(-array.nbytes % _ALIGNMENT)]
        (self.location / f"{name}.bin").write(*parts, checksum_bytes(*parts), durable=False)

    def load(self, name: str) -> Arrays:
        path = self.location / f"{name}.bin"
        data = verified(path, writable_bytes(path))
        end, arrays = 8 + int.from_bytes(data[:8], "little"), {}
        for key, (dtype, shape) in json.loads(bytes(data[8:end])).items():
            start = end + -end % _ALIGNMENT
            arrays[key] = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape)
            end = start + arrays[key].nbytes
        return arrays

    def drop(self, folder: str) -> None:
        (self.location / folder).remove()


def remove_workspaces(folder: Location, known: str | None = None) -> None:
    """Remove from `folder` the workspace named `known`, and others that prove to be HCH's."""
    for name in filter(_WORKSPACE.fullmatch, folder.names()):
        if name == known or _is_workspace(folder / name):
            (folder / name).remove()
    folder.remove_if_empty()


def _is_workspace(folder: Location) -> bool:
    """A user's folder may be named by a date or a commit, and hold .bin files too."""
    filesystem, path = folder.filesystem()
    names = [found.removeprefix(path).lstrip("/") for found in filesystem.find(path)]
    if not all(finished_name(name).endswith(".bin") for name in names):
        return False
    whole = [name for name in names if finished_name(name) == name]
    return not whole or any(_was_saved(folder / name) for name in whole)


def _was_saved(file: Location) -> bool:
    with file.open() as stream:
        if stream.read(9)[8:] != b"{":
            return False
    data = file.read()
    return checksum_bytes(data[:-CHECKSUM_BYTES]) == data[-CHECKSUM_BYTES:]
