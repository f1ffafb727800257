"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import struct
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from hch_core.errors import InputError
from hch_storage.objects.location import Location
from hch_storage.sources.columns import Bundle, Deferred, Stored
from hch_storage.sources.packed import Packed
from hch_storage.sources.refusals import check_size, shown, truncated
from hch_storage.sources.streams import Plain, Stream, Zipped, exactly
from hch_storage.tables.columns import PIECE_BYTES, read_all

_LOCAL_HEADER = struct.Struct("<26xHH")  # of a ZIP member: the lengths of its name and extra field


def read_npy(stream: Stream) -> Bundle:
    with stream.open() as file:
        array = _array(stream, file)
    if isinstance(stream, Plain) and not array.dtype.hasobject:
        check_size(stream.location, array.end, stream.size())
    return Bundle({"": array})


def read_npz(location: Location) -> Bundle:
    with Plain(location).open() as file, zipfile.ZipFile(file) as archive:
        _refuse_other_archives(location, archive.namelist())
        arrays: dict[str, Stored] = {
            member.filename.removesuffix(".npy"): _member(location, file, archive, member)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
    if {"format", "shape", "data"} <= arrays.keys() and arrays.keys() & {
        "indptr",
        "row",
        "coords",
        "offsets",
    }:
        shape = tuple(read_all(arrays["shape"]).tolist())
        return Bundle({"": Deferred(str(location), partial(_sparse, location), shape, arrays["data"].dtype)})
    return Bundle(arrays)


def _array(stream: Stream, file: IO[bytes]) -> Packed:
    """The array whose header is at the position of `file`."""
    major, _ = npy.read_magic(file)
    shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")
    return Packed(stream, file.tell(), shape, np.dtype(dtype), fortran)


def _member(location: Location, file: IO[bytes], archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Packed:
    with archive.open(member) as content:
        array = _array(Zipped(location, member.filename), content)
    if array.end > member.file_size and not array.dtype.hasobject:
        raise truncated(f"{location}[{shown(member.filename)}]", array.end, member.file_size)
    if member.compress_type != zipfile.ZIP_STORED or member.file_size <= PIECE_BYTES:
        return array
    # A large stored member is read in place, which gives up its checksum for access at any row.
    file.seek(member.header_offset)
    file.seek(sum(_LOCAL_HEADER.unpack(exactly(file, _LOCAL_HEADER.size))), 1)
    return _array(Plain(location), file)


def _refuse_other_archives(location: Location, names: list[str]) -> None:
    if any(name.endswith(".pkl") for name in names):
        raise InputError(
            f"{location}: is a PyTorch file, which is a pickle, and no pickle is ever loaded."
            " Save the tensor with safetensors or numpy.save."
        )
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{location}: is a spreadsheet or office document. Save it as CSV.")
    if names and not any(name.endswith(".npy") for name in names):
        raise InputError(f"{location}: is a ZIP archive without NumPy arrays. Unpack it first.")


def _sparse(location: Location) -> Any:
    from scipy.sparse import load_npz

    with Plain(location).open() as file:
        return load_npz(file)
