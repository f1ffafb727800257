"""Telling a file's format from its first bytes, or from its extension where the format has no mark."""

import re
from pathlib import PurePosixPath

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.columns import Bundle
from hch_storage.sources.formats import headed
from hch_storage.sources.formats.hdf5 import read_hdf5
from hch_storage.sources.formats.matlab import read_matlab
from hch_storage.sources.formats.numpy_files import read_npy, read_npz
from hch_storage.sources.formats.parquet import ParquetSheet
from hch_storage.sources.formats.safetensors import read_safetensors
from hch_storage.sources.formats.zarr_stores import MARKERS, read_zarr
from hch_storage.sources.in_memory import InMemoryArray, InMemoryTable
from hch_storage.sources.inference.layouts import Layout
from hch_storage.sources.read_options import ReadOptions
from hch_storage.sources.records import Records
from hch_storage.sources.refusals import NoRowsError, reading
from hch_storage.sources.streams import Gzipped, Plain, Stream
from hch_storage.sources.text.json_records import is_json
from hch_storage.sources.text.libsvm import Libsvm, is_libsvm
from hch_storage.sources.text.lines import Lines, encoding_of
from hch_storage.sources.text.structure import read_text
from hch_storage.tables.table import InMemory, Readable

_UNMARKED = {".safetensors", *headed.TEXMEX_TYPES, *headed.DISKANN_TYPES}
BINARY_SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".parquet", ".pq", ".zarr", ".idx", *_UNMARKED}
_HEAD_BYTES = 1024
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# Five integers (type, rows, columns, whether complex, length of the name) in either byte order, and a name.
_MATLAB_4 = re.compile(rb"(?s)(.\0\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0.)[A-Za-z]")
_PICKLE = "is a pickle, and no pickle is ever loaded. Save the array with numpy.save"
_REFUSED = {
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch the data with `git lfs pull`",
    rb"\x80[\x02-\x05][\x95c\]}(]|cnumpy\.|\([dl]p[01]\n": _PICKLE,
    rb"(?i)\s*<(!doctype html|html)": "is a web page, not the data. Download the raw file",
    rb"\xd0\xcf\x11\xe0": "is an Excel workbook. Save it as CSV",
    rb"ARROW1|\xff\xff\xff\xff.{4}\x10\0\0\0": "is an Arrow or Feather file. Save it as Parquet",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\0 ]": "is an archive. Unpack it first",
}


def suffix_of(name: str) -> str:
    """The extension that tells the format, under any .gz. IDX files go by a name such as `-idx3-ubyte`."""
    name = name.lower().removesuffix(".gz")
    return ".idx" if re.search(r"idx\d-\w+$", name) else PurePosixPath(name).suffix


def is_zarr(location: Location) -> bool:
    if suffix_of(location.name) in BINARY_SUFFIXES - {".zarr"} and not location.local:
        return False
    return any((location / marker).exists() for marker in MARKERS)


def open_file(location: Readable, options: ReadOptions, values: bool = False) -> Layout | Records | Libsvm:
    """One file or Zarr store, ready to be asked for vectors, labels, ids or neighbours.

    `values` says that it should hold labels or ids, so that a line of words is one entry.
    """
    if isinstance(location, InMemory):
        return _open_in_memory(location, options)
    name, location = str(location), location.absolute()
    with reading(name):
        suffix = suffix_of(location.name)
        if (location.local or suffix in ("", ".zarr")) and is_zarr(location):
            return Layout(name, read_zarr(location), options)
        stream, head = _stream(location, suffix)
        _refuse_other_things(name, head, suffix)
        if bundle := _arrays(stream, head, suffix):
            return Layout(name, bundle, options)
        if head.startswith(b"PAR1"):
            return Records(name, ParquetSheet(location), options)
        if suffix in BINARY_SUFFIXES:
            how = " with save(..., '-v7')" if suffix == ".mat" else ""
            raise InputError(
                f"{name}: does not start as a {suffix} file does. Check its extension, or save it again{how}."
            )
        if encoding := encoding_of(head, options.encoding):
            return _open_text(name, Lines(stream, encoding), options, suffix, values)
        raise InputError(
            f"{name}: is binary, in no format that can be read. Save it as .npy, or give it the extension"
            " of its format, such as .fvecs or .fbin. Save word2vec vectors as text."
        )


def _open_text(name: str, lines: Lines, options: ReadOptions, suffix: str, values: bool) -> Records | Libsvm:
    if not (values or is_json(lines, False)) and is_libsvm(lines):
        return Libsvm(name, lines, options)
    one_per_line = values and suffix not in (".csv", ".tsv")
    return Records(name, read_text(lines, options, one_per_line), options)


def _open_in_memory(data: InMemory, options: ReadOptions) -> Layout | Records:
    if isinstance(data, InMemoryArray):
        return Layout(data.name, Bundle({"": data.array}), options)
    assert isinstance(data, InMemoryTable)
    return Records(data.name, ParquetSheet(data), options)


def _refuse_other_things(name: str, head: bytes, suffix: str) -> None:
    if not head:  # a binary format has a header, even without rows
        error = InputError if suffix in BINARY_SUFFIXES else NoRowsError
        raise error(f"{name}: is empty. Copy or save it again.")
    if suffix not in _UNMARKED and _MATLAB_4.match(head):
        raise InputError(
            f"{name}: is a MATLAB v4 file, which cannot be read. Save it with save(..., '-v7'),"
            " or with scipy.io.savemat in its default format."
        )
    for mark, reason in _REFUSED.items():
        # A short mark can also be the start of a row count.
        if (found := re.match(mark, head)) and not (suffix in _UNMARKED and found.end() <= 4):
            raise InputError(f"{name}: {reason}.")


def _stream(location: Location, suffix: str) -> tuple[Stream, bytes]:
    """The file's content, out of any gzip wrapping, and its first bytes."""
    with Plain(location).open(read_ahead=_HEAD_BYTES) as file:
        head = file.read(_HEAD_BYTES)
    if head[:3] != b"\x1f\x8b\x08" or (suffix in _UNMARKED and not location.name.endswith(".gz")):
        return Plain(location), head
    with Gzipped(location).open() as file:
        return Gzipped(location), file.read(_HEAD_BYTES)


def _arrays(stream: Stream, head: bytes, suffix: str) -> Bundle | None:
    location = stream.location
    if head.startswith(b"\x93NUMPY"):
        return read_npy(stream)
    if isinstance(stream, Gzipped):
        if suffix in BINARY_SUFFIXES - {".idx", ".npy"}:
            raise InputError(f"{location}: this format cannot be read while gzipped. Run gunzip on it.")
    elif bundle := _uncompressed_arrays(location, head, suffix):
        return bundle
    is_idx = len(head) > 4 and head[:2] == b"\0\0" and head[2] in headed.IDX_TYPES and 0 < head[3] < 8
    return headed.read_idx(stream) if is_idx else None


def _uncompressed_arrays(location: Location, head: bytes, suffix: str) -> Bundle | None:
    if suffix in headed.TEXMEX_TYPES:
        return headed.read_texmex(location, suffix)
    if suffix in headed.DISKANN_TYPES:
        return headed.read_diskann(location, suffix)
    if suffix == ".safetensors":
        return read_safetensors(location)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(location)
    if _HDF5_MARK in (head[:8], head[512:520]):
        return read_hdf5(location)
    if head[124:128] in (b"\0\x01IM", b"\x01\0MI"):
        return read_matlab(location)
    return None
