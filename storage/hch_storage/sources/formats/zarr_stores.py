"""Zarr arrays and groups, of format 2 or 3."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.chunked import Chunked
from hch_storage.sources.columns import Bundle, Stored
from hch_storage.sources.refusals import shown

MARKERS = ("zarr.json", ".zarray", ".zgroup")


def read_zarr(location: Location) -> Bundle:
    import zarr

    with _opened(location, "") as root:
        nodes = {"": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    arrays: dict[str, Stored] = {}
    notes = []
    for key, node in sorted(nodes.items()):
        if not isinstance(node, zarr.Array):
            continue
        if "pickle" in str((node.filters, node.compressors)).lower():
            raise InputError(f"{location}: uses a pickle codec, which is never run. Save plain arrays.")
        arrays[key] = Chunked(
            str(location), partial(_opened, location, key), node.shape, node.dtype, node.chunks
        )
        # Zarr leaves out chunks of the fill value, so a lost chunk cannot be told from an empty one.
        if location.local and node.ndim > 1 and (absent := node.nchunks - node.nchunks_initialized) > 0:
            notes.append(f"{shown(key) or 'it'} lacks {absent:,} of its chunks, read as {node.fill_value}")
    distance = root.attrs.get("distance")
    return Bundle(arrays, distance if isinstance(distance, str) else None, tuple(notes))


@contextmanager
def _opened(location: Location, key: str) -> Iterator[Any]:
    import zarr
    from zarr.storage import FsspecStore

    filesystem, path = location.filesystem()
    store = location.local or FsspecStore.from_mapper(filesystem.get_mapper(path), read_only=True)
    yield zarr.open(store, mode="r", path=key)
