"""HDF5, with the conventions of ann-benchmarks and of MATLAB v7.3."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from fsspec.asyn import sync

from hch_core.arrays import TEXT, Array
from hch_core.numerics.collector import collector_paused
from hch_storage.objects.location import Location
from hch_storage.sources.chunked import Chunked
from hch_storage.sources.columns import Bundle, Deferred, Stored
from hch_storage.sources.streams import Plain
from hch_storage.tables.columns import InMemoryColumn


def read_hdf5(location: Location) -> Bundle:
    import h5py

    arrays: dict[str, Stored] = {}

    def visit(key: str, node: Any) -> None:
        if key.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            load = partial(_sparse, location, key, shape)
            arrays[key] = Deferred(str(location), load, shape, np.dtype(np.float64))
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            arrays[key] = _dataset(location, key, node)

    with _opened(location, "/") as root:
        root.visititems(visit)
        return Bundle(arrays, _attribute(root, "distance"))


def _dataset(location: Location, key: str, node: Any) -> Stored:
    import h5py

    matlab_class = _attribute(node, "MATLAB_class")
    if node.attrs.get("MATLAB_empty"):
        return InMemoryColumn(np.empty((0, 0)))
    if matlab_class in ("char", "cell"):
        count = node.shape[-1] if matlab_class == "char" else node.size
        return Deferred(str(location), partial(_matlab_strings, location, key), (count,), TEXT)
    dtype = node.dtype
    if h5py.check_string_dtype(dtype):
        dtype = TEXT
    elif dtype.hasobject or "MATLAB_object_decode" in node.attrs:
        dtype = np.dtype("V1")
    elif dtype.names == ("real", "imag"):
        dtype = np.dtype(complex)
    chunks = node.chunks or (1,) * node.ndim
    array = Chunked(str(location), partial(_sliced, location, key, dtype == TEXT), node.shape, dtype, chunks)
    return array.transposed() if matlab_class or node.file.userblock_size == 512 else array


@contextmanager
def _without_deadlock(location: Location) -> Iterator[None]:
    """For calls of h5py, which holds its lock while it waits for a remote file's bytes.

    Those come from another thread. If that one collected an object of h5py's, it would wait for the lock.
    """
    with nullcontext() if location.local else collector_paused():
        if loop := getattr(location.filesystem()[0], "loop", None):
            sync(loop, asyncio.sleep, 0)  # a collection that has begun there ends first
        yield


@contextmanager
def _node(location: Location, key: str) -> Iterator[Any]:
    import h5py

    with Plain(location).open() as stream, h5py.File(location.local or stream, "r", locking=False) as file:
        yield file[key]


@contextmanager
def _opened(location: Location, key: str) -> Iterator[Any]:
    with _without_deadlock(location), _node(location, key) as node:
        yield node


@dataclass(frozen=True)
class _Slices:
    location: Location
    dataset: Any

    def __getitem__(self, where: Any) -> Array:
        with _without_deadlock(self.location):
            return self.dataset[where]


@contextmanager
def _sliced(location: Location, key: str, text: bool) -> Iterator[_Slices]:
    """A dataset stays open for long, so garbage is collected between its slices."""
    with ExitStack() as stack:
        with _without_deadlock(location):
            node = stack.enter_context(_node(location, key))
            slices = _Slices(location, node.asstr("utf-8") if text else node)
        yield slices


def _attribute(node: Any, name: str) -> str | None:
    value = node.attrs.get(name)
    return value.decode() if isinstance(value, bytes) else value if isinstance(value, str) else None


def _sparse(location: Location, key: str, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csc_array

    with _opened(location, key) as group:
        if "data" not in group:
            return csc_array(shape)
        return csc_array((group["data"][:], group["ir"][:], group["jc"][:]), shape=shape)


def _matlab_strings(location: Location, key: str) -> Array:
    """A character matrix, or a cell array of strings; both hold UTF-16 code units."""
    with _opened(location, key) as node:
        units = node[:].T
        if node.dtype.hasobject:
            cells = [node.file[reference] for reference in units.ravel()]
            if any(_attribute(cell, "MATLAB_class") != "char" for cell in cells):
                raise ValueError(f"the cells of {key} are not all strings")
            units = [np.empty(0) if cell.attrs.get("MATLAB_empty") else cell[:] for cell in cells]
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in units], TEXT)
